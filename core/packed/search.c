/* A search: the tree picks leaves, coarse codes make a shortlist, and fine codes or originals rank
   it. */
#include "packed.h"

#define SPREAD 16 /* summaries scored for each leaf that is scanned */
#define MOST_REQUESTED (4 << 20)
#define COLD_SEARCHES 3 /* that go on asking for their pages after the last read from the disk */
#define CURVE_K 10

/* Under a mask. */
#define WIDENING 4
#define LISTED_EFFORTS 8 /* listed rows are all scanned, if they are at most so many efforts */
#define WIDEST_SHORTLIST 4096

typedef struct {
    const pk_index *index;
    rsr_plan plan;
    size_t shortlist;
    int cold; /* whether to ask for pages ahead of their use */
    const float *query, *rotated;
    float *relative;
    rsr_nearest nearest;
    void *walk_room;
    pk_key *candidates; /* by slot; there is room for twice the shortlist, and 64 more */
    size_t count, examined;
    float bound;
} search;

static size_t lesser(size_t a, size_t b) { return a < b ? a : b; }
static size_t greater(size_t a, size_t b) { return a > b ? a : b; }

/* The shortlist */

static void trim(search *s) {
    if (s->count <= s->shortlist) return;
    pk_select(s->candidates, s->count, s->shortlist);
    s->count = s->shortlist;
    s->bound = pk_score(s->candidates[s->count]);
}

static void scan_slots(search *s, const pk_scan_query *query, size_t leaf, size_t first,
                       uint64_t wanted, pk_range *ahead) {
    const pk_index *index = s->index;
    float estimates[64 + 8];
    wanted = index->tree.kernels->scan(&index->code, query, pk_coarse_at(index, leaf, first), wanted,
                                       s->bound, ahead, estimates);
    for (; wanted; wanted &= wanted - 1) {
        const size_t i = (size_t)__builtin_ctzll(wanted);
        s->candidates[s->count++] = pk_key_of(estimates[i], (uint32_t)(first + i));
    }
    if (s->count >= 2 * s->shortlist) trim(s);
}

