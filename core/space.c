#include "space.h"

#include <float.h>

#include "distance.h"

/* Up to here, the squared distance between two vectors of any dimension fits in float32. */
#define LARGEST 0x1p54f
#define LANES 32 /* sums are kept apart, so that they can be vectorised and still round alike */

RSR_INLINE double value_at(const void *values, int wide, size_t i) {
    return wide ? ((const double *)values)[i] : ((const float *)values)[i];
}

RSR_INLINE void multiply(const void *values, int wide, size_t d, double first, double second,
                         float *out) {
    for (size_t i = 0; i < d; i++) out[i] = (float)(value_at(values, wide, i) * first * second);
}

RSR_INLINE double sum_of_squares(const void *values, int wide, size_t d, double factor) {
    double sums[8] = {0};
    size_t i = 0;
    for (; i + 8 <= d; i += 8)
        for (size_t lane = 0; lane < 8; lane++) {
            const double value = value_at(values, wide, i + lane) * factor;
            sums[lane] += value * value;
        }
    for (; i < d; i++) {
        const double value = value_at(values, wide, i) * factor;
        sums[0] += value * value;
    }
    return sums[0] + sums[1] + sums[2] + sums[3] + sums[4] + sums[5] + sums[6] + sums[7];
}

RSR_INLINE void normalise(const void *values, int wide, size_t d, float *out) {
    double factor = 1, total = sum_of_squares(values, wide, d, 1);
    if (wide && !(total > 1e-200 && total < 1e200)) { /* the squares lost their range */
        double peak = 0;
        int exponent;
        for (size_t i = 0; i < d; i++)
            peak = fmax(peak, fmin(fabs(value_at(values, 1, i)), DBL_MAX));
        frexp(peak, &exponent);
        factor = ldexp(1, -exponent < RSR_MAX_EXPONENT ? -exponent : RSR_MAX_EXPONENT);
        total = sum_of_squares(values, wide, d, factor);
    }
    multiply(values, wide, d, factor, total > 0 ? 1 / sqrt(total) : 1, out);
}

RSR_INLINE float dot(const float *x, const float *y, size_t d) {
    float sums[LANES] = {0}, rest = 0;
    size_t i = 0;
    for (; i + LANES <= d; i += LANES)
        for (size_t lane = 0; lane < LANES; lane++) sums[lane] += x[i + lane] * y[i + lane];
    for (; i < d; i++) rest += x[i] * y[i];
    for (size_t lane = 0; lane < 8; lane++)
        rest += (sums[lane] + sums[lane + 8]) + (sums[lane + 16] + sums[lane + 24]);
    return rest;
}

RSR_INLINE void stretch(const rsr_space *space, int undo, float *restrict vector,
                        float *restrict before) {
    const size_t d = space->dimension;
    memcpy(before, vector, d * sizeof(float));
    for (size_t j = 0; j < space->rank; j++) {
        const float *restrict axis = space->axes + j * d;
        const float step =
            dot(before, axis, d) * ((undo ? 1 / space->gains[j] : space->gains[j]) - 1);
        for (size_t i = 0; i < d; i++) vector[i] += step * axis[i];
    }
}

RSR_INLINE int to_stored(const rsr_space *space, const void *values, int wide, float *stored,
                         float *spare) {
    const size_t d = space->dimension;
    if (space->cosine && wide) normalise(values, 1, d, stored);
    else if (space->cosine) normalise(values, 0, d, stored);
    else if (wide) multiply(values, 1, d, ldexp(1, space->exponent), 1, stored);
    else if (space->exponent) multiply(values, 0, d, ldexp(1, space->exponent), 1, stored);
    else memcpy(stored, values, d * sizeof(float));
    if (space->offset) {
        for (size_t i = 0; i < d; i++) stored[i] -= space->offset[i];
        stretch(space, 0, stored, spare);
        if (space->cosine) normalise(stored, 0, d, stored);
    }
    int inside = 1;
    for (size_t i = 0; i < d; i++) inside &= fabsf(stored[i]) <= LARGEST;
    return inside;
}

#ifdef RSR_HAS_AVX2
/* The same arithmetic in wider registers, so the result does not depend on the kernel. */
RSR_AVX2_TARGET static int to_stored_avx2(const rsr_space *space, const void *values, int wide,
                                          float *stored, float *spare) {
    return to_stored(space, values, wide, stored, spare);
}
#endif

int rsr_to_stored(const rsr_space *space, const void *values, int wide, float *stored,
                  float *spare) {
#ifdef RSR_HAS_AVX2
    if (space->kernel != RSR_SCALAR) return to_stored_avx2(space, values, wide, stored, spare);
#endif
    return to_stored(space, values, wide, stored, spare);
}

void rsr_undo_map(const rsr_space *space, float *vector, float *spare) {
    if (!space->offset) return;
    stretch(space, 1, vector, spare);
    for (size_t i = 0; i < space->dimension; i++) vector[i] += space->offset[i];
    if (space->cosine) normalise(vector, 0, space->dimension, vector);
}
