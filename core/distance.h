/* Float32 kernels in three versions. They sum in different orders, so their last bits differ. */
#ifndef RSR_DISTANCE_H
#define RSR_DISTANCE_H

#include <math.h>
#include <stddef.h>

#include "cpu.h"

/* Distances are compared with their bound after each stretch of this many values. */
#define RSR_STRETCH 128

/* With w = b - a: (x - a).w and w.w. Differences come first, so a large mean costs no digits. */
typedef struct {
    float along, length2;
} rsr_projection;

/* The whole sum, or some partial sum above `bound`. */
typedef float (*rsr_distance_fn)(const float *x, const float *y, size_t d, float bound);
typedef rsr_projection (*rsr_project_fn)(const float *x, const float *a, const float *b, size_t d);

typedef struct {
    rsr_distance_fn squared, manhattan;
    rsr_project_fn project;
} rsr_distances;

#define RSR_INLINE static inline __attribute__((always_inline))

RSR_INLINE float rsr_term(float difference, int manhattan) {
    return manhattan ? fabsf(difference) : difference * difference;
}

RSR_INLINE rsr_projection rsr_project_from(size_t i, rsr_projection sum, const float *x,
                                           const float *a, const float *b, size_t d) {
    for (; i < d; i++) {
        sum.along += (x[i] - a[i]) * (b[i] - a[i]);
        sum.length2 += (b[i] - a[i]) * (b[i] - a[i]);
    }
    return sum;
}

RSR_INLINE float rsr_sum_scalar(const float *x, const float *y, size_t d, float bound, int l1) {
    float s[4] = {0}, rest = 0;
    size_t i = 0;
    while (i + 4 <= d) {
        for (int j = 0; j < 4; j++) s[j] += rsr_term(x[i + j] - y[i + j], l1);
        i += 4;
        if (i % RSR_STRETCH == 0 && s[0] + s[1] + s[2] + s[3] > bound) break;
    }
    if (i + 4 > d)
        for (; i < d; i++) rest += rsr_term(x[i] - y[i], l1);
    return s[0] + s[1] + s[2] + s[3] + rest;
}

static float rsr_squared_scalar(const float *x, const float *y, size_t d, float bound) {
    return rsr_sum_scalar(x, y, d, bound, 0);
}

static float rsr_manhattan_scalar(const float *x, const float *y, size_t d, float bound) {
    return rsr_sum_scalar(x, y, d, bound, 1);
}

static rsr_projection rsr_project_scalar(const float *x, const float *a, const float *b, size_t d) {
    return rsr_project_from(0, (rsr_projection){0, 0}, x, a, b, d);
}

#ifdef RSR_HAS_AVX2
RSR_AVX2_TARGET RSR_INLINE float rsr_total_avx2(const __m256 *s) {
    __m256 all = _mm256_add_ps(_mm256_add_ps(s[0], s[1]), _mm256_add_ps(s[2], s[3]));
    __m128 half = _mm_add_ps(_mm256_castps256_ps128(all), _mm256_extractf128_ps(all, 1));
    half = _mm_add_ps(half, _mm_movehl_ps(half, half));
    return _mm_cvtss_f32(_mm_add_ss(half, _mm_movehdup_ps(half)));
}

RSR_AVX2_TARGET RSR_INLINE __m256 rsr_minus_avx2(const float *x, const float *y) {
    return _mm256_sub_ps(_mm256_loadu_ps(x), _mm256_loadu_ps(y));
}

RSR_AVX2_TARGET RSR_INLINE __m256 rsr_add_avx2(__m256 sum, __m256 v, int l1) {
    if (l1) return _mm256_add_ps(sum, _mm256_andnot_ps(_mm256_set1_ps(-0.0f), v));
    return _mm256_fmadd_ps(v, v, sum);
}

RSR_AVX2_TARGET RSR_INLINE float rsr_sum_avx2(const float *x, const float *y, size_t d,
                                              float bound, int l1) {
    __m256 s[4] = {{0}};
    float rest = 0;
    size_t i = 0;
    while (i + 32 <= d) {
        for (int j = 0; j < 4; j++, i += 8)
            s[j] = rsr_add_avx2(s[j], rsr_minus_avx2(x + i, y + i), l1);
        if (i % RSR_STRETCH == 0 && rsr_total_avx2(s) > bound) return rsr_total_avx2(s);
    }
    for (; i + 8 <= d; i += 8) s[0] = rsr_add_avx2(s[0], rsr_minus_avx2(x + i, y + i), l1);
    for (; i < d; i++) rest += rsr_term(x[i] - y[i], l1);
    return rsr_total_avx2(s) + rest;
}

