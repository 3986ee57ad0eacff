/* A search: the tree picks leaves, coarse codes make a shortlist, and fine codes or originals rank it. */
#ifndef PK_SEARCH_H
#define PK_SEARCH_H

#include "nearest.h"
#include "_paging.h"
#include "_tree.h"

#define PK_CENTRE_SLOTS 4 /* coarse records that the second half of a centre's head takes */
#define PK_OVERREAD 8     /* blank coarse records after the last leaf */
#define PK_SPREAD 16      /* summaries scored for each leaf that is scanned */
#define PK_MOST_REQUESTED (4 << 20)

/* Leaf l has the positions starts[l] to starts[l + 1]. Its centre comes before its records. */
typedef struct {
    pk_basis basis;
    pk_code code;
    pk_tree tree;
    size_t rows;
    float unit; /* of the halves in which the centres' heads are stored */
    float growth; /* see pk_choose_leaves; 0 if it is not known */
    const uint32_t *starts, *numbers;
    const uint8_t *coarse, *fine; /* fine is NULL if there are originals */
    rsr_matrix originals;
    rsr_distance_fn distance;
} pk_index;

typedef struct {
    size_t effort, shortlist, eligible;
    const uint8_t *mask; /* by row number, or NULL */
    int cold;            /* whether to ask for pages ahead of their use */
} pk_plan;

typedef struct {
    const pk_index *index;
    const pk_plan *plan;
    const float *query; /* rotated */
    float *relative, *decoded;
    pk_key *listed; /* the shortlist, by position; it has room for twice its final length */
    size_t count, examined;
    float bound;
} pk_search;

static inline const uint8_t *pk_coarse_at(const pk_index *index, size_t leaf, size_t position) {
    return index->coarse + (position + PK_CENTRE_SLOTS * (leaf + 1)) * index->code.coarse_size;
}

static inline const uint8_t *pk_fine_at(const pk_index *index, size_t leaf, size_t position) {
    return index->fine + (position + leaf + 1) * index->code.fine_size;
}

static inline int pk_leaf_is_sound(const pk_index *index, size_t leaf) {
    return index->starts[leaf] < index->starts[leaf + 1] && index->starts[leaf + 1] <= index->rows;
}

static inline size_t pk_leaf_of(const pk_index *index, size_t position) {
    size_t leaf = 0;
    for (size_t left = index->tree.leaves; left > 1; left -= left / 2)
        leaf += index->starts[leaf + left / 2] <= position ? left / 2 : 0;
    return leaf;
}

static inline pk_range pk_leaf_range(const pk_index *index, size_t leaf) {
    const uint8_t *first = pk_coarse_at(index, leaf, index->starts[leaf]);
    return (pk_range){first - PK_CENTRE_SLOTS * index->code.coarse_size,
                      pk_coarse_at(index, leaf, index->starts[leaf + 1])};
}

static inline void pk_recentre_head(const pk_index *index, size_t leaf, const float *query,
                                    float *out) {
    const size_t half = index->tree.width;
    const pk_half *second = (const pk_half *)pk_leaf_range(index, leaf).start;
    index->tree.kernels->recentre(query, index->tree.summaries + leaf * half, index->unit, half, out);
    index->tree.kernels->recentre(query + half, second, index->unit, half, out + half);
}

/* out = query - the leaf's centre. */
static inline void pk_recentre(const pk_index *index, size_t leaf, const float *query, float *out) {
    const uint8_t *centre = pk_fine_at(index, leaf, index->starts[leaf]) - index->code.fine_size;
    pk_recentre_head(index, leaf, query, out);
    index->tree.kernels->decode(&index->code, NULL, centre, out);
    index->tree.kernels->subtract_from(query + index->code.head, out + index->code.head,
                                       index->code.width - index->code.head);
}

static inline void pk_trim(pk_search *s) {
    if (s->count <= s->plan->shortlist) return;
    pk_select(s->listed, s->count, s->plan->shortlist);
    s->count = s->plan->shortlist;
    s->bound = pk_score(s->listed[s->count]);
}

