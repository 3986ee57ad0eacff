/* The stored forest.

   Every split is at the median, so a tree's shape follows from the row count and the leaf size and
   is not stored. Node i covers a range of the tree's list of rows, and its children 2i + 1 and
   2i + 2 cover the halves. No file, however damaged, can make a tree deep or give it a cycle. */
#ifndef RSR_FOREST_H
#define RSR_FOREST_H

#include "layout.h"
#include "nearest.h"

typedef struct {
    uint32_t first, second; /* the anchors' rows */
    float offset;           /* from their bisector to the median, towards the second */
} rsr_node;

typedef struct {
    rsr_matrix vectors;
    const rsr_node *nodes; /* `slots` for each tree */
    const uint8_t *lists;  /* `list_bytes` for each tree: its rows in leaf order, `bits` each */
    size_t trees, leaf_size, depth, slots, list_bytes, bits;
    int manhattan;
    rsr_distances kernels;
    rsr_distance_fn distance;
} rsr_forest;

/* Fills in all but the nodes and the lists. */
void rsr_shape_forest(rsr_forest *forest, rsr_matrix vectors, size_t trees, size_t leaf_size,
                      int manhattan, int kernel);

rsr_layout rsr_forest_layout(rsr_forest *forest);

/* A scan reads rows in order and no nodes, so it is the cheaper way to examine one in this many
   of the eligible rows, or more. */
#define RSR_SCAN_SHARE 2

/* For calibration. Walks from a stored row, and notes the effort at which each of the first k rows
   within `radius` is met, itself and its copies aside. Places not reached within `most` rows stay
   as they are. Returns 0 if there is no memory. */
int rsr_trace(const rsr_forest *forest, size_t row, float radius, size_t most, int64_t *efforts,
              size_t k);

static inline size_t rsr_middle(size_t start, size_t stop) {
    return start + (stop - start + 1) / 2;
}

/* The signed distance of x from the bisector of a and b, positive on b's side. */
static inline float rsr_margin(rsr_project_fn project, const float *x, const float *a,
                               const float *b, size_t d) {
    rsr_projection p = project(x, a, b, d);
    return p.length2 > 0 ? (p.along - 0.5f * p.length2) / sqrtf(p.length2) : 0;
}

/* A list ends with spare bytes, so that any entry can be reached as part of one 64-bit word. */
static inline uint32_t rsr_list_get(const uint8_t *list, size_t bits, size_t at) {
    uint64_t word;
    memcpy(&word, list + at * bits / 8, 8);
    return (uint32_t)(word >> (at * bits % 8) & ((UINT64_C(1) << bits) - 1));
}

/* The entry's bits must be clear. */
static inline void rsr_list_set(uint8_t *list, size_t bits, size_t at, uint32_t row) {
    uint64_t word;
    memcpy(&word, list + at * bits / 8, 8);
    word |= (uint64_t)row << (at * bits % 8);
    memcpy(list + at * bits / 8, &word, 8);
}

#endif