static int scan_leaf(search *s, size_t leaf, pk_range ahead) {
    const pk_index *index = s->index;
    const uint64_t *mask = s->plan.mask;
    const size_t end = index->starts[leaf + 1], before = s->examined;
    pk_scan_query query;
    for (size_t first = index->starts[leaf]; first < end; first += 64) {
        const size_t count = lesser(end - first, 64);
        uint64_t wanted = mask ? 0 : UINT64_MAX >> (64 - count);
        for (size_t i = 0; mask && i < count; i++) {
            if (index->positions[first + i] >= index->rows) return PK_BAD_ROW;
            wanted |= (uint64_t)rsr_allows(mask, index->positions[first + i]) << i;
        }
        if (!wanted) continue;
        if (s->examined == before)
            index->tree.kernels->round_query(&index->code, s->rotated, pk_centre_of(index, leaf), &query);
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

static int scan_leaves(search *s, pk_key *leaves, size_t count) {
    const pk_index *index = s->index;
    for (size_t i = 0; i < count; i++)
        if (!pk_leaf_is_sound(index, pk_number(leaves[i]))) return PK_BAD_LEAF;
    if (s->cold) {
        pk_range pending = {0};
        sort_by_number(leaves, count);
        for (size_t i = 0; i < count; i++) pk_request(&pending, pk_leaf_range(index, leaves[i]));
        pk_flush(&pending);
    } else {
        pk_select(leaves, count, count / 8); /* the nearest first, to tighten the bound early */
    }
    for (size_t i = 0; i < count; i++) {
        /* Touching a leaf early gets its page looked up; the scan before it fetches the rest. */
        if (i + 3 < count && !s->plan.mask) {
            const pk_range later = pk_leaf_range(index, pk_number(leaves[i + 3]));
            pk_prefetch((pk_range){later.start, later.start + 2 * index->code.head});
            __builtin_prefetch(later.end - 1);
        }
        const pk_range next = pk_leaf_range(index, pk_number(leaves[i + 1 < count ? i + 1 : i]));
        const int status = scan_leaf(s, pk_number(leaves[i]), next);
        if (status != PK_OK) return status;
    }
    return PK_OK;
}

/* Scans the leaves that hold `effort` eligible rows on average. If a mask has left fewer in them,
   it goes on outwards. */
static int scan_nearest_leaves(search *s) {
    const rsr_plan *plan = &s->plan;
    const pk_tree *tree = &s->index->tree;
    float point[PK_MAX_HEAD / 2] __attribute__((aligned(64)));
    for (size_t i = 0; i < tree->width; i++) {
        const float value = s->rotated[i] / s->index->unit;
        point[i] = value > 1e15f ? 1e15f : value < -1e15f ? -1e15f : value;
    }
    pk_walk walk = pk_begin_walk(tree, point, s->walk_room);
    const size_t enough = plan->mask ? plan->effort : s->shortlist;
    int status = PK_OK;
    for (size_t done = 0, batch; status == PK_OK && s->examined < enough && done < tree->leaves;
         done += batch) {
        batch = (size_t)((uint64_t)(plan->effort - s->examined) * tree->leaves / plan->eligible) + 1;
        batch = lesser(greater(batch, done / 4), tree->leaves - done);
        status = pk_walk_on(&walk, greater(SPREAD * (done + batch), PK_LEAST_SCORED));
        if (status != PK_OK) break;
        if (!done && !plan->mask && batch > PK_REFERENCE_RANK && s->index->growth > 0)
            batch = pk_choose_leaves(walk.keys, walk.scored, batch, tree->leaves, s->index->growth);
        else
            pk_select(walk.keys + done, walk.scored - done, batch);
        status = scan_leaves(s, walk.keys + done, batch);
    }
    return status;
}

/* Scans every row of the plan's list, in a time that does not depend on the other rows. */
static int scan_listed(search *s) {
    const pk_index *index = s->index;
    const uint32_t *slots = s->plan.listed;
    const size_t count = s->plan.eligible;
    pk_key keys[RSR_BATCH]; /* a leaf above each slot */
    pk_scan_query query;
    size_t leaf = 0, rounded = SIZE_MAX;
    for (size_t done = 0, size; done < count; done += size) {
        pk_range pending = {0};
        size = lesser(count - done, RSR_BATCH);
        for (size_t i = 0; i < size; i++) {
            const size_t slot = slots[done + i];
            const int within = i && pk_leaf_holds(index, leaf, slot);
            if (!within && !pk_leaf_holds(index, leaf = pk_leaf_of(index, slot), slot)) return PK_BAD_LEAF;
            keys[i] = (pk_key)leaf << 32 | slot;
            __builtin_prefetch(pk_coarse_at(index, leaf, slot));
            if (within) continue;
            const pk_centre centre = pk_centre_of(index, leaf);
            for (size_t at = 0; at < index->tree.width; at += 32)
                __builtin_prefetch(centre.first + at), __builtin_prefetch(centre.second + at);
            if (s->cold) pk_request(&pending, pk_leaf_range(index, leaf));
        }
        pk_flush(&pending);
        for (size_t i = 0; i < size;) {
            const pk_key first = keys[i];
            uint64_t wanted = 0;
            for (; i < size && keys[i] - first < 64; i++) wanted |= (uint64_t)1 << (keys[i] - first);
            if (rounded != first >> 32)
                index->tree.kernels->round_query(&index->code, s->rotated,
                                                 pk_centre_of(index, rounded = first >> 32), &query);
            scan_slots(s, &query, rounded, pk_number(first), wanted, &pending);
        }
    }
    return PK_OK;
}

/* Ranking. It takes the candidates in the order of the file. */

static void fetch_fine(const search *s, size_t from, size_t to, pk_range *pending) {
    const pk_index *index = s->index;
    for (size_t i = from; i < to && i < s->count; i++) {
        const size_t leaf = s->candidates[i] >> 32, size = index->code.fine_size;
        const uint8_t *first = pk_fine_at(index, leaf, index->starts[leaf]);
        const uint8_t *record = pk_fine_at(index, leaf, pk_number(s->candidates[i]));
        const pk_range parts[2] = {{first - size, first}, {record, record + size}};
        for (int part = i && s->candidates[i - 1] >> 32 == leaf; part < 2; part++)
            if (pending) pk_request(pending, parts[part]);
            else pk_prefetch(parts[part]);
    }
}

/* Offers slots. */
static int rank_by_codes(search *s) {
    const pk_index *index = s->index;
    const size_t ahead = 4;
    for (size_t i = 0; i < s->count; i++) {
        const size_t leaf = pk_leaf_of(index, s->candidates[i]);
        if (!pk_leaf_holds(index, leaf, s->candidates[i])) return PK_BAD_LEAF;
        s->candidates[i] |= (pk_key)leaf << 32;
    }
    if (s->cold) {
        pk_range pending = {0};
        fetch_fine(s, 0, s->count, &pending);
        pk_flush(&pending);
    }
    fetch_fine(s, 0, ahead, NULL);
    for (size_t i = 0; i < s->count; i++) {
        const size_t leaf = s->candidates[i] >> 32, slot = pk_number(s->candidates[i]);
        const uint8_t *coarse = pk_coarse_at(index, leaf, slot), *fine = pk_fine_at(index, leaf, slot);
        fetch_fine(s, i + ahead, i + ahead + 1, NULL);
        if (!i || s->candidates[i - 1] >> 32 != leaf) pk_add_centre(index, leaf, -1, s->rotated, s->relative);
        const float squared = index->tree.kernels->distance(&index->code, coarse, fine, s->relative);
        if (rsr_offer(&s->nearest, pk_corrected(squared, fine), (int64_t)slot))
            __builtin_prefetch(index->positions + slot);
    }
    return PK_OK;
}

/* Offers positions. */
static int rank_by_originals(search *s) {
    const pk_index *index = s->index;
    uint32_t batch[RSR_BATCH];
    for (size_t done = 0, size; done < s->count; done += size) {
        size = lesser(s->count - done, RSR_BATCH);
        for (size_t i = 0; i < size; i++)
            if ((batch[i] = index->positions[s->candidates[done + i]]) >= index->rows) return PK_BAD_ROW;
        if (s->cold) rsr_request(&index->originals, batch, size);
        rsr_rank(&s->nearest, index->distance, s->query, &index->originals, batch, size, 0);
    }
    return PK_OK;
}

static int rank_candidates(search *s) { return s->index->fine ? rank_by_codes(s) : rank_by_originals(s); }

static int rank_every_row(search *s) {
    const pk_index *index = s->index;
    const rsr_plan *plan = &s->plan;
    const size_t count = plan->listed ? plan->eligible : index->rows;
    int status = PK_OK;
    for (size_t at = 0; status == PK_OK && at < count; status = rank_candidates(s))
        for (s->count = 0; at < count && s->count < 64; at++) {
            const size_t slot = plan->listed ? plan->listed[at] : at;
            if (plan->mask && !plan->listed) {
                if (index->positions[slot] >= index->rows) return PK_BAD_ROW;
                if (!rsr_allows(plan->mask, index->positions[slot])) continue;
            }
            s->candidates[s->count++] = slot;
        }
    return status;
}

static int slots_to_positions(const search *s, int64_t *hits) {
    const pk_index *index = s->index;
    pk_range pending = {0};
    for (size_t i = 0; s->cold && i < s->plan.k; i++) {
        const uint8_t *position = (const uint8_t *)(index->positions + hits[i]);
        pk_request(&pending, (pk_range){position, position + sizeof(uint32_t)});
    }
    pk_flush(&pending);
    for (size_t i = 0; i < s->plan.k; i++)
        if ((hits[i] = index->positions[hits[i]]) >= (int64_t)index->rows) return PK_BAD_ROW;
    return PK_OK;
}

/* One pass at a setting. A shortlist of all eligible rows needs no scan. */
static int find(search *s, rsr_plan plan, size_t shortlist, int64_t *positions, float *distances) {
    s->plan = plan;
    s->shortlist = greater(shortlist, plan.k);
    s->plan.effort = lesser(greater(plan.effort, s->shortlist), plan.eligible);
    s->nearest = (rsr_nearest){.hits = s->nearest.hits, .k = plan.k};
    s->count = s->examined = 0;
    s->bound = NAN; /* nothing is beyond it, so the first rows are listed whatever their scores */
    int status;
    if (s->shortlist >= plan.eligible) {
        status = rank_every_row(s);
    } else {
        const int few = plan.listed && plan.eligible / LISTED_EFFORTS <= plan.effort;
        status = few ? scan_listed(s) : scan_nearest_leaves(s);
        trim(s);
        sort_by_number(s->candidates, s->count);
        if (status == PK_OK) status = rank_candidates(s);
    }
    if (status != PK_OK) return status;
    if (s->nearest.count < plan.k) return PK_BAD_LEAF;
    if (!rsr_drain(&s->nearest, 1, positions, distances)) return PK_BAD_CODE;
    return s->index->fine ? slots_to_positions(s, positions) : PK_OK;
}

/* Settings and scratch space */

size_t rsr_packed_shortlist(pk_setting balance, size_t effort, size_t k) {
    const double ratio = (double)effort / (double)balance.effort;
    const double scaled = (double)balance.shortlist * (ratio > 1 ? ratio : sqrt(ratio)) *
                          (k > CURVE_K ? sqrt((double)k / CURVE_K) : 1);
    return greater(scaled < RSR_MAX_ROWS ? (size_t)ceil(scaled) : RSR_MAX_ROWS, k + k / 2 + 4);
}

/* An effort of all rows ranks all of them. */
static size_t shortlist_of(const pk_index *index, const rsr_plan *plan) {
    if (plan->effort >= index->rows) return index->rows;
    return rsr_packed_shortlist(index->balance, plan->effort, plan->k);
}

/* A mask that refuses under a tenth of the rows is first tried on the hits of this search. */
static rsr_plan without_mask(const pk_index *index, const rsr_plan *plan) {
    return (rsr_plan){lesser(plan->k + plan->k / 4 + 3, index->rows), plan->effort + plan->effort / 4,
                      index->rows, NULL, NULL};
}

/* The most hits and the longest shortlist that any pass of a search has. */
typedef struct {
    size_t k, shortlist;
} limits;

static limits limits_of(const pk_index *index, const rsr_plan *plan) {
    const size_t shortlist = shortlist_of(index, plan);
    if (!plan->mask) return (limits){plan->k, shortlist < plan->eligible ? shortlist : 0};
    const size_t k = without_mask(index, plan).k;
    if (shortlist >= plan->eligible) return (limits){k, 0};
    return (limits){k, lesser(greater(WIDENING * shortlist, WIDEST_SHORTLIST), index->rows)};
}

static size_t room_for(const pk_index *index, limits most) {
    return 2 * index->code.width * sizeof(float) + (2 * most.shortlist + 64) * sizeof(pk_key) +
           most.k * (sizeof(rsr_hit) + sizeof(int64_t) + sizeof(float)) + sizeof(float) +
           pk_walk_bytes(&index->tree);
}

/* Divides the scratch space. `spare` gets room for k positions, followed by k distances. */
static search begin(const pk_index *index, limits most, const float *query, const float *rotated,
                    void *scratch, int64_t **spare) {
    const size_t width = index->code.width;
    float *floats = scratch;
    search s = {.index = index, .query = query, .rotated = rotated ? rotated : floats,
                .relative = floats + width};
    s.nearest.hits = (rsr_hit *)(floats + 2 * width);
    *spare = (int64_t *)(s.nearest.hits + most.k);
    s.candidates = (pk_key *)(*spare + most.k + (most.k + 1) / 2);
    s.walk_room = s.candidates + 2 * most.shortlist + 64;
    if (!rotated)
        pk_rotate(index->tree.kernels, &index->basis, query, 1, index->fine ? width : index->code.head,
                  floats, NULL);
    return s;
}

/* A mask can leave only rows that are far from the query. Many of those are nearly as far as each
   other, and neither the tree nor the coarse codes tell them apart as well as near ones. So the
   calibrated effort says little, and the search is widened until that hardly changes its hits. */
static int find_masked(search *s, rsr_plan plan, limits most, int64_t *spare, int64_t *positions,
                       float *distances) {
    const pk_index *index = s->index;
    float *former = (float *)(spare + most.k);
    size_t shortlist = shortlist_of(index, &plan);
    if (plan.eligible >= index->rows - index->rows / 10 && shortlist < plan.eligible) {
        const rsr_plan wider = without_mask(index, &plan);
        const int status = find(s, wider, lesser(rsr_packed_shortlist(index->balance, wider.effort, wider.k),
                                                 most.shortlist), spare, former);
        if (status != PK_OK) return status;
        size_t found = 0;
        for (size_t i = 0; i < wider.k && found < plan.k; i++)
            if (rsr_allows(plan.mask, (size_t)spare[i])) positions[found] = spare[i], distances[found++] = former[i];
        if (found == plan.k) return PK_OK;
    }
    if (shortlist >= plan.eligible / WIDENING) shortlist = plan.eligible; /* as a second pass would */
    for (int pass = 0;; pass++) {
        const int status = find(s, plan, shortlist, positions, distances);
        if (status != PK_OK || shortlist >= plan.eligible) return status;
        size_t unchanged = 0;
        for (size_t i = 0; pass && i < plan.k; i++) unchanged += former[i] <= distances[plan.k - 1];
        if (unchanged >= plan.k - plan.k / 10) return PK_OK;
        memcpy(former, distances, plan.k * sizeof *former);
        plan.effort = plan.effort < index->rows / WIDENING ? WIDENING * plan.effort : index->rows;
        shortlist = lesser(WIDENING * shortlist, most.shortlist);
    }
}

/* Every search reads the basis, and anchors from all over the summaries. */
static void request_tables(const pk_index *index) {
    const pk_basis *basis = &index->basis;
    const pk_tree *tree = &index->tree;
    const size_t summaries = tree->leaves * tree->width * sizeof(pk_half);
    const struct {
        const void *start;
        size_t size;
    } tables[] = {
        {basis->normals, pk_normal_at(basis, basis->reflections)},
        {basis->matrix, (index->fine ? basis->width : index->code.head) * basis->width},
        {tree->summaries, summaries <= MOST_REQUESTED ? summaries : 0},
        {index->starts, tree->leaves * sizeof(uint32_t)},
    };
    for (size_t i = 0; i < sizeof tables / sizeof *tables; i++) {
        const uint8_t *start = tables[i].start;
        if (start) pk_flush(&(pk_range){start, start + tables[i].size});
    }
}

size_t rsr_packed_scratch_size(const void *index, const rsr_plan *plan) {
    return room_for(index, limits_of(index, plan));
}

rsr_status rsr_packed_search(void *state, const rsr_plan *plan, const float *query, void *scratch,
                             int64_t *positions, float *distances, rsr_error *error) {
    pk_index *index = state;
    const long reads = pk_disk_reads();
    const int cold = __atomic_load_n(&index->cold_searches, __ATOMIC_RELAXED);
    if (cold) request_tables(index);
    const limits most = limits_of(index, plan);
    int64_t *spare;
    search s = begin(index, most, query, NULL, scratch, &spare);
    s.cold = cold;
    const int code = plan->mask ? find_masked(&s, *plan, most, spare, positions, distances)
                                : find(&s, *plan, shortlist_of(index, plan), positions, distances);
    if (pk_disk_reads() != reads) __atomic_store_n(&index->cold_searches, COLD_SEARCHES, __ATOMIC_RELAXED);
    else if (cold) __atomic_store_n(&index->cold_searches, cold - 1, __ATOMIC_RELAXED);
    return rsr_packed_status(code, error);
}

static limits trial_limits(const pk_index *index, size_t k, pk_setting setting) {
    return (limits){k, lesser(greater(setting.shortlist, k), index->rows)};
}

size_t rsr_packed_trial_size(const pk_index *index, size_t k, pk_setting setting) {
    return room_for(index, trial_limits(index, k, setting));
}

rsr_status rsr_packed_trial(const pk_index *index, size_t k, pk_setting setting, const float *query,
                            const float *rotated, void *scratch, int64_t *positions,
                            float *distances, rsr_error *error) {
    int64_t *spare;
    search s = begin(index, trial_limits(index, k, setting), query, rotated, scratch, &spare);
    const rsr_plan plan = {k, setting.effort, index->rows, NULL, NULL};
    return rsr_packed_status(find(&s, plan, setting.shortlist, positions, distances), error);
}
