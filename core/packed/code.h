/* What a packed row is made of. docs/format.md gives the bytes, docs/packed.md the reasons. */
#ifndef PK_CODE_H
#define PK_CODE_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#define PK_BLOCK 32  /* dimensions that one 32-bit plane covers */
#define PK_GROUP 128 /* dimensions in 32 bytes of coarse code, and in the longest span */
#define PK_MAX_HEAD 512
#define PK_MAX_BITS 7

typedef uint16_t pk_half;
#define PK_LARGEST_HALF 65504.0f

/* Dimensions that are mixed together, and share a bit width and a scale. */
typedef struct {
    uint32_t start, size, bits;
} pk_span;

#define PK_SET 4 /* reflections that are applied together */

/* What reflection j needs beside the bytes of its normal. */
typedef struct {
    float element;          /* the normal's element j, far larger than the others */
    float factor;           /* 2 / the normal's squared length */
    float overlaps[PK_SET]; /* its inner product with each normal of its set */
} pk_pivot;

#define PK_MAX_MATRIX 1024 /* columns; with more, a product could overflow 32 bits */
#define PK_MAX_FIXED 16383 /* the largest value of a vector that the matrix multiplies */

/* The rotation on to the principal axes, followed by a mix of each span. It has two stored forms.

   Householder reflections are small, and orthogonal even with normals of eight bits, but each set
   has to wait for the last. A matrix of bytes is twice the size and several times as fast. */
typedef struct {
    size_t dimension, width, reflections, span_count; /* width: the dimension, padded */
    const float *mean;
    const int8_t *normals; /* by set, from its block on, interleaved; normal j is zero up to j */
    const pk_pivot *pivots;
    const pk_span *spans;
    const uint8_t *matrix; /* or NULL; entries plus 128, as [row / 32][column / 4][32][4] */
    const float *scales;   /* of the matrix's rows */
} pk_basis;

/* Where the set that starts with reflection j is. */
static inline size_t pk_normal_at(const pk_basis *basis, size_t j) {
    const size_t start = j / PK_BLOCK * PK_BLOCK;
    return j * basis->width - (start * (start - PK_BLOCK) / 2 + (j - start) * start);
}

/* Spans that follow each other, and where a fine record has them. */
typedef struct {
    size_t first, last; /* spans; the last is not one of them */
    size_t stop;        /* the coordinate after them */
    size_t scales_at, planes_at, end;
} pk_part;

#define PK_MAX_PARTS 3

typedef struct {
    pk_part whole, parts[PK_MAX_PARTS]; /* the head, as much again, and the rest */
    size_t width, head, span_count, part_count;
    size_t coarse_size, planes_at, fine_size; /* bytes */
    const pk_span *spans;
    const float *weights; /* the coarse code's step in each head dimension, relative to the row's */
} pk_code;

/* A coarse record is head / 4 bytes of 2-bit levels, then a gain and a squared norm. The gain makes
   inner products unbiased; the best reconstruction is shorter by this factor. */
#define PK_COARSE_STEP 0.996f
#define PK_COARSE_SHRINK 0.88f

/* A fine record starts with these, then has a scale byte for each coded span, then the planes. */
enum { PK_GAIN_AT = 0, PK_ERROR_AT = 2, PK_EXPONENT_AT = 4, PK_SCALES_AT = 5 };
#define PK_UNIT_GAIN 16384

/* Level t of 2^(bits + 1), evenly spaced within (-1, 1), stands for t * (linear + cubic * t * t).
   The factors minimise the trellis coder's squared error on unit Gaussian noise. */
typedef struct {
    float linear, cubic;
} pk_levels;

static const pk_levels PK_LEVELS[PK_MAX_BITS + 1] = {
    {0, 0},         {1.44f, 0.28f}, {1.42f, 0.90f}, {1.42f, 1.30f},
    {1.42f, 1.62f}, {1.40f, 1.92f}, {1.48f, 2.14f}, {1.40f, 2.40f},
};

