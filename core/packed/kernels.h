/* The inner loops of the packed layout, as one table for each kind of processor.

   loops.h and encode.h spell them once over eight lanes, from the few operations that lanes_*.h
   spell for each processor. Those tables give the same bits. AVX-512 has loops of its own, which
   add in another order. */
#ifndef PK_KERNELS_H
#define PK_KERNELS_H

#include "code.h"
#include "cpu.h"
#include "keys.h"
#include "paging.h"

#if !defined(__clang__) /* lanes are passed only to functions that are inlined */
#pragma GCC diagnostic ignored "-Wpsabi"
#endif

typedef float pk_floats __attribute__((vector_size(32)));
typedef float pk_unaligned __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t pk_ints __attribute__((vector_size(32)));
typedef uint32_t pk_words __attribute__((vector_size(32)));

#define PK_RAISED 0x1p24f    /* a byte that is read as the top of an int32 */
#define PK_ROUNDER 0x1.8p23f /* added to a small float, it leaves the integer in the low bits */

#define PK_BUCKET 32 /* leaves below each last node of the tree */
#define PK_SKETCH 32 /* coordinates of a leaf's sketch; see sketches.h */

/* The two halves of the head of a leaf's centre, in multiples of `unit`. */
typedef struct {
    const pk_half *first, *second;
    float unit;
} pk_centre;

/* A query's head in bytes, with what turns its products with coarse levels into distances. */
typedef struct {
    int8_t rounded[PK_MAX_HEAD] __attribute__((aligned(64)));
    float norm, step, shift;
} pk_scan_query;

#define PK_TOGETHER 8 /* leaves, or rows, that one call of a loop takes at most */

/* The records of a row, and the values that it is compared with. */
typedef struct {
    const uint8_t *coarse, *fine;
    const float *values;
} pk_row;

#define PK_MARKS PK_BUCKET /* scores whose marks share a word */
#define PK_MOST_ESTIMATES 4096

/* Scanned rows that wait to be sifted together. A loop may write a little past the last. */
typedef struct {
    int32_t scores[PK_MOST_ESTIMATES + PK_MARKS]; /* the bits of floats */
    uint32_t slots[PK_MOST_ESTIMATES + PK_MARKS];
    size_t count;
} pk_estimates;

typedef struct {
    /* Rotation; see loops.h, and rotation.h for their use. */
    void (*reflect_rows)(const pk_basis *, size_t, size_t, float *, float *);
    void (*unreflect)(const pk_basis *, float *);
    float (*to_fixed)(const float *, size_t, int16_t *);
    void (*multiply)(const uint8_t *, const int16_t *, size_t, size_t, int, uint32_t *);
    void (*add_transposed)(const pk_basis *, const float *, float *);

    /* The tree; see loops.h and selection.h. */
    pk_key (*cut_keys)(const pk_key *, size_t, size_t);
    void (*widen)(const pk_half *, size_t, float *);
    float (*margin)(const pk_half *, const pk_half *, const float *, size_t);
    void (*score)(const pk_half *, size_t, const float *, pk_key *, size_t);
    void (*score_sketches)(const int16_t *, size_t, const int16_t *, int32_t *);
    size_t (*mark_lowest)(const int32_t *, size_t, size_t, int32_t, uint32_t *);

    void (*recentre)(const float *, const pk_half *, float, size_t, float *);
    void (*round_queries)(const pk_code *, const float *query, const pk_centre *, size_t count,
                          pk_scan_query *out);
    /* Appends estimates of the squared distances within the head, for the coarse records from a
       slot on. It reads up to seven records past the last, and draws the start of `ahead` into the
       cache. */
    void (*scan)(const pk_code *, const pk_scan_query *, const uint8_t *records, uint32_t slot,
                 size_t count, pk_range *ahead, pk_estimates *out);
    /* out = values + sign * the decoded record, within a part. A leaf's centre has no coarse
       record; its head is stored apart, and is left alone here. */
    void (*add_decoded)(const pk_code *, const pk_part *, const uint8_t *coarse,
                        const uint8_t *fine, float sign, const float *values, float *out);
    /* Adds to `out` the squared distance of each decoded row, within a part, from its values: a
       query that is relative to the row's centre. */
    void (*add_distances)(const pk_code *, const pk_part *, const pk_row *, size_t count,
                          float *out);
    void (*encode)(const pk_code *, const float *, size_t, uint8_t *, uint8_t *, float *);
} pk_kernels;

#define PK_INLINE static inline __attribute__((always_inline)) PK_TARGET
#define PK_LOOP static PK_TARGET

/* FAST names the loops that a search spends its time in. */
#define PK_TABLE(FAST)                                                                             \
    {PK(reflect_rows),    PK(unreflect),        PK(to_fixed),      FAST(multiply),                 \
     PK(add_transposed),  FAST(cut_keys),       PK(widen),         FAST(margin),                   \
     FAST(score),         FAST(score_sketches), FAST(mark_lowest), PK(recentre),                   \
     FAST(round_queries), FAST(scan),           FAST(add_decoded), FAST(add_distances),            \
     PK(encode)}

extern const pk_kernels rsr_packed_scalar, rsr_packed_avx2, rsr_packed_avx512, rsr_packed_neon,
    rsr_packed_dotprod;

static inline const pk_kernels *pk_kernels_for(int kernel) {
#if defined(RSR_HAS_AVX2)
    if (kernel != RSR_SCALAR) return kernel == RSR_AVX512 ? &rsr_packed_avx512 : &rsr_packed_avx2;
#elif defined(RSR_HAS_NEON)
    if (kernel != RSR_SCALAR) return kernel == RSR_DOTPROD ? &rsr_packed_dotprod : &rsr_packed_neon;
#endif
    (void)kernel;
    return &rsr_packed_scalar;
}

/* Takes the 128 that is added to each entry of a matrix out of its products. */
static inline void pk_remove_bias(const int16_t *values, size_t columns, size_t rows,
                                  uint32_t *sums) {
    int32_t total = 0;
    for (size_t i = 0; i < columns; i++) total += values[i];
    for (size_t i = 0; i < rows; i++) sums[i] -= 128 * (uint32_t)total;
}

/* value = low + 256 * high */
static inline void pk_split_digits(const int16_t *values, size_t count, int8_t *restrict low,
                                   int8_t *restrict high) {
    for (size_t i = 0; i < count; i++) {
        low[i] = (int8_t)values[i];
        high[i] = (int8_t)((int16_t)(values[i] + 128) >> 8);
    }
}

#endif
