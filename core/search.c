/* Answers queries: the layout's rows, then the added ones, then the metric and the row numbers. */
#include "index.h"

#define CURVE_K 10              /* the hits for which a build measures its curve */
#define RIGHT_ANGLE 1.41421356f /* between unit vectors; a cosine distance of 1 */

/* What the options come to. */
typedef struct {
    const rsr_index *index;
    const rsr_filter *filter;
    size_t k;        /* hits for each query */
    size_t directed; /* of those, the most that need not be zero vectors */
    int exact, scans;
    rsr_plan plan; /* its k is 0 if the layout is not asked */
} task;

/* Where each part of the scratch space starts. */
typedef struct {
    size_t queries, spare, heaps, hits, layout, end;
} offsets;

int64_t rsr_effort_for(const rsr_point *curve, size_t size, double recall) {
    size_t at = 0;
    while (at < size && curve[at].recall < recall) at++;
    if (at == size) return size ? curve[size - 1].effort : 1;
    if (at == 0) return curve[0].effort;
    const rsr_point below = curve[at - 1], above = curve[at];
    const double share = (recall - below.recall) / (above.recall - below.recall);
    const double effort =
        ceil((double)below.effort * pow((double)above.effort / (double)below.effort, share));
    return effort < (double)above.effort ? (int64_t)effort : above.effort;
}

static const rsr_filter *filter_of(const rsr_index *index, const rsr_options *options) {
    return options->filter ? options->filter : &index->everything;
}

size_t rsr_hit_count(const rsr_index *index, const rsr_options *options) {
    const size_t eligible = rsr_filter_count(filter_of(index, options));
    return options->k < eligible ? options->k : eligible;
}

static size_t choose_effort(const rsr_index *index, const rsr_options *options, size_t k) {
    double effort = (double)options->effort;
    if (!options->effort) {
        effort = (double)(options->recall
                              ? rsr_effort_for(index->curve, index->curve_size, options->recall)
                              : index->effort);
        if (k > CURVE_K) effort = ceil(effort * sqrt((double)k / CURVE_K));
    }
    effort = effort > (double)k ? effort : (double)k;
    return effort < (double)index->layout.rows ? (size_t)effort : index->layout.rows;
}

static rsr_status plan_task(const rsr_index *index, const rsr_options *options, task *t,
                            rsr_error *error) {
    const rsr_filter *filter = filter_of(index, options);
    *t = (task){.index = index, .filter = filter, .exact = options->exact != 0};
    if (!options->k) return rsr_fail(error, RSR_BAD_ARGUMENT, "k must be at least 1.");
    if (!(options->recall >= 0 && options->recall <= 1))
        return rsr_fail(error, RSR_BAD_ARGUMENT,
                        "recall must be above 0 and at most 1, such as 0.95.");
    if ((options->effort != 0) + (options->recall != 0) + t->exact > 1)
        return rsr_fail(error, RSR_BAD_ARGUMENT, "Give only one of effort, recall and exact.");
    if (t->exact && index->layout.rows && !index->layout.originals)
        return rsr_fail(
            error, RSR_BAD_ARGUMENT,
            "An exact search needs the original vectors, which this index does not keep. "
            "Build it with keep_vectors (--keep-vectors), or raise the effort.");
    if (filter->index != index)
        return rsr_fail(
            error, RSR_BAD_ARGUMENT,
            "The filter was made for another index, or before an update. Make it again.");
    t->k = rsr_hit_count(index, options);
    t->directed = t->k < filter->stored + filter->added ? t->k : filter->stored + filter->added;
    t->scans = t->exact || filter->added;
    if (!t->exact)
        t->plan = (rsr_plan){.k = t->k < filter->stored ? t->k : filter->stored,
                             .effort = choose_effort(index, options, t->k),
                             .eligible = filter->stored,
                             .mask = filter->stored < index->layout.rows ? filter->mask : NULL,
                             .listed = filter->listed};
    return RSR_OK;
}

static size_t aligned(size_t size) { return (size + 63) & ~(size_t)63; }

static offsets share_out(const task *t, size_t queries) {
    const rsr_layout *layout = &t->index->layout;
    const size_t vector = t->index->space.dimension * sizeof(float);
    offsets at = {.spare = aligned(queries * vector)};
    at.heaps = at.spare + aligned(vector);
    at.hits = at.heaps + aligned(queries * sizeof(rsr_nearest));
    at.layout = at.hits + aligned(queries * t->k * sizeof(rsr_hit));
    at.end = at.layout + (t->plan.k ? layout->scratch_size(layout->state, &t->plan) : 0);
    return at;
}

size_t rsr_scratch_size_for(const rsr_index *index, const rsr_options *options, size_t queries) {
    task t;
    /* For options that cannot be, any size will do: the search names their fault. */
    return 63 + (plan_task(index, options, &t, NULL) ? 0 : share_out(&t, queries).end);
}

size_t rsr_scratch_size(const rsr_index *index, const rsr_options *options) {
    return rsr_scratch_size_for(index, options, 1);
}