RSR_AVX2_TARGET static float rsr_squared_avx2(const float *x, const float *y, size_t d,
                                              float bound) {
    return rsr_sum_avx2(x, y, d, bound, 0);
}

RSR_AVX2_TARGET static float rsr_manhattan_avx2(const float *x, const float *y, size_t d,
                                                float bound) {
    return rsr_sum_avx2(x, y, d, bound, 1);
}

RSR_AVX2_TARGET static rsr_projection rsr_project_avx2(const float *x, const float *a,
                                                       const float *b, size_t d) {
    __m256 along[4] = {{0}}, length2[4] = {{0}};
    size_t i = 0;
    while (i + 32 <= d)
        for (int j = 0; j < 4; j++, i += 8) {
            __m256 w = rsr_minus_avx2(b + i, a + i);
            along[j] = _mm256_fmadd_ps(rsr_minus_avx2(x + i, a + i), w, along[j]);
            length2[j] = _mm256_fmadd_ps(w, w, length2[j]);
        }
    rsr_projection sum = {rsr_total_avx2(along), rsr_total_avx2(length2)};
    return rsr_project_from(i, sum, x, a, b, d);
}
#endif

#ifdef RSR_HAS_NEON
RSR_INLINE float rsr_total_neon(const float32x4_t *s) {
    return vaddvq_f32(vaddq_f32(vaddq_f32(s[0], s[1]), vaddq_f32(s[2], s[3])));
}

RSR_INLINE float32x4_t rsr_minus_neon(const float *x, const float *y) {
    return vsubq_f32(vld1q_f32(x), vld1q_f32(y));
}

RSR_INLINE float rsr_sum_neon(const float *x, const float *y, size_t d, float bound, int l1) {
    float32x4_t s[4] = {{0}};
    float rest = 0;
    size_t i = 0;
    while (i + 16 <= d) {
        for (int j = 0; j < 4; j++, i += 4) {
            float32x4_t v = rsr_minus_neon(x + i, y + i);
            s[j] = l1 ? vaddq_f32(s[j], vabsq_f32(v)) : vfmaq_f32(s[j], v, v);
        }
        if (i % RSR_STRETCH == 0 && rsr_total_neon(s) > bound) return rsr_total_neon(s);
    }
    for (; i < d; i++) rest += rsr_term(x[i] - y[i], l1);
    return rsr_total_neon(s) + rest;
}

static float rsr_squared_neon(const float *x, const float *y, size_t d, float bound) {
    return rsr_sum_neon(x, y, d, bound, 0);
}

static float rsr_manhattan_neon(const float *x, const float *y, size_t d, float bound) {
    return rsr_sum_neon(x, y, d, bound, 1);
}

static rsr_projection rsr_project_neon(const float *x, const float *a, const float *b, size_t d) {
    float32x4_t along[4] = {{0}}, length2[4] = {{0}};
    size_t i = 0;
    while (i + 16 <= d)
        for (int j = 0; j < 4; j++, i += 4) {
            float32x4_t w = rsr_minus_neon(b + i, a + i);
            along[j] = vfmaq_f32(along[j], rsr_minus_neon(x + i, a + i), w);
            length2[j] = vfmaq_f32(length2[j], w, w);
        }
    rsr_projection sum = {rsr_total_neon(along), rsr_total_neon(length2)};
    return rsr_project_from(i, sum, x, a, b, d);
}
#endif

static inline rsr_distances rsr_distances_for(int kernel) {
#if defined(RSR_HAS_AVX2)
    if (kernel != RSR_SCALAR)
        return (rsr_distances){rsr_squared_avx2, rsr_manhattan_avx2, rsr_project_avx2};
#elif defined(RSR_HAS_NEON)
    if (kernel != RSR_SCALAR)
        return (rsr_distances){rsr_squared_neon, rsr_manhattan_neon, rsr_project_neon};
#endif
    (void)kernel;
    return (rsr_distances){rsr_squared_scalar, rsr_manhattan_scalar, rsr_project_scalar};
}

#endif