static inline int pk_scan_leaf(pk_search *s, size_t leaf, pk_range ahead) {
    const pk_index *index = s->index;
    const pk_kernels *kernels = index->tree.kernels;
    const uint8_t *mask = s->plan->mask;
    const size_t end = index->starts[leaf + 1];
    pk_scan_query query;
    int centred = 0;
    for (size_t first = index->starts[leaf]; first < end; first += 64) {
        const size_t count = end - first < 64 ? end - first : 64;
        uint64_t wanted = mask ? 0 : ~(uint64_t)0;
        for (size_t i = 0; mask && i < count; i++) {
            if (index->numbers[first + i] >= index->rows) return PK_BAD_ROW;
            wanted |= (uint64_t)(mask[index->numbers[first + i]] != 0) << i;
        }
        if (!wanted) continue;
        s->examined += mask ? (size_t)__builtin_popcountll(wanted) : count;
        if (!centred++) {
            pk_recentre_head(index, leaf, s->query, s->relative);
            kernels->round_query(&index->code, s->relative, &query);
        }
        float estimates[64];
        wanted &= kernels->scan(&index->code, &query, pk_coarse_at(index, leaf, first), count,
                                s->bound, &ahead, estimates);
        for (; wanted; wanted &= wanted - 1) {
            const size_t i = (size_t)__builtin_ctzll(wanted);
            s->listed[s->count++] = pk_key_of(estimates[i], (uint32_t)(first + i));
            if (s->count == 2 * s->plan->shortlist) pk_trim(s);
        }
    }
    return PK_OK;
}

/* Drops the scores, so that sorting gives the order of the file. */
static inline void pk_sort_by_number(pk_key *keys, size_t count) {
    for (size_t i = 0; i < count; i++) keys[i] = pk_number(keys[i]);
    pk_sort(keys, count);
}

static inline int pk_scan_leaves(pk_search *s, pk_key *leaves, size_t count) {
    const pk_index *index = s->index;
    for (size_t i = 0; i < count; i++)
        if (!pk_leaf_is_sound(index, pk_number(leaves[i]))) return PK_BAD_LEAF;
    if (s->plan->cold) {
        pk_range pending = {0};
        pk_sort_by_number(leaves, count);
        for (size_t i = 0; i < count; i++) pk_request(&pending, pk_leaf_range(index, leaves[i]));
        pk_flush(&pending);
    } else {
        pk_select(leaves, count, count / 8); /* the nearest first, to tighten the bound early */
    }
    for (size_t i = 0; i < count; i++) {
        /* Touching a leaf early gets its page looked up; the scan before it fetches the rest. */
        if (i + 3 < count && !s->plan->mask) {
            const pk_range later = pk_leaf_range(index, pk_number(leaves[i + 3]));
            pk_prefetch((pk_range){later.start, later.start + 2 * index->code.head});
            __builtin_prefetch(later.end - 1);
        }
        const pk_range next = pk_leaf_range(index, pk_number(leaves[i + 1 < count ? i + 1 : i]));
        const int status = pk_scan_leaf(s, pk_number(leaves[i]), next);
        if (status != PK_OK) return status;
    }
    return PK_OK;
}

/* Scans the leaves that hold `effort` eligible rows on average. If a mask has left fewer in them,
   it goes on outwards. */
