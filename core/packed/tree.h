/* The anchor tree over the leaves' summaries: splitting it, and finding the leaves near a point. */
#ifndef PK_TREE_H
#define PK_TREE_H

#include "kernels.h"

#define PK_LEAST_SCORED 768 /* leaves that any search scores */

enum { PK_OK, PK_BAD_NODE, PK_BAD_LEAF, PK_BAD_ROW, PK_LOST_ROW, PK_BAD_CODE };

/* As in the paper: the anchors' bisector, moved by `offset` to the median. */
typedef struct {
    uint32_t anchors[2];
    float offset;
} pk_node;

/* The tree is balanced, so it needs no pointers. It ends in buckets of leaves that lie together.
   The node over buckets [low, high) is number (low + high) / 2 - 1, and splits them there. */
typedef struct {
    const pk_kernels *kernels;
    const pk_half *summaries;
    const int16_t *sketches; /* may be NULL */
    const pk_node *nodes;
    size_t leaves, width, buckets;
} pk_tree;

/* Reorders `order` so that its first `rank` points are the ones below the plane. Returns the
 * offset. */
static inline float pk_split(const pk_kernels *kernels, const pk_half *points, size_t width,
                             const uint32_t *anchors, uint32_t *order, size_t count, size_t rank,
                             pk_key *keys) {
    const pk_half *first = points + anchors[0] * width, *second = points + anchors[1] * width;
    float point[PK_MAX_HEAD / 2];
    for (size_t i = 0; i < count; i++) {
        if (i + 8 < count) __builtin_prefetch(points + order[i + 8] * width);
        kernels->widen(points + order[i] * width, width, point);
        keys[i] = pk_key_of(kernels->margin(first, second, point, width), order[i]);
    }
    pk_select(keys, count, rank);
    for (size_t i = 0; i < count; i++) order[i] = pk_number(keys[i]);
    return pk_score(keys[rank]);
}

typedef struct {
    float cost; /* the squared margins of the planes crossed to get here, summed */
    uint32_t low, high;
} pk_branch;

/* A best-first walk. `keys` has room for every leaf, and `branches`, a heap, for every bucket. */
typedef struct {
    const pk_tree *tree;
    const float *point;
    pk_key *keys;
    pk_branch *branches;
    size_t scored, waiting;
} pk_walk;

/* After those come, for the sketches, a score for each place of a bucket, its marks and its number.
 */
static inline size_t pk_walk_bytes(const pk_tree *tree) {
    return tree->leaves * sizeof(pk_key) +
           tree->buckets * (sizeof(pk_branch) + (PK_BUCKET + 2) * sizeof(int32_t));
}

static inline pk_walk pk_begin_walk(const pk_tree *tree, const float *point, void *room) {
    pk_walk walk = {tree, point, room, (pk_branch *)((pk_key *)room + tree->leaves), 0, 1};
    walk.branches[0] = (pk_branch){0, 0, (uint32_t)tree->buckets};
    return walk;
}

static inline void pk_push(pk_walk *walk, pk_branch branch) {
    size_t at = walk->waiting++;
    for (; at && branch.cost < walk->branches[(at - 1) / 2].cost; at = (at - 1) / 2)
        walk->branches[at] = walk->branches[(at - 1) / 2];
    walk->branches[at] = branch;
}

static inline pk_branch pk_pop(pk_walk *walk) {
    pk_branch *heap = walk->branches;
    const pk_branch best = heap[0], moved = heap[--walk->waiting];
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < walk->waiting; at = child) {
        child += child + 1 < walk->waiting && heap[child + 1].cost < heap[child].cost;
        if (!(heap[child].cost < moved.cost)) break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
    return best;
}

/* Gives the next nearest branch that has at most `buckets`. The walk must have one waiting. */
static inline int pk_next_branch(pk_walk *walk, size_t buckets, pk_branch *found) {
    const pk_tree *tree = walk->tree;
    pk_branch here = pk_pop(walk);
    while (here.high - here.low > buckets) {
        const uint32_t middle = (here.low + here.high) / 2;
        const pk_node node = tree->nodes[middle - 1];
        if (node.anchors[0] >= tree->leaves || node.anchors[1] >= tree->leaves) return PK_BAD_NODE;
        const float margin = tree->kernels->margin(tree->summaries + node.anchors[0] * tree->width,
                                                   tree->summaries + node.anchors[1] * tree->width,
                                                   walk->point, tree->width) - node.offset;
        pk_branch beyond = {here.cost + margin * margin, here.low, here.high};
        if (margin < 0) here.high = beyond.low = middle;
        else here.low = beyond.high = middle;
        pk_push(walk, beyond);
    }
    *found = here;
    return PK_OK;
}

