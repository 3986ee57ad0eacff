/* Searches an index for each query in a file of raw little-endian float32, and prints CSV. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rsr.h"

#define USAGE                                                                                   \
    "Usage: rsr-search INDEX.rsr QUERIES K\n"                                                   \
    "QUERIES is a file of raw little-endian float32 vectors, or - for standard input.\n"        \
    "Prints the K nearest rows to each as CSV: query,rank,row,distance. Queries count from 0\n" \
    "and ranks from 1.\n"

static int fail(const char *subject, const char *message) {
    fprintf(stderr, "rsr-search: %s: %s\n", subject, message);
    return 1;
}

static int refuse_size(const char *name, size_t dimension) {
    fprintf(stderr,
            "rsr-search: %s: Its size is not a whole number of queries. The index has dimension "
            "%zu, so each takes %zu bytes of raw float32.\n",
            name, dimension, dimension * sizeof(float));
    return 1;
}

/* Whether a file cannot hold whole queries. A pipe has no size, and is judged at its end. */
static int has_wrong_size(FILE *queries, size_t dimension) {
    const long start = ftell(queries);
    if (start < 0 || fseek(queries, 0, SEEK_END)) return 0;
    const long end = ftell(queries);
    fseek(queries, start, SEEK_SET);
    return end > start && (size_t)(end - start) % (dimension * sizeof(float)) != 0;
}

static int search_all(const rsr_index *index, const char *path, FILE *queries, const char *name,
                      size_t k) {
    const rsr_info info = rsr_describe(index);
    const rsr_options options = {.k = k};
    const size_t most_hits = (k < info.rows ? k : info.rows) + 1,
                 query_size = info.dimension * sizeof(float);

    /* All the memory that searching needs is claimed here, once. */
    const size_t scratch_size = rsr_scratch_size(index, &options);
    void *scratch = malloc(scratch_size);
    float *query = malloc(query_size), *distances = malloc(most_hits * sizeof(float));
    int64_t *rows = malloc(most_hits * sizeof(int64_t));

    int failed = 0;
    if (!scratch || !query || !distances || !rows)
        failed = fail(path, "There is not enough memory.");
    else if (has_wrong_size(queries, info.dimension)) failed = refuse_size(name, info.dimension);
    else puts("query,rank,row,distance");

    for (size_t number = 0, size, count; !failed && (size = fread(query, 1, query_size, queries));
         number++) {
        rsr_error error;
        if (size < query_size) {
            failed = refuse_size(name, info.dimension);
        } else if (number == 0 && size >= 6 && !memcmp(query, "\x93NUMPY", 6)) {
            failed =
                fail(name, "This is an .npy file. Write raw values with astype('<f4').tofile().");
        } else if (rsr_search(index, &options, query, info.dimension, scratch, scratch_size, rows,
                              distances, &count, &error)) {
            fprintf(stderr, "rsr-search: %s: query %zu: %s\n", path, number, error.message);
            failed = 1;
        } else {
            for (size_t i = 0; i < count; i++)
                printf("%zu,%zu,%" PRId64 ",%.9g\n", number, i + 1, rows[i], distances[i]);
            if (queries == stdin) fflush(stdout); /* the sender may be waiting for this answer */
        }
    }
    if (!failed && ferror(queries)) failed = fail(name, strerror(errno));
    if (!failed && (fflush(stdout) || ferror(stdout)))
        failed = fail("standard output", "Cannot write.");
    free(scratch), free(query), free(distances), free(rows);
    return failed;
}

int main(int argc, char **argv) {
    if (argc == 2 && (!strcmp(argv[1], "--help") || !strcmp(argv[1], "-h")))
        return fputs(USAGE, stdout), 0;
    if (argc != 4) return fputs(USAGE, stderr), 2;
    char *end;
    const long k = strtol(argv[3], &end, 10);
    if (k < 1 || *end) return fail(argv[3], "K must be a whole number of at least 1."), 2;

    rsr_index *index;
    rsr_error error;
    if (rsr_open(argv[1], &index, &error)) return fail(argv[1], error.message);
    FILE *queries = strcmp(argv[2], "-") ? fopen(argv[2], "rb") : stdin;
    const int failed = queries ? search_all(index, argv[1], queries, argv[2], (size_t)k)
                               : fail(argv[2], strerror(errno));
    if (queries) fclose(queries);
    rsr_close(index);
    return failed;
}
