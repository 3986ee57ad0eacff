/* What a layout provides. Metrics, the learned map, row numbers and updates are handled above it.

   A layout holds the positions 0 to rows - 1. It sees finite float32 values whose squares neither
   overflow nor vanish; under cosine they have unit length, and it works with Euclidean distance.
   It may keep its rows in an order of its own, in which a row's place is its slot.

   The file is untrusted: check each stored number before following it, and answer content that
   cannot be right with rsr_damaged(). Only opening may allocate. Threads call the rest at once. */
#ifndef RSR_LAYOUT_H
#define RSR_LAYOUT_H

#include "file.h"

/* One search, with 1 <= k <= eligible and k <= effort <= rows. */
typedef struct {
    size_t k, effort;
    size_t eligible;        /* how many of the layout's rows may be returned */
    const uint64_t *mask;   /* a bit for each position; NULL if all are eligible */
    const uint32_t *listed; /* the eligible slots in rising order, if they are few; else NULL */
} rsr_plan;

static inline int rsr_allows(const uint64_t *mask, size_t position) {
    return mask[position / 64] >> position % 64 & 1;
}

/* __builtin_popcountll would need libgcc on processors that may lack the instruction. */
static inline size_t rsr_count_bits(uint64_t word) {
    word -= word >> 1 & 0x5555555555555555;
    word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
    word = (word + (word >> 4)) & 0x0F0F0F0F0F0F0F0F;
    word += word >> 8, word += word >> 16, word += word >> 32;
    return (size_t)(word & 127);
}

typedef struct {
    void *state; /* one block from malloc(), which is freed with the index, even if opening fails */
    size_t rows, dimension;
    const float *originals; /* by position, or NULL if only codes are stored */

    /* The bytes that search() needs. They are aligned to 64, and hold anything at first. */
    size_t (*scratch_size)(const void *state, const rsr_plan *plan);
    /* Gives exactly k distinct positions, nearest first, with their distances (not squared). */
    rsr_status (*search)(void *state, const rsr_plan *plan, const float *query, void *scratch,
                         int64_t *positions, float *distances, rsr_error *error);

    /* Both are NULL if slots are positions. */
    const uint32_t *positions; /* by slot, unchecked */
    /* The slots of `count` distinct positions, which are in range and in rising order. */
    rsr_status (*locate)(const void *state, const uint32_t *positions, size_t count,
                         uint32_t *slots, rsr_error *error);

    /* The rest is used only without originals. Codes decode to rotated vectors of `width` values,
       between which distances are those between the vectors themselves. */
    size_t width;
    /* Fills `count` rows of `rotated`. The slots are in range, and often follow each other.
       Here and below, `spare` is room for 2 * width values, aligned to 64. */
    rsr_status (*decode)(const void *state, const uint32_t *slots, size_t count, float *rotated,
                         float *spare, rsr_error *error);
    void (*rotate)(const void *state, const float *vector, float *rotated, float *spare);
    /* In place: the vector is left in the first `dimension` values. */
    void (*unrotate)(const void *state, float *rotated, float *spare);
} rsr_layout;

/* Each fills a zeroed `layout` from its sections and its JSON object. `kernel` is from cpu.h,
   and `error` is not NULL. */
rsr_status rsr_open_forest(const rsr_file *file, rsr_json meta, int kernel, rsr_layout *layout,
                           rsr_error *error);
rsr_status rsr_open_packed(const rsr_file *file, rsr_json meta, int kernel, rsr_layout *layout,
                           rsr_error *error);

#endif