static inline size_t pk_first_leaf(const pk_tree *tree, size_t bucket) {
    return (size_t)((uint64_t)bucket * tree->leaves / tree->buckets);
}

/* Keys the summaries numbered `first` to `last`. */
static inline void pk_score_range(const pk_tree *tree, const pk_half *summaries, size_t first,
                                  size_t last, const float *point, pk_key *keys) {
    for (size_t number = first; number < last; number++) keys[number - first] = number;
    tree->kernels->score(summaries, tree->width, point, keys, last - first);
}

/* Scores further buckets, until `wanted` leaves or all of them have keys. */
static inline int pk_walk_on(pk_walk *walk, size_t wanted) {
    const pk_tree *tree = walk->tree;
    for (pk_branch here; walk->scored < wanted && walk->waiting;) {
        if (pk_next_branch(walk, 1, &here) != PK_OK) return PK_BAD_NODE;
        const size_t first = pk_first_leaf(tree, here.low), last = pk_first_leaf(tree, here.high);
        pk_score_range(tree, tree->summaries, first, last, walk->point, walk->keys + walk->scored);
        walk->scored += last - first;
    }
    return PK_OK;
}

/* Moves the leaves to scan to the front of `keys`, the nearest few first, and returns how many they
   are: `usual` for a usual query. One with few leaves about as near as its nearest needs fewer, and
   one with many needs more. So the cut is a distance: that of leaf number PK_REFERENCE_RANK, times
   what a usual query's distances grow by from there. `growth` is the power of the rank by which
   they do. */
#define PK_REFERENCE_RANK 8
static inline size_t pk_choose_leaves(const pk_tree *tree, pk_key *keys, size_t count, size_t usual,
                                      float growth) {
    const pk_key near = tree->kernels->cut_keys(keys, count, PK_REFERENCE_RANK);
    const size_t nearest = pk_move_below(keys, count, near);
    pk_key reference = 0;
    for (size_t i = 0; i < nearest; i++) reference = keys[i] > reference ? keys[i] : reference;
    const double stretch = pow((double)usual / PK_REFERENCE_RANK, growth);
    const pk_key cut = pk_key_of(pk_score(reference) * (float)stretch, UINT32_MAX);
    const size_t chosen = nearest + pk_move_below(keys + nearest, count - nearest, cut);
    /* An effort of all rows takes all leaves. */
    const size_t least = (size_t)((usual + 3 * (uint64_t)usual * usual / tree->leaves) / 4);
    if (chosen < least) return pk_select(keys + chosen, count - chosen, least - chosen), least;
    if (chosen > 3 * usual) return pk_select(keys, chosen, 3 * usual), 3 * usual;
    return chosen;
}

/* The position in `summaries` of the one nearest to a point. Ties go to the first. */
static inline uint32_t pk_nearest_of(const pk_tree *tree, const pk_half *summaries, size_t count,
                                     const pk_half *halves, pk_key *keys) {
    float point[PK_MAX_HEAD / 2];
    tree->kernels->widen(halves, tree->width, point);
    pk_score_range(tree, summaries, 0, count, point, keys);
    pk_key best = keys[0];
    for (size_t i = 1; i < count; i++) best = keys[i] < best ? keys[i] : best;
    return pk_number(best);
}

/* Leaves the `count` nearest of about `wanted` scored leaves at the start of the keys in `room`. */
static inline void pk_leaves_near(const pk_tree *tree, const pk_half *halves, size_t wanted,
                                  size_t count, void *room) {
    float point[PK_MAX_HEAD / 2];
    tree->kernels->widen(halves, tree->width, point);
    pk_walk walk = pk_begin_walk(tree, point, room);
    pk_walk_on(&walk, wanted);
    pk_select(walk.keys, walk.scored, count);
}

#endif