static inline float pk_float(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline uint32_t pk_bits(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline uint32_t pk_read32(const uint8_t *at) {
    uint32_t value;
    memcpy(&value, at, sizeof value);
    return value;
}

static inline uint32_t pk_read16(const uint8_t *at) { return at[0] | (uint32_t)at[1] << 8; }

static inline void pk_write16(uint8_t *at, uint32_t value) {
    at[0] = (uint8_t)value;
    at[1] = (uint8_t)(value >> 8);
}

/* bfloat16: the upper half of a float. */
static inline float pk_read_bf16(const uint8_t *at) { return pk_float(pk_read16(at) << 16); }

static inline void pk_write_bf16(uint8_t *at, float value) {
    pk_write16(at, (pk_bits(value) + 0x8000) >> 16);
}

/* A span's scale lies `steps` eighths of an octave below the record's power of two. */
static inline float pk_scale(uint8_t exponent, uint8_t steps) {
    const int32_t bits = ((int32_t)exponent << 23) - ((int32_t)steps << 20);
    return bits < 1 << 23 ? 0 : pk_float((uint32_t)bits);
}

static inline float pk_gain(const uint8_t *fine) {
    return (float)pk_read16(fine + PK_GAIN_AT) / PK_UNIT_GAIN;
}

static inline float pk_coarse_step(const pk_code *code, const uint8_t *coarse) {
    return PK_COARSE_SHRINK * pk_read_bf16(coarse + code->head / 4);
}

/* A span's first plane is its path through the trellis, which gives each level's two low bits.
   `path` holds the plane of this block above that of the block before. */
static inline uint32_t pk_second_plane(uint64_t path) {
    return (uint32_t)(path >> 32 ^ path >> 31 ^ path >> 29);
}

static inline uint32_t pk_last_plane(uint64_t path) { return (uint32_t)(path >> 30); }

/* The squared distance, from the query's to the decoded row. The row's own squared error is
   stored a little too large, so that the row itself comes out at exactly zero. */
static inline float pk_corrected(float to_decoded, const uint8_t *fine) {
    const float error = pk_read_bf16(fine + PK_ERROR_AT), squared = to_decoded - error;
    return squared < 0 && -64 * squared <= error ? 0 : fabsf(squared);
}

static inline void pk_write_error(uint8_t *fine, float error) {
    pk_write16(fine + PK_ERROR_AT, (pk_bits(error * (1 + 1.0f / 512)) + 0xffff) >> 16);
}

/* The spans after `before` and up to the coordinate `stop`. */
static inline pk_part pk_part_after(const pk_code *code, const pk_part *before, size_t stop) {
    pk_part part = {.scales_at = PK_SCALES_AT, .planes_at = code->planes_at};
    if (before) {
        part.first = before->last, part.planes_at = before->end;
        for (size_t s = 0; s < part.first; s++) part.scales_at += code->spans[s].bits > 0;
    }
    part.end = part.planes_at;
    for (part.last = part.first; part.last < code->span_count && part.stop < stop; part.last++) {
        const pk_span span = code->spans[part.last];
        part.stop = span.start + span.size, part.end += span.bits * span.size / 8;
    }
    return part;
}

/* Fills in the sizes and the parts from the spans. */
static inline void pk_measure(pk_code *code) {
    code->coarse_size = code->head / 4 + 4;
    code->planes_at = PK_SCALES_AT;
    for (size_t s = 0; s < code->span_count; s++) code->planes_at += code->spans[s].bits > 0;
    code->whole = pk_part_after(code, NULL, code->width);
    code->fine_size = code->whole.end;
    const size_t stops[PK_MAX_PARTS] = {code->head, 2 * code->head, code->width};
    const pk_part *last = NULL;
    for (code->part_count = 0; !last || last->last < code->span_count; code->part_count++) {
        code->parts[code->part_count] = pk_part_after(code, last, stops[code->part_count]);
        last = code->parts + code->part_count;
    }
}

#endif