/* Merges the layout's hits with the rows that are compared one by one. */
static rsr_status scan(const task *t, const float *queries, size_t count, rsr_nearest *heaps,
                       rsr_hit *hits, int64_t *positions, float *distances, rsr_error *error) {
    const rsr_index *index = t->index;
    const rsr_layout *layout = &index->layout;
    for (size_t q = 0; q < count; q++) {
        heaps[q] = (rsr_nearest){.hits = hits + q * t->k, .k = t->directed};
        for (size_t at = q * t->k; at < q * t->k + t->plan.k; at++)
            rsr_offer(heaps + q, index->manhattan ? distances[at] : distances[at] * distances[at],
                      positions[at]);
    }
    rsr_pager pager = rsr_new_pager();
    const rsr_matrix originals = {layout->originals, t->exact ? layout->rows : 0,
                                  index->space.dimension};
    rsr_scan(heaps, index->distance, queries, count, &originals, t->filter->mask, 0, &pager);
    for (size_t part = 0, first = layout->rows; part < index->added_parts;
         first += index->added[part++].rows)
        rsr_scan(heaps, index->distance, queries, count, index->added + part, t->filter->mask,
                 first, &pager);
    for (size_t q = 0; q < count; q++)
        if (!rsr_drain(heaps + q, !index->manhattan, positions + q * t->k, distances + q * t->k))
            return rsr_damaged(error, "a stored vector is not finite");
    return RSR_OK;
}

/* A zero vector is at a right angle to every vector but another zero. */
static void merge_blank(const task *t, const float *query, rsr_hit *hits, int64_t *positions,
                        float *distances) {
    size_t zeros = 0;
    while (zeros < t->index->space.dimension && query[zeros] == 0) zeros++;
    const int is_zero = zeros == t->index->space.dimension;
    if (!is_zero && !t->filter->blank_count) return;
    rsr_nearest nearest = {.hits = hits, .k = t->k};
    for (size_t i = 0; i < t->directed; i++)
        rsr_offer(&nearest, is_zero ? RIGHT_ANGLE : distances[i], positions[i]);
    for (size_t i = 0; i < t->filter->blank_count && i < t->k; i++)
        rsr_offer(&nearest, is_zero ? 0 : RIGHT_ANGLE, t->filter->blank[i]);
    rsr_drain(&nearest, 0, positions, distances);
}

static void to_callers_terms(const rsr_index *index, int keep_scale, int64_t *rows,
                             float *distances, size_t count) {
    if (index->next_row != (int64_t)index->positions)
        for (size_t i = 0; i < count; i++) rows[i] = rsr_row_at(index, rows[i]);
    if (index->space.cosine)
        for (size_t i = 0; i < count; i++)
            distances[i] = (float)fmin(0.5 * distances[i] * distances[i], 2);
    else if (index->space.exponent && !keep_scale)
        for (size_t i = 0; i < count; i++)
            distances[i] = ldexpf(distances[i], -index->space.exponent);
}

rsr_status rsr_search_together(const rsr_index *index, const rsr_options *options,
                               const rsr_queries *given, void *scratch, size_t scratch_size,
                               int64_t *rows, float *distances, rsr_error *error) {
    const rsr_layout *layout = &index->layout;
    const size_t d = index->space.dimension, count = given->count;
    task t;
    rsr_status status = plan_task(index, options, &t, error);
    if (status) return status;
    const offsets at = share_out(&t, count);
    if (!scratch || scratch_size < at.end + 63)
        return rsr_fail(error, RSR_BAD_ARGUMENT, "This search needs %zu bytes of scratch space.",
                        at.end + 63);
    char *room = (char *)scratch + -(uintptr_t)scratch % 64;
    float *queries = (float *)(room + at.queries);
    rsr_hit *hits = (rsr_hit *)(room + at.hits);

    for (size_t q = 0; !status && q < count; q++) {
        const char *values =
            (const char *)given->values + q * d * (given->wide ? sizeof(double) : sizeof(float));
        if (!rsr_to_stored(&index->space, values, given->wide, queries + q * d,
                           (float *)(room + at.spare)))
            status = rsr_fail(error, RSR_BAD_QUERY,
                              "The query holds NaN, an infinite value, or one too far beyond the "
                              "indexed vectors to compare with them. Check it for a nodata value.");
        else if (t.plan.k)
            status = layout->search(layout->state, &t.plan, queries + q * d, room + at.layout,
                                    rows + q * t.k, distances + q * t.k, error);
    }
    if (!status && t.scans && t.directed)
        status = scan(&t, queries, count, (rsr_nearest *)(room + at.heaps), hits, rows, distances,
                      error);
    if (status || !t.k) return status;
    for (size_t q = 0; (index->space.cosine || index->blank) && q < count; q++)
        merge_blank(&t, queries + q * d, hits, rows + q * t.k, distances + q * t.k);
    to_callers_terms(index, given->keep_scale, rows, distances, count * t.k);
    return RSR_OK;
}

rsr_status rsr_search(const rsr_index *index, const rsr_options *options, const float *query,
                      size_t dimension, void *scratch, size_t scratch_size, int64_t *rows,
                      float *distances, size_t *count, rsr_error *error) {
    const rsr_queries one = {.values = query, .count = 1};
    *count = 0;
    if (dimension != index->space.dimension)
        return rsr_fail(error, RSR_BAD_ARGUMENT,
                        "The query has dimension %zu, but the index has dimension %zu. Use vectors "
                        "from the encoder that made the index.",
                        dimension, index->space.dimension);
    rsr_status status = rsr_check_length(index->file, error);
    if (!status)
        status = rsr_search_together(index, options, &one, scratch, scratch_size, rows, distances,
                                     error);
    if (!status) *count = rsr_hit_count(index, options);
    return status;
}
