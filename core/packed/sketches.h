/* Finds the leaves near a point by their sketches: their first coordinates as 16-bit integers,
   interleaved by bucket. A sketch is scored in a fifth of a summary's time, so a search can look at
   far more of the tree, and needs the summaries of only the best. */
#ifndef PK_SKETCHES_H
#define PK_SKETCHES_H

#include "tree.h"

#define PK_SKETCH_STEPS 64  /* in the unit of the summaries */
#define PK_MOST_SKETCHED 4095 /* so that a squared distance fits in 31 bits */
#define PK_BRANCH_BUCKETS 4 /* a node with so few costs more to decide than its buckets to score */
#define PK_LEAST_BRANCHES 24
#define PK_LEAST_RESCORED 64

/* Looks at the sketches of about `sketched` leaves, and gives keys to at least the nearest `wanted`
   of those. The walk ends with that. */
static inline int pk_walk_sketches(pk_walk *walk, size_t sketched, size_t wanted) {
    const pk_tree *tree = walk->tree;
    int32_t *scores = (int32_t *)(walk->branches + tree->buckets);
    uint32_t *marks = (uint32_t *)scores + tree->buckets * PK_BUCKET,
             *numbers = marks + tree->buckets;
    int16_t point[PK_SKETCH];
    for (size_t i = 0; i < PK_SKETCH; i++) {
        const float value = walk->point[i] * PK_SKETCH_STEPS, most = PK_MOST_SKETCHED;
        point[i] = (int16_t)pk_bits((value > most    ? most
                                     : value < -most ? -most
                                                     : value) +
                                    PK_ROUNDER);
    }

    const size_t fewest = PK_LEAST_BRANCHES * PK_BRANCH_BUCKETS;
    const int all = tree->buckets <= fewest || sketched >= tree->leaves - tree->leaves / 4;
    size_t buckets = 0;
    pk_branch here;
    for (size_t branches = 0;
         walk->waiting && (branches < PK_LEAST_BRANCHES || buckets * PK_BUCKET < sketched);
         branches++) {
        if (pk_next_branch(walk, all ? tree->buckets : PK_BRANCH_BUCKETS, &here) != PK_OK)
            return PK_BAD_NODE;
        tree->kernels->score_sketches(tree->sketches + (size_t)here.low * PK_BUCKET * PK_SKETCH,
                                      here.high - here.low, point, scores + buckets * PK_BUCKET);
        for (uint32_t bucket = here.low; bucket < here.high; bucket++) numbers[buckets++] = bucket;
    }
    tree->kernels->mark_lowest(scores, buckets, wanted, INT32_MAX, marks);

    for (size_t at = 0; at < buckets; at++) {
        if (!marks[at]) continue;
        const size_t first = pk_first_leaf(tree, numbers[at]);
        const size_t size = pk_first_leaf(tree, numbers[at] + 1) - first;
        for (uint32_t left = marks[at] & UINT32_MAX >> (PK_BUCKET - size); left; left &= left - 1) {
            const size_t leaf = first + (size_t)__builtin_ctz(left);
            pk_fetch(tree->summaries + leaf * tree->width);
            pk_fetch(tree->summaries + leaf * tree->width + 32);
            walk->keys[walk->scored++] = leaf;
        }
    }
    tree->kernels->score(tree->summaries, tree->width, walk->point, walk->keys, walk->scored);
    walk->waiting = 0;
    return PK_OK;
}

/* `leaf`, if every search for the point would score it; else the nearest of those that it would.
   A search starts from the row itself, not from its rounded point, so this leaves a margin. */
static inline uint32_t pk_reachable_leaf(const pk_tree *tree, const pk_half *halves, uint32_t leaf,
                                         void *room) {
    float point[PK_MAX_HEAD / 2];
    tree->kernels->widen(halves, tree->width, point);
    pk_walk walk = pk_begin_walk(tree, point, room);
    const size_t enough = tree->sketches ? 1 : PK_LEAST_SCORED * 3 / 4;
    for (size_t seen = 0; seen < enough && walk.waiting;) {
        if (tree->sketches ? pk_walk_sketches(&walk, 0, PK_LEAST_RESCORED * 5 / 8)
                           : pk_walk_on(&walk, seen + 1))
            return 0;
        for (; seen < walk.scored; seen++)
            if (pk_number(walk.keys[seen]) == leaf) return leaf;
    }
    pk_select(walk.keys, walk.scored, 0);
    return pk_number(walk.keys[0]);
}

#endif
