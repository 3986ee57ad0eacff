/* Carries vectors on to the principal axes and back, by whichever form the basis has. */
#ifndef PK_ROTATION_H
#define PK_ROTATION_H

#include "kernels.h"

/* The first `wanted` rows of the matrix, times a vector of the basis' width. `out` may be it. */
static inline void pk_multiply(const pk_kernels *kernels, const pk_basis *basis, const float *vector,
                               size_t wanted, float *out) {
    int16_t fixed[PK_MAX_MATRIX];
    uint32_t sums[PK_MAX_MATRIX];
    const float step = kernels->to_fixed(vector, basis->width, fixed);
    kernels->multiply(basis->matrix, fixed, basis->width, wanted, sums);
    for (size_t i = 0; i < wanted; i++) out[i] = (float)(int32_t)sums[i] * basis->scales[i] * step;
}

/* Rows of `out` have the basis' width, but only their first `wanted` values, whole spans, are
   finished. `room` holds PK_SET such rows; a single vector needs none. */
static inline void pk_rotate(const pk_kernels *kernels, const pk_basis *basis, const float *vectors,
                             size_t rows, size_t wanted, float *out, float *room) {
    const size_t dimension = basis->dimension, width = basis->width;
    for (float *row = out; row < out + rows * width; row += width, vectors += dimension) {
        for (size_t i = 0; i < dimension; i++) row[i] = vectors[i] - basis->mean[i];
        for (size_t i = dimension; i < width; i++) row[i] = 0;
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
