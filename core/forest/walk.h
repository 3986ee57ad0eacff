/* Gives a query's rows leaf by leaf, the most promising leaf of any tree first. */
#ifndef RSR_WALK_H
#define RSR_WALK_H

#include "forest.h"

typedef struct {
    float cost; /* the summed squares of the margins crossed on the way here */
    uint32_t tree, node, start, stop;
} rsr_branch;

typedef struct {
    const rsr_forest *forest;
    const float *query;
    const uint8_t *mask; /* or NULL */
    uint8_t *seen;       /* a bit for each row */
    rsr_branch *queue;   /* a heap with the cheapest on top */
    size_t queued, capacity;
    rsr_branch leaf; /* what is left of the current leaf */
    size_t nodes_read, rows_refused;
    rsr_pager pager;
    int status;
} rsr_walk;

static void rsr_push(rsr_walk *w, rsr_branch branch) {
    if (w->queued == w->capacity) {
        rsr_branch *larger = realloc(w->queue, (2 * w->capacity + 512) * sizeof(rsr_branch));
        if (!larger) {
            w->status = RSR_NO_MEMORY;
            return;
        }
        w->queue = larger, w->capacity = 2 * w->capacity + 512;
    }
    size_t at = w->queued++;
    for (; at && branch.cost < w->queue[(at - 1) / 2].cost; at = (at - 1) / 2)
        w->queue[at] = w->queue[(at - 1) / 2];
    w->queue[at] = branch;
}

static rsr_branch rsr_pop(rsr_walk *w) {
    const rsr_branch top = w->queue[0], last = w->queue[--w->queued];
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < w->queued; at = child) {
        if (child + 1 < w->queued && w->queue[child + 1].cost < w->queue[child].cost) child++;
        if (!(w->queue[child].cost < last.cost)) break;
        w->queue[at] = w->queue[child];
    }
    w->queue[at] = last;
    return top;
}

/* End the walk whatever its status. */
static rsr_walk rsr_begin_walk(const rsr_forest *forest, const float *query, const uint8_t *mask) {
    rsr_walk w = {.forest = forest, .query = query, .mask = mask, .pager = rsr_new_pager()};
    if (!(w.seen = calloc(forest->vectors.rows / 8 + 1, 1))) w.status = RSR_NO_MEMORY;
    for (uint32_t tree = 0; tree < forest->trees; tree++)
        rsr_push(&w, (rsr_branch){0, tree, 0, 0, (uint32_t)forest->vectors.rows});
    return w;
}

static int rsr_end_walk(rsr_walk *w) {
    free(w->seen), free(w->queue);
    return w->status;
}

/* Marks a row as seen, and returns whether it was new. */
static inline int rsr_first_sight(rsr_walk *w, size_t row) {
    const int fresh = !(w->seen[row / 8] >> row % 8 & 1);
    w->seen[row / 8] |= (uint8_t)(1 << row % 8);
    return fresh;
}

/* Follows the query's side down to a leaf, and queues the other sides. */
static rsr_branch rsr_descend(rsr_walk *w, rsr_branch at) {
    const rsr_forest *f = w->forest;
    const rsr_matrix *vectors = &f->vectors;
    while (at.stop - at.start > f->leaf_size) {
        const rsr_node node = f->nodes[at.tree * f->slots + at.node];
        if (node.first >= vectors->rows || node.second >= vectors->rows || !isfinite(node.offset)) {
            w->status = RSR_BAD_TREES;
            break;
        }
        if (w->pager.cold) rsr_request(vectors, (uint32_t[]){node.first, node.second}, 2);
        const float margin = rsr_margin(f->kernels.project, w->query, rsr_row(vectors, node.first),
                                        rsr_row(vectors, node.second), vectors->dimension) -
                             node.offset;
        const uint32_t middle = (uint32_t)rsr_middle(at.start, at.stop);
        const rsr_branch left = {at.cost, at.tree, 2 * at.node + 1, at.start, middle};
        const rsr_branch right = {at.cost, at.tree, 2 * at.node + 2, middle, at.stop};
        rsr_branch far = margin > 0 ? left : right;
        far.cost += margin * margin;
        rsr_push(w, far);
        at = margin > 0 ? right : left;
        w->nodes_read++;
    }
    return at;
}

/* Takes up to `wanted` allowed rows that the walk has not given before, and returns their count.
   It gives fewer only when the trees are used up, `most_nodes` were read, or on an error. */
static size_t rsr_next_rows(rsr_walk *w, uint32_t *rows, size_t wanted, size_t most_nodes) {
    const rsr_forest *f = w->forest;
    size_t count = 0;
    while (count < wanted && w->status == RSR_OK) {
        if (w->leaf.start == w->leaf.stop) {
            if (!w->queued || w->nodes_read > most_nodes) break;
            w->leaf = rsr_descend(w, rsr_pop(w));
            continue;
        }
        const uint8_t *list = f->lists + w->leaf.tree * f->list_bytes;
        const uint32_t row = rsr_list_get(list, f->bits, w->leaf.start++);
        if (row >= f->vectors.rows) w->status = RSR_BAD_TREES;
        else if (!rsr_first_sight(w, row)) continue;
        else if (w->mask && !w->mask[row]) w->rows_refused++;
        else rows[count++] = row;
    }
    rsr_page_in(&w->pager, &f->vectors, rows, count);
    return count;
}

#endif
