/* The first step of a search: the tree picks leaves, and their coarse codes make a shortlist. It
   lists the candidates of one leaf together, each as its estimate above its slot. */
#ifndef PK_SCANNING_H
#define PK_SCANNING_H

#include "progress.h"

/* For each leaf that is scanned: the sketches that are scored, and then the summaries; or, without
   sketches, the summaries. */
#define SKETCHED 64
#define RESCORED 3
#define SPREAD 16

#define TOUCHED_AHEAD 16 /* leaves */

/* Keeps the nearest candidates in their order: a shortlist of them, or up to `most`. */
static void trim(pk_search *s, size_t most) {
    if (s->count <= most) return;
    const pk_key cut =
        s->index->tree.kernels->cut_keys(s->candidates, s->count, s->shortlist, most);
    s->count = pk_move_below(s->candidates, s->count, cut);
    s->bound = pk_score(cut);
}

static void scan_slots(pk_search *s, const pk_scan_query *query, size_t leaf, size_t first,
                       uint64_t wanted, pk_range *ahead) {
    const pk_index *index = s->index;
    float estimates[64 + 16];
    wanted = index->tree.kernels->scan(&index->code, query, pk_coarse_at(index, leaf, first),
                                       wanted, s->bound, ahead, estimates);
    size_t count = s->count;
    for (; wanted; wanted &= wanted - 1) {
        const size_t i = (size_t)__builtin_ctzll(wanted);
        s->candidates[count++] = pk_key_of(estimates[i], (uint32_t)(first + i));
    }
    if ((s->count = count) >= 2 * s->shortlist) trim(s, s->shortlist + s->shortlist / 8);
}

static int scan_leaf(pk_search *s, size_t leaf, pk_range ahead) {
    const pk_index *index = s->index;
    const uint64_t *mask = s->plan.mask;
    const size_t end = index->starts[leaf + 1], before = s->examined;
    pk_scan_query query;
    for (size_t first = index->starts[leaf]; first < end; first += 64) {
        const size_t count = pk_lesser(end - first, 64);
        uint64_t wanted = mask ? 0 : UINT64_MAX >> (64 - count);
        for (size_t i = 0; mask && i < count; i++) {
            if (index->positions[first + i] >= index->rows) return PK_BAD_ROW;
            wanted |= (uint64_t)rsr_allows(mask, index->positions[first + i]) << i;
        }
        if (!wanted) continue;
        if (s->examined == before)
            index->tree.kernels->round_query(&index->code, s->rotated, pk_centre_of(index, leaf),
                                             &query);
        s->examined += mask ? rsr_count_bits(wanted) : count;
        scan_slots(s, &query, leaf, first, wanted, &ahead);
    }
    return PK_OK;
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
        for (size_t at = 0; at < 3 * 64; at += 64) pk_fetch(range.start + at);
        pk_fetch(range.end - 1);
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
    for (size_t i = 0, touched = 0; i < count; i++) {
        if (i + 2 >= touched && !s->plan.mask) {
            touch_leaves(index, leaves, touched, pk_lesser(touched + TOUCHED_AHEAD, count));
            touched += TOUCHED_AHEAD;
        }
        const pk_range next = pk_leaf_range(index, pk_number(leaves[pk_lesser(i + 1, count - 1)]));
        const int status = scan_leaf(s, pk_number(leaves[i]), next);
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
    s->count = s->examined = 0, s->bound = NAN;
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
    pk_key keys[RSR_BATCH]; /* a leaf above each slot */
    pk_scan_query query;
    size_t leaf = 0, rounded = SIZE_MAX;
    for (size_t done = 0, size; done < count; done += size) {
        pk_range pending = {0};
        size = pk_lesser(count - done, RSR_BATCH);
        for (size_t i = 0; i < size; i++) {
            const size_t slot = slots[done + i];
            const int within = i && pk_leaf_holds(index, leaf, slot);
            if (!within && !pk_leaf_holds(index, leaf = pk_leaf_of(index, slot), slot))
                return PK_BAD_LEAF;
            keys[i] = (pk_key)leaf << 32 | slot;
            pk_fetch(pk_coarse_at(index, leaf, slot));
            if (within) continue;
            const pk_centre centre = pk_centre_of(index, leaf);
            for (size_t at = 0; at < index->tree.width; at += 32)
                pk_fetch(centre.first + at), pk_fetch(centre.second + at);
            if (s->cold) pk_request(&pending, pk_leaf_range(index, leaf));
        }
        pk_flush(&pending);
        for (size_t i = 0; i < size;) {
            const pk_key first = keys[i];
            uint64_t wanted = 0;
            for (; i < size && keys[i] - first < 64; i++)
                wanted |= (uint64_t)1 << (keys[i] - first);
            if (rounded != first >> 32)
                index->tree.kernels->round_query(
                    &index->code, s->rotated, pk_centre_of(index, rounded = first >> 32), &query);
            scan_slots(s, &query, rounded, pk_number(first), wanted, &pending);
        }
    }
    return PK_OK;
}

#endif
