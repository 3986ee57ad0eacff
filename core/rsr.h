/* Opens and searches an .rsr index. docs/c-library.md is the guide.

   The library needs only libc and libm, and keeps no global state. Opening an index and making a
   filter allocate; searching does not. Threads may share an index and a filter, each with scratch
   space of its own. */
#ifndef RSR_H
#define RSR_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
    RSR_OK = 0,
    RSR_NOT_FOUND,    /* there is no file at the path */
    RSR_IO_ERROR,     /* the system refused a read */
    RSR_BAD_FILE,     /* damaged, truncated or not an index */
    RSR_NEWER_FILE,   /* written in a format that this library does not know */
    RSR_BAD_ARGUMENT, /* such as a wrong dimension, or too little scratch space */
    RSR_BAD_QUERY,    /* a value is NaN, infinite or far beyond the indexed vectors */
    RSR_NO_MEMORY
} rsr_status;

/* A call that fails leaves the cause and the remedy here. Pass NULL to go without. */
typedef struct {
    rsr_status status;
    char message[252];
} rsr_error;

typedef struct rsr_index rsr_index;
typedef struct rsr_filter rsr_filter;

/* Maps the file as it is now. On failure, *index is NULL. */
rsr_status rsr_open(const char *path, rsr_index **index, rsr_error *error);
/* The same for a file's bytes, which must be aligned to 64 and outlive the index. */
rsr_status rsr_open_memory(const void *bytes, size_t size, rsr_index **index, rsr_error *error);
void rsr_close(rsr_index *index);

typedef struct {
    size_t dimension;
    size_t rows;      /* that a search can find */
    int64_t next_row; /* row numbers are below this; those of removed rows are not given again */
    size_t effort;    /* of a default search for ten hits */
    int has_map;      /* whether queries pass through a learned map */
    const char *layout, *metric, *kernel;
} rsr_info;

rsr_info rsr_describe(const rsr_index *index);

/* Compares every byte of the file with its checksums. */
rsr_status rsr_verify(const rsr_index *index, rsr_error *error);

/* The bytes of a section, such as the scene records. They last as long as the index. */
rsr_status rsr_section_bytes(const rsr_index *index, const char *name, const void **bytes,
                             size_t *size, rsr_error *error);

/* A filter limits searches of one index to some rows. Make it once and use it for many queries.
   `mask` has a byte for each number below next_row, not zero where the row may be returned.
   `rows` may be in any order, and may include removed rows. */
rsr_status rsr_filter_from_mask(const rsr_index *index, const uint8_t *mask, size_t size,
                                rsr_filter **filter, rsr_error *error);
rsr_status rsr_filter_from_rows(const rsr_index *index, const int64_t *rows, size_t count,
                                rsr_filter **filter, rsr_error *error);
void rsr_filter_free(rsr_filter *filter);

/* Zero asks for the default in all but k. Set at most one of effort, recall and exact. */
typedef struct {
    size_t k;      /* the hits wanted */
    size_t effort; /* roughly the rows to examine */
    double recall; /* takes the effort from the curve that the build measured */
    int exact;     /* compares with every row, if the index keeps its original vectors */
    const rsr_filter *filter;
} rsr_options;

/* The scratch space that any search with these options needs, in bytes of any alignment. */
size_t rsr_scratch_size(const rsr_index *index, const rsr_options *options);

/* Finds the rows nearest to a query of `dimension` values, nearest first. `rows` and `distances`
   need room for k hits. *count becomes the lesser of k and the rows that may be returned. */
rsr_status rsr_search(const rsr_index *index, const rsr_options *options, const float *query,
                      size_t dimension, void *scratch, size_t scratch_size, int64_t *rows,
                      float *distances, size_t *count, rsr_error *error);

#ifdef __cplusplus
}
#endif

#endif
