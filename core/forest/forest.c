/* Opens and searches the forest, and measures how far a search must go. */
#include "walk.h"

#define PATIENCE 3.0

/* The nodes that a search may read before it turns to a scan. Without a mask this is never
   reached: a row is met at most once in each tree, and a leaf is at least half full. */
static size_t most_nodes(const rsr_forest *f, const rsr_plan *plan) {
    if (plan->mask) return plan->eligible / RSR_SCAN_SHARE / 2;
    const double leaves = (double)f->trees * (double)(plan->effort / ((f->leaf_size + 1) / 2) + 2);
    return (size_t)fmin(leaves * (double)f->depth, (double)(f->trees * f->slots));
}

/* Under a mask, the walk passes rows / eligible rows for each that it examines, and reads about
   two nodes, of two rows each, for a leaf's worth of them. */
static int scan_is_cheaper(const rsr_forest *f, const rsr_plan *plan) {
    const double overhead = plan->mask ? 4.0 * (double)f->vectors.rows / (double)plan->eligible : 0;
    const double work = (double)plan->effort * (1 + overhead / (double)f->leaf_size);
    return work * RSR_SCAN_SHARE >= (double)plan->eligible;
}

/* Examines `effort` eligible rows. Returns 0 if a scan of all of them would be better.

   A mask can leave only rows that are far from the query, where the calibrated effort says little.
   So the walk goes on for as long as it keeps improving: up to PATIENCE times the rows that it had
   examined at the last improvement, in proportion to the share that the mask refused. */
static int search_trees(rsr_walk *w, const rsr_plan *plan, rsr_nearest *nearest) {
    const rsr_forest *f = w->forest;
    uint32_t batch[RSR_BATCH];
    for (size_t examined = 0, improved_at = 0, goal = plan->effort; examined < goal;) {
        const size_t wanted = goal - examined < RSR_BATCH ? goal - examined : RSR_BATCH;
        const size_t count = rsr_next_rows(w, batch, wanted);
        examined += count;
        if (rsr_rank(nearest, f->distance, w->query, &f->vectors, batch, count, 0))
            improved_at = examined;
        if (w->rows_refused) {
            const double refused = (double)w->rows_refused / (double)(w->rows_refused + examined);
            const size_t patient = (size_t)((double)improved_at * PATIENCE * refused);
            goal = patient > goal ? patient : goal;
        }
        if (count < wanted || goal * RSR_SCAN_SHARE >= plan->eligible) return 0;
    }
    return 1;
}

static size_t scratch_size(const void *state, const rsr_plan *plan) {
    const size_t walk =
        scan_is_cheaper(state, plan) ? 0 : rsr_walk_size(state, most_nodes(state, plan));
    return plan->k * sizeof(rsr_hit) + walk;
}

static rsr_status search(void *state, const rsr_plan *plan, const float *query, void *scratch,
                         int64_t *positions, float *distances, rsr_error *error) {
    const rsr_forest *f = state;
    rsr_nearest nearest = {.hits = scratch, .k = plan->k};
    int done = 0;
    if (!scan_is_cheaper(f, plan)) {
        rsr_walk w =
            rsr_begin_walk(f, query, plan->mask, most_nodes(f, plan), nearest.hits + plan->k);
        done = search_trees(&w, plan, &nearest);
        if (w.damaged) return rsr_damaged(error, "a tree holds a row or an offset that cannot be");
    }
    if (!done) {
        rsr_pager pager = rsr_new_pager();
        nearest.count = 0;
        rsr_scan(&nearest, f->distance, query, 1, &f->vectors, plan->mask, 0, &pager);
    }
    if (rsr_drain(&nearest, !f->manhattan, positions, distances)) return RSR_OK;
    return rsr_damaged(error, "a stored vector is not finite");
}

int rsr_trace(const rsr_forest *f, size_t row, float radius, size_t most, int64_t *efforts,
              size_t k) {
    const float *query = rsr_row(&f->vectors, row), bound = f->manhattan ? radius : radius * radius;
    void *scratch = malloc(rsr_walk_size(f, SIZE_MAX));
    if (!scratch) return 0;
    rsr_walk w = rsr_begin_walk(f, query, NULL, SIZE_MAX, scratch);
    uint32_t batch[RSR_BATCH];
    for (size_t examined = 0, met = 0, count = 1; count && met < k && examined < most;) {
        count = rsr_next_rows(&w, batch, RSR_BATCH);
        for (size_t i = 0; i < count && met < k; i++) {
            if (i + 2 < count) rsr_prefetch(&f->vectors, batch[i + 2]);
            const float *other = rsr_row(&f->vectors, batch[i]);
            const float distance = f->distance(query, other, f->vectors.dimension, bound);
            examined++;
            if (distance > 0 && distance <= bound) efforts[met++] = (int64_t)examined;
        }
    }
    free(scratch);
    return 1;
}

static size_t bits_below(size_t count) {
    size_t bits = 0;
    while ((count - 1) >> bits) bits++;
    return bits;
}

void rsr_shape_forest(rsr_forest *f, rsr_matrix vectors, size_t trees, size_t leaf_size,
                      int manhattan, int kernel) {
    *f = (rsr_forest){
        .vectors = vectors, .trees = trees, .leaf_size = leaf_size, .manhattan = manhattan};
    f->depth = bits_below((vectors.rows - 1) / leaf_size + 1);
    f->slots = ((size_t)1 << f->depth) - 1;
    f->bits = vectors.rows > 1 ? bits_below(vectors.rows) : 1;
    f->list_bytes = (size_t)(((uint64_t)vectors.rows * f->bits + 7) / 8 + 7);
    f->kernels = rsr_distances_for(kernel);
    f->distance = manhattan ? f->kernels.manhattan : f->kernels.squared;
}

rsr_layout rsr_forest_layout(rsr_forest *f) {
    return (rsr_layout){.state = f,
                        .rows = f->vectors.rows,
                        .dimension = f->vectors.dimension,
                        .originals = f->vectors.values,
                        .scratch_size = scratch_size,
                        .search = search};
}

rsr_status rsr_open_forest(const rsr_file *file, rsr_json meta, int kernel, rsr_layout *layout,
                           rsr_error *error) {
    size_t rows, d, trees, leaf_size;
    if (!rsr_json_size(rsr_json_member(meta, "rows"), 1, RSR_MAX_ROWS, &rows) ||
        !rsr_json_size(rsr_json_member(meta, "dimension"), 1, RSR_MAX_DIMENSION, &d) ||
        !rsr_json_size(rsr_json_member(meta, "trees"), 1, RSR_MAX_ROWS, &trees) ||
        !rsr_json_size(rsr_json_member(meta, "leaf_size"), 1, RSR_MAX_ROWS, &leaf_size))
        return rsr_bad_metadata(error);
    const float *vectors = rsr_map_section(file, "forest/vectors", rows, d * sizeof(float), error);
    if (!vectors) return error->status;
    rsr_forest *f = malloc(sizeof(rsr_forest));
    if (!f) return rsr_no_memory(error);
    const int manhattan = rsr_json_is(rsr_json_member(meta, "manhattan"), "true");
    rsr_shape_forest(f, (rsr_matrix){vectors, rows, d}, trees, leaf_size, manhattan, kernel);
    *layout = rsr_forest_layout(f);
    if (!(f->nodes = rsr_map_section(file, "forest/nodes", trees,
                                     (uint64_t)f->slots * sizeof(rsr_node), error)) ||
        !(f->lists = rsr_map_section(file, "forest/leaves", trees, f->list_bytes, error)))
        return error->status;
    return RSR_OK;
}
