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
    const uint64_t *mask; /* or NULL */
    uint8_t *seen;        /* a bit for each row */
    rsr_branch *queue;    /* a heap with the cheapest on top */
    size_t queued, capacity;
    rsr_branch leaf; /* what is left of the current leaf */
    size_t most_nodes, nodes_read, rows_refused;
    rsr_pager pager;
    int damaged;
} rsr_walk;

static void rsr_push(rsr_walk *w, rsr_branch branch) {
    if (w->queued == w->capacity) return; /* only damaged trees can fill the queue */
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

/* Each node that is read queues one branch, so this bounds the queue. */
static size_t rsr_queue_capacity(const rsr_forest *f, size_t most_nodes) {
    const size_t all = f->trees * f->slots;
    return f->trees + (most_nodes < all ? most_nodes + f->depth : all);
}

static size_t rsr_walk_size(const rsr_forest *f, size_t most_nodes) {
    return rsr_queue_capacity(f, most_nodes) * sizeof(rsr_branch) + f->vectors.rows / 8 + 1;
}

static rsr_walk rsr_begin_walk(const rsr_forest *f, const float *query, const uint64_t *mask,
                               size_t most_nodes, void *scratch) {
    rsr_walk w = {.forest = f,
                  .query = query,
                  .mask = mask,
                  .most_nodes = most_nodes,
                  .queue = scratch,
                  .capacity = rsr_queue_capacity(f, most_nodes),
                  .pager = rsr_new_pager()};
    w.seen = memset(w.queue + w.capacity, 0, f->vectors.rows / 8 + 1);
    for (uint32_t tree = 0; tree < f->trees; tree++)
        rsr_push(&w, (rsr_branch){0, tree, 0, 0, (uint32_t)f->vectors.rows});
    return w;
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
            w->damaged = 1;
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
   It gives fewer only when the trees are used up, `most_nodes` were read, or on damage. */
static size_t rsr_next_rows(rsr_walk *w, uint32_t *rows, size_t wanted) {
    const rsr_forest *f = w->forest;
    size_t count = 0;
    while (count < wanted && !w->damaged) {
        if (w->leaf.start == w->leaf.stop) {
            if (!w->queued || w->nodes_read > w->most_nodes) break;
            w->leaf = rsr_descend(w, rsr_pop(w));
            continue;
        }
        const uint8_t *list = f->lists + w->leaf.tree * f->list_bytes;
        const uint32_t row = rsr_list_get(list, f->bits, w->leaf.start++);
        if (row >= f->vectors.rows) w->damaged = 1;
        else if (!rsr_first_sight(w, row)) continue;
        else if (w->mask && !rsr_allows(w->mask, row)) w->rows_refused++;
        else rows[count++] = row;
    }
    rsr_page_in(&w->pager, &f->vectors, rows, count);
    return count;
}

#endif
