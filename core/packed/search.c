/* A search: its passes, their settings and their scratch space. */
#include "ranking.h"
#include "scanning.h"

#define MOST_REQUESTED (4 << 20)
#define COLD_SEARCHES 3 /* that go on asking for their pages after the last read from the disk */
#define SLOW_MICROSECONDS 250

/* Under a mask. */
#define WIDENING 4
#define LISTED_EFFORTS 8 /* listed rows are all scanned, if they are at most so many efforts */
#define WIDEST_SHORTLIST 4096

/* One pass at a setting. A shortlist of all eligible rows needs no scan. */
static int find(pk_search *s, rsr_plan plan, size_t shortlist, int64_t *positions,
                float *distances) {
    s->plan = plan;
    s->shortlist = pk_greater(shortlist, plan.k);
    s->plan.effort = pk_lesser(pk_greater(plan.effort, s->shortlist), plan.eligible);
    s->nearest = (rsr_nearest){.hits = s->nearest.hits, .k = plan.k};
    clear_shortlist(s);
    int status;
    if (s->shortlist >= plan.eligible) {
        status = rank_every_row(s);
    } else {
        const int few = plan.listed && plan.eligible / LISTED_EFFORTS <= plan.effort;
        status = few ? scan_listed(s) : scan_nearest_leaves(s);
        sift(s);
        trim(s);
        if (s->cold) sort_by_number(s->candidates, s->count);
        if (status == PK_OK) status = rank_candidates(s, s->index->cutoffs[0] > 0);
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
                          (k > PK_CURVE_K ? sqrt((double)k / PK_CURVE_K) : 1);
    return pk_greater(scaled < RSR_MAX_ROWS ? (size_t)ceil(scaled) : RSR_MAX_ROWS, k + k / 2 + 4);
}

/* An effort of all rows ranks all of them. */
static size_t shortlist_of(const pk_index *index, const rsr_plan *plan) {
    if (plan->effort >= index->rows) return index->rows;
    return rsr_packed_shortlist(index->balance, plan->effort, plan->k);
}

/* A mask that refuses under a tenth of the rows is first tried on the hits of this search. */
static rsr_plan without_mask(const pk_index *index, const rsr_plan *plan) {
    return (rsr_plan){pk_lesser(plan->k + plan->k / 4 + 3, index->rows),
                      plan->effort + plan->effort / 4, index->rows, NULL, NULL};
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
    return (limits){k, pk_lesser(pk_greater(WIDENING * shortlist, WIDEST_SHORTLIST), index->rows)};
}

static size_t room_for(const pk_index *index, limits most) {
    return (1 + PK_TOGETHER) * index->code.width * sizeof(float) + sizeof(pk_estimates) +
           sizeof(pk_fixed) +
           pk_candidate_room(most.shortlist) * (2 * sizeof(pk_key) + sizeof(float)) +
           most.k * (sizeof(rsr_hit) + sizeof(int64_t) + sizeof(float)) + sizeof(float) +
           pk_walk_bytes(&index->tree);
}

/* Divides the scratch space. `spare` gets room for k positions, followed by k distances. */
static pk_search begin(const pk_index *index, limits most, const float *query, const float *rotated,
                       void *scratch, int64_t **spare) {
    const size_t width = index->code.width;
    float *floats = scratch;
    pk_search s = {.index = index, .query = query, .rotated = floats, .finished = width,
                   .relative = floats + width};
    s.estimates = (pk_estimates *)(floats + (1 + PK_TOGETHER) * width);
    pk_fixed *fixed = (pk_fixed *)(s.estimates + 1);
    s.nearest.hits = (rsr_hit *)(fixed + 1);
    *spare = (int64_t *)(s.nearest.hits + most.k);
    s.candidates = (pk_key *)(*spare + most.k + (most.k + 1) / 2);
    s.spare = s.candidates + pk_candidate_room(most.shortlist);
    s.sums = (float *)(s.spare + pk_candidate_room(most.shortlist));
    s.walk_room = s.sums + pk_candidate_room(most.shortlist);
    if (rotated) {
        memcpy(floats, rotated, width * sizeof *rotated);
    } else if (index->basis.matrix) {
        pk_subtract_mean(&index->basis, query, floats);
        pk_fix(index->tree.kernels, floats, width, fixed);
        s.fixed = fixed, s.finished = 0;
        pk_rotate_to(&s, index->code.head);
    } else {
        pk_rotate(index->tree.kernels, &index->basis, query, 1,
                  index->fine ? width : index->code.head, floats, NULL);
    }
    return s;
}

/* A mask can leave only rows that are far from the query. Many of those are nearly as far as each
   other, and neither the tree nor the coarse codes tell them apart as well as near ones. So the
   calibrated effort says little, and the search is widened until that hardly changes its hits. */
static int find_masked(pk_search *s, rsr_plan plan, limits most, int64_t *spare, int64_t *positions,
                       float *distances) {
    const pk_index *index = s->index;
    float *former = (float *)(spare + most.k);
    size_t shortlist = shortlist_of(index, &plan);
    if (plan.eligible >= index->rows - index->rows / 10 && shortlist < plan.eligible) {
        const rsr_plan wider = without_mask(index, &plan);
        const int status = find(
            s, wider,
            pk_lesser(rsr_packed_shortlist(index->balance, wider.effort, wider.k), most.shortlist),
            spare, former);
        if (status != PK_OK) return status;
        size_t found = 0;
        for (size_t i = 0; i < wider.k && found < plan.k; i++)
            if (rsr_allows(plan.mask, (size_t)spare[i]))
                positions[found] = spare[i], distances[found++] = former[i];
        if (found == plan.k) return PK_OK;
    }
    if (shortlist >= plan.eligible / WIDENING)
        shortlist = plan.eligible; /* as a second pass would */
    for (int pass = 0;; pass++) {
        const int status = find(s, plan, shortlist, positions, distances);
        if (status != PK_OK || shortlist >= plan.eligible) return status;
        size_t unchanged = 0;
        for (size_t i = 0; pass && i < plan.k; i++) unchanged += former[i] <= distances[plan.k - 1];
        if (unchanged >= plan.k - plan.k / 10) return PK_OK;
        memcpy(former, distances, plan.k * sizeof *former);
        plan.effort = plan.effort < index->rows / WIDENING ? WIDENING * plan.effort : index->rows;
        shortlist = pk_lesser(WIDENING * shortlist, most.shortlist);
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
        {tree->sketches, summaries <= MOST_REQUESTED ? summaries / 2 : 0},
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
    /* Asking the system about its reads takes a fiftieth of a warm search, so that is done only
       after a slow one. */
    const int hint = __atomic_load_n(&index->cold_searches, __ATOMIC_RELAXED);
    const int64_t start = pk_microseconds();
    const long reads = hint ? pk_disk_reads() : 0;
    if (hint > 0) request_tables(index);
    const limits most = limits_of(index, plan);
    int64_t *spare;
    pk_search s = begin(index, most, query, NULL, scratch, &spare);
    s.cold = hint > 0;
    const int code = plan->mask ? find_masked(&s, *plan, most, spare, positions, distances)
                                : find(&s, *plan, shortlist_of(index, plan), positions, distances);
    const int next = hint && pk_disk_reads() != reads ? COLD_SEARCHES
                     : hint > 1 ? hint - 1
                                : -(pk_microseconds() - start > SLOW_MICROSECONDS);
    if (next != hint) __atomic_store_n(&index->cold_searches, next, __ATOMIC_RELAXED);
    return rsr_packed_status(code, error);
}

static limits trial_limits(const pk_index *index, size_t k, pk_setting setting) {
    return (limits){k, pk_lesser(pk_greater(setting.shortlist, k), index->rows)};
}

size_t rsr_packed_trial_size(const pk_index *index, size_t k, pk_setting setting) {
    return room_for(index, trial_limits(index, k, setting));
}

rsr_status rsr_packed_trial(const pk_index *index, size_t k, pk_setting setting, const float *query,
                            const float *rotated, void *scratch, int64_t *positions,
                            float *distances, rsr_error *error) {
    int64_t *spare;
    pk_search s = begin(index, trial_limits(index, k, setting), query, rotated, scratch, &spare);
    const rsr_plan plan = {k, setting.effort, index->rows, NULL, NULL};
    return rsr_packed_status(find(&s, plan, setting.shortlist, positions, distances), error);
}
