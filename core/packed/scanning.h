/* The first step of a search: the tree picks leaves, and their coarse codes give estimates. */
#ifndef PK_SCANNING_H
#define PK_SCANNING_H

#include "shortlist.h"

/* For each leaf that is scanned: the sketches that are scored, and then the summaries; or, without
   sketches, the summaries. */
#define SKETCHED 64
#define RESCORED 3
#define SPREAD 16

/* In leaves. */
#define TOUCHED_AHEAD (2 * PK_TOGETHER)
#define SCANNED_AHEAD 2

/* Scans up to PK_MOST_ESTIMATES slots of a leaf. */
static void scan_slots(pk_search *s, const pk_scan_query *query, size_t leaf, size_t first,
                       size_t count, pk_range *ahead) {
    const pk_index *index = s->index;
    if (s->estimates->count + count > PK_MOST_ESTIMATES) {
        sift(s);
        if (s->bound == INT32_MAX) trim(s);
    }
    index->tree.kernels->scan(&index->code, query, pk_coarse_at(index, leaf, first),
                              (uint32_t)first, count, ahead, s->estimates);
    s->examined += count;
}

/* The same for those of 64 slots that have a bit in `wanted`, which is not zero. */
static void scan_wanted(pk_search *s, const pk_scan_query *query, size_t leaf, size_t first,
                        uint64_t wanted, pk_range *ahead) {
    pk_estimates *out = s->estimates;
    const size_t skipped = (size_t)__builtin_ctzll(wanted);
    const size_t count = 64 - (size_t)__builtin_clzll(wanted >>= skipped);
    scan_slots(s, query, leaf, first + skipped, count, ahead);
    const size_t start = out->count - count;
    size_t kept = start;
    for (; wanted; wanted &= wanted - 1, kept++) {
        const size_t at = start + (size_t)__builtin_ctzll(wanted);
        out->scores[kept] = out->scores[at], out->slots[kept] = out->slots[at];
    }
    s->examined -= out->count - kept, out->count = kept;
}

static int scan_leaf(pk_search *s, const pk_scan_query *query, size_t leaf, pk_range ahead) {
    const pk_index *index = s->index;
    const uint64_t *mask = s->plan.mask;
    const size_t end = index->starts[leaf + 1], step = mask ? 64 : PK_MOST_ESTIMATES;
    for (size_t first = index->starts[leaf]; first < end; first += step) {
        const size_t count = pk_lesser(end - first, step);
        uint64_t wanted = 0;
        for (size_t i = 0; mask && i < count; i++) {
            if (index->positions[first + i] >= index->rows) return PK_BAD_ROW;
            wanted |= (uint64_t)rsr_allows(mask, index->positions[first + i]) << i;
        }
        if (!mask) scan_slots(s, query, leaf, first, count, &ahead);
        else if (wanted) scan_wanted(s, query, leaf, first, wanted, &ahead);
    }
    if (!mask) pk_prefetch_early(ahead);
    return PK_OK;
}

/* Rounds the query for each of the first PK_TOGETHER leaves. */
static void round_queries(const pk_search *s, const pk_key *leaves, size_t count,
                          pk_scan_query *out) {
    pk_centre centres[PK_TOGETHER];
    count = pk_lesser(count, PK_TOGETHER);
    for (size_t i = 0; i < count; i++) centres[i] = pk_centre_of(s->index, pk_number(leaves[i]));
    s->index->tree.kernels->round_queries(&s->index->code, s->rotated, centres, count, out);
}

/* Drops the scores, so that sorting gives the order of the file. */
static void sort_by_number(pk_key *keys, size_t count) {
    for (size_t i = 0; i < count; i++) keys[i] = pk_number(keys[i]);
    pk_sort(keys, count);
}

/* Touching a leaf's ends gets its pages looked up, which goes fastest for many at once. */
static void touch_leaves(const pk_index *index, const pk_key *leaves, size_t first, size_t last) {
    for (size_t i = first; i < last; i++) {
        const pk_range range = pk_leaf_range(index, pk_number(leaves[i]));
        for (size_t at = 0; at < 3 * 64; at += 64) pk_fetch_early(range.start + at);
        pk_fetch_early(range.end - 1);
    }
}

static int scan_leaves(pk_search *s, pk_key *leaves, size_t count) {
    const pk_index *index = s->index;
    for (size_t i = 0; i < count; i++)
        if (!pk_leaf_is_sound(index, pk_number(leaves[i]))) return PK_BAD_LEAF;
    if (s->cold) {
        pk_range pending = {0};
        sort_by_number(leaves, count);
        for (size_t i = 0; i < count; i++) pk_request(&pending, pk_leaf_range(index, leaves[i]));
        pk_flush(&pending);
    }
    pk_scan_query queries[PK_TOGETHER];
    touch_leaves(index, leaves, 0, pk_lesser(TOUCHED_AHEAD, count));
    for (size_t i = 0; i < SCANNED_AHEAD && i < count; i++)
        pk_prefetch_early(pk_leaf_range(index, pk_number(leaves[i])));
    for (size_t i = 0; i < count; i++) {
        const size_t soon = i + PK_TOGETHER;
        if (i % PK_TOGETHER == 0) round_queries(s, leaves + i, count - i, queries);
        if (soon % TOUCHED_AHEAD == 0)
            touch_leaves(index, leaves, soon, pk_lesser(soon + TOUCHED_AHEAD, count));
        pk_range ahead = {0};
        if (i + SCANNED_AHEAD < count)
            ahead = pk_leaf_range(index, pk_number(leaves[i + SCANNED_AHEAD]));
        const int status = scan_leaf(s, queries + i % PK_TOGETHER, pk_number(leaves[i]), ahead);
        if (status != PK_OK) return status;
    }
    return PK_OK;
}

