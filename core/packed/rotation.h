/* Carries vectors on to the principal axes and back, by whichever form the basis has. */
#ifndef PK_ROTATION_H
#define PK_ROTATION_H

#include "kernels.h"

/* A vector of the basis' width, rounded for its matrix. */
typedef struct {
    int16_t values[PK_MAX_MATRIX];
    float step;
    int rough; /* whether the values are multiples of PK_ROUGH */
} pk_fixed;

#define PK_ROUGH 256

/* The squared distance by which pk_roughen moves a vector. */
static inline float pk_rough_error(const pk_fixed *vector, size_t width) {
    return PK_ROUGH * PK_ROUGH / 12.0f * vector->step * vector->step * (float)width;
}

static inline void pk_roughen(pk_fixed *vector, size_t width) {
    for (size_t i = 0; i < width; i++)
        vector->values[i] = (int16_t)((vector->values[i] + PK_ROUGH / 2) & -PK_ROUGH);
    vector->rough = 1;
}

static inline void pk_fix(const pk_kernels *kernels, const float *vector, size_t width,
                          pk_fixed *out) {
    out->step = kernels->to_fixed(vector, width, out->values), out->rough = 0;
}

/* Rows `first` to `last` of the matrix times the vector, into the same places of `out`. */
static inline void pk_multiply_rows(const pk_kernels *kernels, const pk_basis *basis,
                                    const pk_fixed *vector, size_t first, size_t last,
                                    float *restrict out) {
    uint32_t sums[PK_MAX_MATRIX];
    const float step = vector->step;
    kernels->multiply(basis->matrix + first * basis->width, vector->values, basis->width,
                      last - first, vector->rough, sums + first);
    for (size_t i = first; i < last; i++)
        out[i] = (float)(int32_t)sums[i] * basis->scales[i] * step;
}

/* The first `wanted` rows of the matrix, times a vector of the basis' width. `out` may be it. */
static inline void pk_multiply(const pk_kernels *kernels, const pk_basis *basis,
                               const float *vector, size_t wanted, float *out) {
    pk_fixed fixed;
    pk_fix(kernels, vector, basis->width, &fixed);
    pk_multiply_rows(kernels, basis, &fixed, 0, wanted, out);
}

static inline void pk_subtract_mean(const pk_basis *basis, const float *vector,
                                    float *restrict out) {
    for (size_t i = 0; i < basis->dimension; i++) out[i] = vector[i] - basis->mean[i];
    for (size_t i = basis->dimension; i < basis->width; i++) out[i] = 0;
}

/* Rows of `out` have the basis' width, but only their first `wanted` values, whole spans, are
   finished. `room` holds PK_SET such rows; a single vector needs none. */
static inline void pk_rotate(const pk_kernels *kernels, const pk_basis *basis, const float *vectors,
                             size_t rows, size_t wanted, float *out, float *room) {
    const size_t dimension = basis->dimension, width = basis->width;
    for (float *row = out; row < out + rows * width; row += width, vectors += dimension) {
        pk_subtract_mean(basis, vectors, row);
        if (basis->matrix) pk_multiply(kernels, basis, row, wanted, row);
    }
    if (!basis->matrix) kernels->reflect_rows(basis, rows, wanted, out, room);
}

/* In place. `spare` holds two rows. */
static inline void pk_unrotate(const pk_kernels *kernels, const pk_basis *basis, float *vector,
                               float *spare) {
    const size_t width = basis->width;
    if (basis->matrix) {
        /* Rounding leaves the transpose a hundredth short of the inverse. A second pass, over
           what the first one missed, squares that. */
        float *rotated = spare, *missed = spare + width;
        memcpy(rotated, vector, width * sizeof *vector);
        memset(vector, 0, width * sizeof *vector);
        kernels->add_transposed(basis, rotated, vector);
        pk_multiply(kernels, basis, vector, width, missed);
        for (size_t i = 0; i < width; i++) missed[i] = rotated[i] - missed[i];
        kernels->add_transposed(basis, missed, vector);
    } else {
        kernels->unreflect(basis, vector);
    }
    for (size_t i = 0; i < basis->dimension; i++) vector[i] += basis->mean[i];
}

#endif