static inline int pk_make_shortlist(pk_search *s, void *room) {
    const pk_plan *plan = s->plan;
    const pk_tree *tree = &s->index->tree;
    float point[PK_MAX_HEAD / 2];
    for (size_t i = 0; i < tree->width; i++) {
        const float value = s->query[i] / s->index->unit;
        point[i] = value > 1e15f ? 1e15f : value < -1e15f ? -1e15f : value;
    }
    pk_walk walk = pk_begin_walk(tree, point, room);
    const size_t enough = plan->mask ? plan->effort : plan->shortlist;
    int status = PK_OK;
    for (size_t done = 0, batch; status == PK_OK && s->examined < enough && done < tree->leaves;
         done += batch) {
        batch = (plan->effort - s->examined) * tree->leaves / plan->eligible + 1;
        batch = batch > done / 4 ? batch : done / 4;
        batch = batch < tree->leaves - done ? batch : tree->leaves - done;
        const size_t wanted = PK_SPREAD * (done + batch);
        status = pk_walk_on(&walk, wanted > PK_LEAST_SCORED ? wanted : PK_LEAST_SCORED);
        if (status != PK_OK) break;
        if (!done && !plan->mask && batch > PK_REFERENCE_RANK && s->index->growth > 0)
            batch = pk_choose_leaves(walk.keys, walk.scored, batch, tree->leaves, s->index->growth);
        else
            pk_select(walk.keys + done, walk.scored - done, batch);
        status = pk_scan_leaves(s, walk.keys + done, batch);
    }
    pk_trim(s);
    pk_sort_by_number(s->listed, s->count);
    return status;
}

static inline void pk_fetch_fine(const pk_search *s, size_t from, size_t to, pk_range *pending) {
    const pk_index *index = s->index;
    for (size_t i = from; i < to && i < s->count; i++) {
        const size_t leaf = s->listed[i] >> 32, size = index->code.fine_size;
        const uint8_t *first = pk_fine_at(index, leaf, index->starts[leaf]);
        const uint8_t *record = pk_fine_at(index, leaf, pk_number(s->listed[i]));
        const pk_range parts[2] = {{first - size, first}, {record, record + size}};
        for (int part = i && s->listed[i - 1] >> 32 == leaf; part < 2; part++)
            if (pending) pk_request(pending, parts[part]);
            else pk_prefetch(parts[part]);
    }
}

/* Offers positions. */
static inline int pk_rank_by_codes(pk_search *s, rsr_nearest *nearest) {
    const pk_index *index = s->index;
    const size_t ahead = 4;
    for (size_t i = 0; i < s->count; i++) {
        const size_t leaf = pk_leaf_of(index, s->listed[i]);
        if (!pk_leaf_is_sound(index, leaf)) return PK_BAD_LEAF;
        s->listed[i] |= (pk_key)leaf << 32;
    }
    if (s->plan->cold) {
        pk_range pending = {0};
        pk_fetch_fine(s, 0, s->count, &pending);
        pk_flush(&pending);
    }
    pk_fetch_fine(s, 0, ahead, NULL);
    for (size_t i = 0; i < s->count; i++) {
        const size_t leaf = s->listed[i] >> 32, position = pk_number(s->listed[i]);
        const uint8_t *fine = pk_fine_at(index, leaf, position);
        pk_fetch_fine(s, i + ahead, i + ahead + 1, NULL);
        if (!i || s->listed[i - 1] >> 32 != leaf) pk_recentre(index, leaf, s->query, s->relative);
        index->tree.kernels->decode(&index->code, pk_coarse_at(index, leaf, position), fine,
                                    s->decoded);
        const float apart = index->tree.kernels->apart(s->relative, s->decoded, index->code.width);
        if (rsr_offer(nearest, pk_corrected(apart, fine), (int64_t)position))
            __builtin_prefetch(index->numbers + position);
    }
    return PK_OK;
}

/* Offers row numbers. */
static inline int pk_rank_by_originals(pk_search *s, const float *query, rsr_nearest *nearest) {
    const pk_index *index = s->index;
    uint32_t batch[RSR_BATCH];
    for (size_t done = 0, size; done < s->count; done += size) {
        size = s->count - done < RSR_BATCH ? s->count - done : RSR_BATCH;
        for (size_t i = 0; i < size; i++)
            if ((batch[i] = index->numbers[s->listed[done + i]]) >= index->rows) return PK_BAD_ROW;
        if (s->plan->cold) rsr_request(&index->originals, batch, size);
        rsr_rank(nearest, index->distance, query, &index->originals, batch, size, 0);
    }
    return PK_OK;
}

