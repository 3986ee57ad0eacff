/* Compiles _loops.h and _encode.h once for each processor, and picks one set at run time. */
#ifndef PK_KERNELS_H
#define PK_KERNELS_H

#include "_code.h"
#include "cpu.h"
#include "_keys.h"
#include "_paging.h"

#if !defined(__clang__) /* lanes are passed only to functions that are inlined */
#pragma GCC diagnostic ignored "-Wpsabi"
#endif

typedef float pk_floats __attribute__((vector_size(32)));
typedef float pk_unaligned __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t pk_ints __attribute__((vector_size(32)));

#define PK_RAISED 0x1p24f   /* a byte that is read as the top of an int32 */
#define PK_ROUNDER 0x1.8p23f /* added to a small float, it leaves the integer in the low bits */

/* A query's head in bytes, with what turns its products with coarse levels into distances. */
typedef struct {
    int8_t rounded[PK_MAX_HEAD] __attribute__((aligned(32)));
    float norm, step, shift;
} pk_scan_query;

typedef struct {
    void (*rotate)(const pk_basis *, const float *, size_t, size_t, float *, float *);
    void (*unrotate)(const pk_basis *, float *);
    void (*widen)(const pk_half *, size_t, float *);
    float (*margin)(const pk_half *, const pk_half *, const float *, size_t);
    void (*score)(const pk_half *, size_t, size_t, size_t, const float *, pk_key *);
    void (*recentre)(const float *, const pk_half *, float, size_t, float *);
    void (*subtract_from)(const float *, float *, size_t);
    void (*round_query)(const pk_code *, const float *, pk_scan_query *);
    uint64_t (*scan)(const pk_code *, const pk_scan_query *, const uint8_t *, size_t, float,
                     pk_range *, float *);
    void (*decode)(const pk_code *, const uint8_t *, const uint8_t *, float *);
    float (*apart)(const float *, const float *, size_t);
    void (*encode)(const pk_code *, const float *, size_t, uint8_t *, uint8_t *, float *);
} pk_kernels;

#define PK_INLINE static inline __attribute__((always_inline)) PK_TARGET
#define PK_LOOP static PK_TARGET
#define PK_TABLE                                                                                   \
    {PK(rotate),        PK(unrotate),    PK(widen), PK(margin), PK(score), PK(recentre),           \
     PK(subtract_from), PK(round_query), PK(scan),  PK(decode), PK(apart), PK(encode)}

#define PK(name) pk_scalar_##name
#define PK_TARGET
#include "_lanes_scalar.h"
#include "_loops.h"
#include "_encode.h"
static const pk_kernels pk_scalar = PK_TABLE;
#undef PK
#undef PK_TARGET

#define PK(name) pk_simd_##name
#if defined(RSR_HAS_AVX2)
#define PK_TARGET __attribute__((target("avx2,fma,f16c"))) /* every AVX2 processor has F16C */
#include "_lanes_avx2.h"
#elif defined(RSR_HAS_NEON)
#define PK_TARGET
#include "_lanes_neon.h"
#else
#define PK_TARGET
#include "_lanes_scalar.h"
#endif
#include "_loops.h"
#include "_encode.h"
static const pk_kernels pk_simd = PK_TABLE;

static inline const pk_kernels *pk_kernels_for(int kernel) {
    return kernel == RSR_SCALAR ? &pk_scalar : &pk_simd;
}

#endif
