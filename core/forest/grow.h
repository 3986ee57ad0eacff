/* Grows a tree (Algorithm 2 of the paper), with phase 2 of Algorithm 1: the move to the median. */
#ifndef RSR_GROW_H
#define RSR_GROW_H

#include "anchors.h"

/* Anchors are chosen on a tenth of a node, within these limits. */
#define RSR_LEAST_SAMPLE 64
#define RSR_MOST_SAMPLE 256

typedef struct {
    rsr_matrix vectors;
    rsr_distances kernels;
    size_t leaf_size, candidates;
    uint64_t seed;
    const volatile uint8_t *stop; /* set by another thread to abandon the work */
    rsr_node *nodes;
    uint32_t *order; /* the rows, to be left in leaf order */
    /* Scratch, which rsr_reserve allocates. */
    uint64_t *keys, *spare;
    rsr_pair *history;
    float *work;
} rsr_grower;

static void rsr_release(rsr_grower *g) { free(g->keys), free(g->history), free(g->work); }

/* Makes room for nodes of up to `count` rows. Release it even if this returns 0. */
static int rsr_reserve(rsr_grower *g, size_t count) {
    g->keys = malloc(2 * count * sizeof(uint64_t));
    g->history = malloc((RSR_MAX_ITERATIONS + 1) * (g->candidates + 1) * sizeof(rsr_pair));
    g->work = malloc(3 * g->vectors.dimension * sizeof(float));
    if (!g->keys || !g->history || !g->work) return 0;
    g->spare = g->keys + count;
    return 1;
}

/* SplitMix64. */
static inline uint64_t rsr_random(uint64_t *state) {
    uint64_t z = *state += UINT64_C(0x9E3779B97F4A7C15);
    z = (z ^ z >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    z = (z ^ z >> 27) * UINT64_C(0x94D049BB133111EB);
    return z ^ z >> 31;
}

/* The first of `rows`, going round from `start`, that is no copy of `row`; else `row`. */
static uint32_t rsr_other_than(const rsr_grower *g, uint32_t row, const uint32_t *rows,
                               size_t count, size_t start) {
    const float *x = rsr_row(&g->vectors, row);
    for (size_t i = 0; i < count && !*g->stop; i++) {
        uint32_t other = rows[(start + i) % count];
        if (g->kernels.squared(x, rsr_row(&g->vectors, other), g->vectors.dimension, 0) > 0)
            return other;
    }
    return row;
}

static rsr_pair rsr_choose_anchors(const rsr_grower *g, const uint32_t *rows, size_t count,
                                   uint64_t random) {
    uint32_t chosen[RSR_MOST_SAMPLE] = {0};
    size_t size = count / 10;
    size = size > RSR_MOST_SAMPLE ? RSR_MOST_SAMPLE : size;
    size = size < RSR_LEAST_SAMPLE ? RSR_LEAST_SAMPLE : size;
    size = size > count ? count : size;
    for (size_t i = 0; i < size; i++) { /* one from each stretch, so that none comes twice */
        size_t start = i * count / size, stop = (i + 1) * count / size;
        chosen[i] = rows[start + rsr_random(&random) % (stop - start)];
    }
    /* A few distinct rows among many copies must still get a plane that leads to them. */
    if (rsr_other_than(g, chosen[0], chosen, size, 0) == chosen[0])
        return (rsr_pair){chosen[0],
                          rsr_other_than(g, chosen[0], rows, count, rsr_random(&random) % count)};
    for (size_t c = 0; c == 0 || c < g->candidates; c++) {
        uint32_t first = chosen[rsr_random(&random) % size];
        size_t start = rsr_random(&random) % size;
        g->history[c] = (rsr_pair){first, rsr_other_than(g, first, chosen, size, start)};
    }
    rsr_sample sample = {&g->vectors, g->kernels, chosen, size, g->work};
    return g->candidates ? rsr_optimise(&sample, g->history, g->candidates) : g->history[0];
}

/* Keys sort by margin and then by row. They are all distinct, so ties still split in half. */
static inline uint64_t rsr_key(float margin, uint32_t row) {
    uint32_t bits;
    memcpy(&bits, &margin, 4);
    return (uint64_t)(bits >> 31 ? ~bits : bits | UINT32_C(1) << 31) << 32 | row;
}

static inline float rsr_key_margin(uint64_t key) {
    uint32_t bits = (uint32_t)(key >> 32);
    float margin;
    bits = bits >> 31 ? bits ^ UINT32_C(1) << 31 : ~bits;
    memcpy(&margin, &bits, 4);
    return margin;
}

/* The key of the given rank, by quickselect. Reorders `keys`. */
static uint64_t rsr_select(uint64_t *keys, size_t count, size_t rank) {
    for (uint64_t random = count; count > 1;) {
        const uint64_t pivot = keys[rsr_random(&random) % count];
        size_t below = 0;
        for (size_t i = 0; i < count; i++) {
            uint64_t key = keys[i];
            keys[i] = keys[below], keys[below] = key;
            below += key < pivot;
        }
        if (rank == below) return pivot;
        if (rank < below) count = below;
        else keys += below, count -= below, rank -= below;
    }
    return keys[0];
}

/* Moves the lower half of `rows` to the front and returns the median margin. Each half keeps its
   order, so rows are always read in the order of the file. */
static float rsr_split(const rsr_grower *g, rsr_pair pair, uint32_t *rows, size_t count) {
    const float *a = rsr_row(&g->vectors, pair.first), *b = rsr_row(&g->vectors, pair.second);
    for (size_t i = 0; i < count; i++) {
        if (*g->stop) return 0;
        if (i + 2 < count) rsr_prefetch(&g->vectors, rows[i + 2]);
        const float *x = rsr_row(&g->vectors, rows[i]);
        float margin = rsr_margin(g->kernels.project, x, a, b, g->vectors.dimension);
        g->keys[i] = g->spare[i] = rsr_key(margin, rows[i]);
    }
    size_t left = 0, right = rsr_middle(0, count);
    const uint64_t last_left = rsr_select(g->spare, count, right - 1);
    uint64_t first_right = UINT64_MAX;
    for (size_t i = 0; i < count; i++) {
        uint64_t key = g->keys[i];
        rows[key <= last_left ? left++ : right++] = (uint32_t)key;
        if (key > last_left && key < first_right) first_right = key;
    }
    const float low = rsr_key_margin(last_left);
    return count % 2 ? low : 0.5f * (low + rsr_key_margin(first_right));
}

/* Splits a node and, if `whole`, all below it. A node's random numbers depend only on the seed and
   its place, so the tree does not depend on how the work is shared out. */
static void rsr_grow(const rsr_grower *g, size_t node, size_t start, size_t stop, int whole) {
    if (stop - start <= g->leaf_size || *g->stop) return;
    uint64_t place = node;
    rsr_pair pair = rsr_choose_anchors(g, g->order + start, stop - start,
                                       g->seed ^ rsr_random(&place));
    float offset = rsr_split(g, pair, g->order + start, stop - start);
    g->nodes[node] = (rsr_node){pair.first, pair.second, offset};
    if (!whole) return;
    rsr_grow(g, 2 * node + 1, start, rsr_middle(start, stop), 1);
    rsr_grow(g, 2 * node + 2, rsr_middle(start, stop), stop, 1);
}

#endif