/* How many leaves hold so many eligible rows, on average. */
static size_t leaves_for(const pk_search *s, size_t rows) {
    return (size_t)((uint64_t)rows * s->index->tree.leaves / s->plan.eligible) + 1;
}

/* Scans about `usual` of the leaves that have keys, or as many as this query seems to need. */
static int scan_first_leaves(pk_search *s, const pk_walk *walk, size_t *usual) {
    const pk_index *index = s->index;
    if (!s->plan.mask && *usual > PK_REFERENCE_RANK && index->growth > 0)
        *usual = pk_choose_leaves(&index->tree, walk->keys, walk->scored, *usual, index->growth);
    else
        pk_select(walk->keys, walk->scored, *usual);
    return scan_leaves(s, walk->keys, *usual);
}

/* One round, through the sketches. It scans nothing if they do not serve. */
static int scan_sketched_leaves(pk_search *s, const float *point) {
    const pk_tree *tree = &s->index->tree;
    size_t usual = leaves_for(s, s->plan.effort);
    const size_t wanted = pk_greater(RESCORED * usual, PK_LEAST_RESCORED);
    if (!tree->sketches || s->plan.mask || 2 * wanted > tree->leaves) return PK_OK;
    pk_walk walk = pk_begin_walk(tree, point, s->walk_room);
    const int status = pk_walk_sketches(&walk, SKETCHED * usual, wanted);
    return status == PK_OK && walk.scored >= usual ? scan_first_leaves(s, &walk, &usual) : status;
}

/* Scans the leaves that hold `effort` eligible rows on average. If a mask has left fewer in them,
   it goes on outwards. */
static int scan_nearest_leaves(pk_search *s) {
    const rsr_plan *plan = &s->plan;
    const pk_tree *tree = &s->index->tree;
    float point[PK_MAX_HEAD / 2] __attribute__((aligned(64)));
    for (size_t i = 0; i < tree->width; i++) { /* cut off as the build cuts off a row */
        const float value = s->rotated[i] / s->index->unit, most = PK_LARGEST_HALF;
        point[i] = value > most ? most : value < -most ? -most : value;
    }
    const size_t enough = plan->mask ? plan->effort : s->shortlist;
    int status = scan_sketched_leaves(s, point);
    if (s->examined >= enough) return status;
    clear_shortlist(s);
    pk_walk walk = pk_begin_walk(tree, point, s->walk_room);
    for (size_t done = 0, batch; status == PK_OK && s->examined < enough && done < tree->leaves;
         done += batch) {
        batch = pk_greater(leaves_for(s, plan->effort - s->examined), done / 4);
        batch = pk_lesser(batch, tree->leaves - done);
        status = pk_walk_on(&walk, pk_greater(SPREAD * (done + batch), PK_LEAST_SCORED));
        if (status != PK_OK) break;
        if (done) pk_select(walk.keys + done, walk.scored - done, batch);
        status =
            done ? scan_leaves(s, walk.keys + done, batch) : scan_first_leaves(s, &walk, &batch);
    }
    return status;
}

/* Scans every row of the plan's list, in a time that does not depend on the other rows. */
static int scan_listed(pk_search *s) {
    const pk_index *index = s->index;
    const uint32_t *slots = s->plan.listed;
    const size_t count = s->plan.eligible;
    pk_key keys[RSR_BATCH], leaves[RSR_BATCH]; /* a leaf above each slot; each of those once */
    pk_scan_query queries[PK_TOGETHER];
    size_t leaf = 0;
    for (size_t done = 0, size; done < count; done += size) {
        pk_range pending = {0};
        size_t leaf_count = 0;
        size = pk_lesser(count - done, RSR_BATCH);
        for (size_t i = 0; i < size; i++) {
            const size_t slot = slots[done + i];
            const int within = i && pk_leaf_holds(index, leaf, slot);
            if (!within && !pk_leaf_holds(index, leaf = pk_leaf_of(index, slot), slot))
                return PK_BAD_LEAF;
            keys[i] = (pk_key)leaf << 32 | slot;
            pk_fetch(pk_coarse_at(index, leaf, slot));
            if (within) continue;
            leaves[leaf_count++] = leaf;
            const pk_centre centre = pk_centre_of(index, leaf);
            for (size_t at = 0; at < index->tree.width; at += 32)
                pk_fetch(centre.first + at), pk_fetch(centre.second + at);
            if (s->cold) pk_request(&pending, pk_leaf_range(index, leaf));
        }
        pk_flush(&pending);
        for (size_t at = 0, i = 0; at < leaf_count; at++) {
            if (at % PK_TOGETHER == 0) round_queries(s, leaves + at, leaf_count - at, queries);
            while (i < size && keys[i] >> 32 == leaves[at]) {
                const pk_key first = keys[i];
                uint64_t wanted = 0;
                for (; i < size && keys[i] - first < 64; i++)
                    wanted |= (uint64_t)1 << (keys[i] - first);
                scan_wanted(s, queries + at % PK_TOGETHER, leaves[at], pk_number(first), wanted,
                            &pending);
            }
        }
    }
    return PK_OK;
}

#endif
