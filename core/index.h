/* An open index as the library and the Python module see it. Programs use rsr.h.

   A row's position is its place among the layout's rows followed by the added ones. Positions
   change at a compaction; the row numbers that callers see never do. */
#ifndef RSR_INDEX_H
#define RSR_INDEX_H

#include "layout.h"
#include "nearest.h"
#include "space.h"

/* A point of the curve that a build measures: the recall@10 that an effort reaches. */
typedef struct {
    int64_t effort;
    double recall;
} rsr_point;

/* From position `start` up to the next run, row numbers are positions plus `skipped`. */
typedef struct {
    int64_t start, skipped;
} rsr_run;

struct rsr_filter {
    const rsr_index *index;
    uint64_t *mask;       /* a bit for each position, without the blank ones; NULL for all */
    size_t stored, added; /* how many of those are in the layout, and after it */
    uint32_t *listed;     /* see rsr_plan */
    uint32_t *blank;      /* the eligible zero vectors, which under cosine have no direction */
    size_t blank_count;
};

struct rsr_index {
    const rsr_file *file;
    rsr_file *owned; /* the same, if it is to be closed with the index */
    const char *layout_name, *metric_name;
    int manhattan;
    rsr_space space;
    rsr_distance_fn distance;

    rsr_layout layout; /* of no rows after a compaction of none */
    rsr_point *curve;
    size_t curve_size;
    int64_t effort;

    rsr_matrix *added; /* the parts of the rows that the layout does not hold yet */
    size_t added_parts, positions;
    const rsr_run *runs;
    size_t run_count;
    int64_t next_row;
    uint64_t *alive, *blank; /* a bit for each position; NULL if all are alive, or none blank */
    rsr_filter everything;
};

static inline size_t rsr_mask_words(const rsr_index *index) { return index->positions / 64 + 1; }

static inline size_t rsr_filter_count(const rsr_filter *filter) {
    return filter->stored + filter->added + filter->blank_count;
}

/* index.c. The file must outlive the index. */
rsr_status rsr_open_file(const rsr_file *file, rsr_index **index, rsr_error *error);
int64_t rsr_row_at(const rsr_index *index, int64_t position);
/* -1 unless the row is in the index. */
int64_t rsr_position_of(const rsr_index *index, int64_t row);

/* filter.c. Listing a filter's slots costs more than it saves in a single search, unless they are
   very few, so say whether it will be `reused`. */
rsr_status rsr_filter_from_bytes(const rsr_index *index, const uint8_t *mask, size_t size,
                                 int reused, rsr_filter **filter, rsr_error *error);
rsr_status rsr_filter_without(const rsr_filter *filter, const int64_t *rows, size_t count,
                              rsr_filter **narrower, rsr_error *error);
rsr_status rsr_filter_everything(const rsr_index *index, rsr_filter *filter, rsr_error *error);
void rsr_filter_release(rsr_filter *filter);

/* search.c. Queries that are searched together share one pass over the rows that are scanned. */
typedef struct {
    const void *values;
    int wide; /* doubles, not floats */
    size_t count;
    int keep_scale; /* leave the distances multiplied by 2^exponent */
} rsr_queries;

/* The effort at which the curve reaches `recall`, or its last if it never does. */
int64_t rsr_effort_for(const rsr_point *curve, size_t size, double recall);
/* The hits that each query gets. */
size_t rsr_hit_count(const rsr_index *index, const rsr_options *options);
size_t rsr_scratch_size_for(const rsr_index *index, const rsr_options *options, size_t queries);
/* Each query's hits follow the last one's. The caller checks the file's length. */
rsr_status rsr_search_together(const rsr_index *index, const rsr_options *options,
                               const rsr_queries *queries, void *scratch, size_t scratch_size,
                               int64_t *rows, float *distances, rsr_error *error);

#endif
