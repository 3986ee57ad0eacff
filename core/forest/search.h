/* Searches the forest, and measures how far a search must go. */
#ifndef RSR_SEARCH_H
#define RSR_SEARCH_H

#include "walk.h"

/* A scan reads rows in order and no nodes, so it is the cheaper way to examine this share of the
   eligible rows or more. */
#define RSR_SCAN_SHARE 2

/* Examines `effort` eligible rows, and sets *scan if a scan of all of them would be better.

   A mask can leave only rows that are far from the query, where the calibrated effort says little.
   So the walk goes on for as long as it keeps improving: up to RSR_PATIENCE times the rows that
   it had examined at the last improvement, in proportion to the share that the mask refused. */
#define RSR_PATIENCE 3.0
static int rsr_search_trees(const rsr_forest *f, const float *query, size_t effort,
                            const uint8_t *mask, size_t eligible, rsr_nearest *nearest, int *scan) {
    rsr_walk w = rsr_begin_walk(f, query, mask);
    uint32_t batch[RSR_BATCH];
    const size_t most_nodes = mask ? eligible / RSR_SCAN_SHARE / 2 : SIZE_MAX;
    size_t examined = 0, improved_at = 0, goal = effort;
    while (examined < goal && !*scan) {
        const size_t wanted = goal - examined < RSR_BATCH ? goal - examined : RSR_BATCH;
        const size_t count = rsr_next_rows(&w, batch, wanted, most_nodes);
        examined += count;
        if (rsr_rank(nearest, f->distance, query, &f->vectors, batch, count, 0))
            improved_at = examined;
        if (w.rows_refused) {
            const double refused = (double)w.rows_refused / (double)(w.rows_refused + examined);
            const size_t patient = (size_t)((double)improved_at * RSR_PATIENCE * refused);
            goal = patient > goal ? patient : goal;
        }
        *scan = count < wanted || goal * RSR_SCAN_SHARE >= eligible;
    }
    return rsr_end_walk(&w);
}

/* Leaves the nearest of the `eligible` rows that `mask` (or NULL) allows in `nearest`. */
static int rsr_search(const rsr_forest *f, const float *query, size_t effort, const uint8_t *mask,
                      size_t eligible, rsr_nearest *nearest) {
    /* The walk passes rows / eligible rows for each that it examines, and reads about two nodes,
       of two rows each, for a leaf's worth of them. */
    const double overhead = mask ? 4.0 * (double)f->vectors.rows / (double)eligible : 0;
    const double work = (double)effort * (1 + overhead / (double)f->leaf_size);
    int scan = work * RSR_SCAN_SHARE >= (double)eligible, status = RSR_OK;
    if (!scan) status = rsr_search_trees(f, query, effort, mask, eligible, nearest, &scan);
    if (scan && status == RSR_OK) {
        rsr_pager pager = rsr_new_pager();
        nearest->count = 0;
        rsr_scan(nearest, f->distance, query, 1, &f->vectors, mask, 0, &pager);
    }
    return status;
}

/* Walks from a stored row, and notes the effort at which each of the first k rows within `bound`
   is met, itself and its copies aside. Places not reached within `most` rows stay as they are. */
static int rsr_trace(const rsr_forest *f, size_t row, float bound, size_t most, int64_t *efforts,
                     size_t k) {
    const float *query = rsr_row(&f->vectors, row);
    rsr_walk w = rsr_begin_walk(f, query, NULL);
    uint32_t batch[RSR_BATCH];
    for (size_t examined = 0, met = 0, count = 1; count && met < k && examined < most;) {
        count = rsr_next_rows(&w, batch, RSR_BATCH, SIZE_MAX);
        for (size_t i = 0; i < count && met < k; i++) {
            if (i + 2 < count) rsr_prefetch(&f->vectors, batch[i + 2]);
            const float *other = rsr_row(&f->vectors, batch[i]);
            const float distance = f->distance(query, other, f->vectors.dimension, bound);
            examined++;
            if (distance > 0 && distance <= bound) efforts[met++] = (int64_t)examined;
        }
    }
    return rsr_end_walk(&w);
}

#endif