static inline int pk_number_hits(const pk_index *index, int cold, int64_t *rows, size_t count) {
    pk_range pending = {0};
    for (size_t i = 0; cold && i < count; i++) {
        const uint8_t *number = (const uint8_t *)(index->numbers + rows[i]);
        pk_request(&pending, (pk_range){number, number + sizeof(uint32_t)});
    }
    pk_flush(&pending);
    for (size_t i = 0; i < count; i++)
        if ((rows[i] = index->numbers[rows[i]]) >= (int64_t)index->rows) return PK_BAD_ROW;
    return PK_OK;
}

/* Every search reads the basis, and anchors from all over the summaries. */
static inline void pk_request_tables(const pk_index *index) {
    const pk_basis *basis = &index->basis;
    const pk_tree *tree = &index->tree;
    const size_t summaries = tree->leaves * tree->width * sizeof(pk_half);
    const struct {
        const void *start;
        size_t size;
    } tables[] = {
        {basis->normals, pk_normal_at(basis, basis->reflections)},
        {tree->summaries, summaries <= PK_MOST_REQUESTED ? summaries : 0},
        {index->starts, tree->leaves * sizeof(uint32_t)},
    };
    for (size_t i = 0; i < sizeof tables / sizeof *tables; i++) {
        const uint8_t *start = tables[i].start;
        pk_flush(&(pk_range){start, start + tables[i].size});
    }
}

static inline size_t pk_search_bytes(const pk_index *index, const pk_plan *plan, size_t k) {
    return 64 + 3 * index->code.width * sizeof(float) + 2 * plan->shortlist * sizeof(pk_key) +
           k * sizeof(rsr_hit) + pk_walk_bytes(&index->tree);
}

/* Needs k <= shortlist <= effort <= eligible. `rotated` spares rotating the query, or is NULL. */
static inline int pk_find(const pk_index *index, const pk_plan *plan, const float *query,
                          const float *rotated, size_t k, void *room, int64_t *rows,
                          float *distances) {
    const size_t width = index->code.width;
    float *floats = (float *)(((uintptr_t)room + 63) & ~(uintptr_t)63);
    pk_key *listed = (pk_key *)(floats + 3 * width);
    rsr_nearest nearest = {.hits = (rsr_hit *)(listed + 2 * plan->shortlist), .k = k};
    if (!rotated)
        index->tree.kernels->rotate(&index->basis, query, 1, index->fine ? width : index->code.head,
                                    floats, NULL);
    /* Nothing is beyond a bound of NaN, so the first rows are listed whatever their scores. */
    pk_search s = {index, plan, rotated ? rotated : floats, floats + width, floats + 2 * width,
                   listed, 0, 0, NAN};
    int status = pk_make_shortlist(&s, nearest.hits + k);
    if (status == PK_OK && s.count < k) status = PK_BAD_LEAF;
    if (status == PK_OK)
        status = index->fine ? pk_rank_by_codes(&s, &nearest) : pk_rank_by_originals(&s, query, &nearest);
    if (status != PK_OK) return status;
    if (!rsr_drain(&nearest, 1, rows, distances)) return PK_BAD_CODE;
    return index->fine ? pk_number_hits(index, plan->cold, rows, k) : PK_OK;
}

/* The rotated row at a position. `spare` has the same width as `out`. */
static inline int pk_restore(const pk_index *index, size_t position, float *out, float *spare) {
    const size_t leaf = pk_leaf_of(index, position);
    if (!pk_leaf_is_sound(index, leaf)) return PK_BAD_LEAF;
    memset(out, 0, index->code.width * sizeof(float));
    pk_recentre(index, leaf, out, spare);
    index->tree.kernels->decode(&index->code, pk_coarse_at(index, leaf, position),
                                pk_fine_at(index, leaf, position), out);
    for (size_t i = 0; i < index->code.width; i++) out[i] -= spare[i];
    return PK_OK;
}

#endif
