/* Exact ranking of float32 rows that lie in a mapped file. */
#ifndef RSR_NEAREST_H
#define RSR_NEAREST_H

#include <float.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "distance.h"

/* Rows ranked together: enough to keep a disk's queue full, few enough to stay in the cache. */
#define RSR_BATCH 128

typedef struct {
    const float *values;
    size_t rows, dimension;
} rsr_matrix;

static inline const float *rsr_row(const rsr_matrix *matrix, size_t row) {
    return matrix->values + row * matrix->dimension;
}

/* The k nearest so far, in a heap with the farthest on top. Ties go to the lower row. */

typedef struct {
    float distance; /* squared, under the Euclidean metric */
    int64_t row;
} rsr_hit;

typedef struct {
    rsr_hit *hits;
    size_t k, count;
    int damaged;   /* a distance was not finite, which no stored row can cause */
    int no_copies; /* pass over rows at distance 0 */
} rsr_nearest;

static inline int rsr_farther(rsr_hit a, rsr_hit b) {
    return a.distance > b.distance || (a.distance == b.distance && a.row > b.row);
}

static inline float rsr_bound(const rsr_nearest *nearest) {
    return nearest->count < nearest->k ? INFINITY : nearest->hits[0].distance;
}

static inline void rsr_replace_farthest(rsr_nearest *nearest, rsr_hit hit) {
    rsr_hit *hits = nearest->hits;
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < nearest->count; at = child) {
        if (child + 1 < nearest->count && rsr_farther(hits[child + 1], hits[child])) child++;
        if (!rsr_farther(hits[child], hit)) break;
        hits[at] = hits[child];
    }
    hits[at] = hit;
}

/* Returns whether the hit was taken. */
static inline int rsr_offer(rsr_nearest *nearest, float distance, int64_t row) {
    rsr_hit hit = {distance, row}, *hits = nearest->hits;
    if (!(distance <= FLT_MAX)) nearest->damaged = 1;
    if (nearest->no_copies && distance == 0) return 0;
    if (nearest->count < nearest->k) {
        size_t at = nearest->count++;
        for (; at && rsr_farther(hit, hits[(at - 1) / 2]); at = (at - 1) / 2)
            hits[at] = hits[(at - 1) / 2];
        hits[at] = hit;
        return 1;
    }
    if (!rsr_farther(hits[0], hit)) return 0;
    rsr_replace_farthest(nearest, hit);
    return 1;
}

/* Empties the heap into k places, nearest first. Returns whether it held k sound hits. */
static inline int rsr_drain(rsr_nearest *nearest, int squared, int64_t *rows, float *distances) {
    int sound = nearest->count == nearest->k && !nearest->damaged;
    while (nearest->count) {
        rsr_hit hit = nearest->hits[0];
        size_t last = --nearest->count;
        rsr_replace_farthest(nearest, nearest->hits[last]);
        rows[last] = hit.row;
        distances[last] = squared ? sqrtf(hit.distance) : hit.distance;
    }
    return sound;
}

/* The mapping has no read-ahead, so on a cold file each page would be a wait of its own. Once a
   search has waited for the disk, it asks for each batch's pages together. A warm search pays one
   system call a batch. */

typedef struct {
    long faults;
    int cold;
} rsr_pager;

static inline long rsr_major_faults(void) {
    struct rusage usage;
#ifdef RUSAGE_THREAD
    return getrusage(RUSAGE_THREAD, &usage) ? 0 : usage.ru_majflt;
#else
    return getrusage(RUSAGE_SELF, &usage) ? 0 : usage.ru_majflt;
#endif
}

static inline rsr_pager rsr_new_pager(void) { return (rsr_pager){rsr_major_faults(), 0}; }

static inline void rsr_request(const rsr_matrix *matrix, const uint32_t *rows, size_t count) {
    const uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), most = 1 << 17;
    for (size_t i = 0; i < count;) {
        uintptr_t start = (uintptr_t)rsr_row(matrix, rows[i]) & ~(page - 1), end;
        do end = (uintptr_t)rsr_row(matrix, (size_t)rows[i++] + 1);
        while (i < count && rows[i] == rows[i - 1] + 1 && end - start < most);
        madvise((void *)start, end - start, MADV_WILLNEED);
    }
}

static inline void rsr_page_in(rsr_pager *pager, const rsr_matrix *matrix, const uint32_t *rows,
                               size_t count) {
    if (!pager->cold) pager->cold = rsr_major_faults() != pager->faults;
    if (pager->cold) rsr_request(matrix, rows, count);
}

/* Fetches the start of a row; the processor's own prefetcher follows on from there. */
static inline void rsr_prefetch(const rsr_matrix *matrix, size_t row) {
    const float *values = rsr_row(matrix, row);
    for (size_t i = 0; i < matrix->dimension && i < 128; i += 16) __builtin_prefetch(values + i);
}

/* Offers a batch, numbered from `first`. Returns whether any of it was taken. */
static inline int rsr_rank(rsr_nearest *nearest, rsr_distance_fn distance, const float *query,
                           const rsr_matrix *matrix, const uint32_t *rows, size_t count,
                           int64_t first) {
    int taken = 0;
    for (size_t i = 0; i < count; i++) {
        if (i + 2 < count) rsr_prefetch(matrix, rows[i + 2]);
        const float *row = rsr_row(matrix, rows[i]);
        float found = distance(query, row, matrix->dimension, rsr_bound(nearest));
        taken |= rsr_offer(nearest, found, first + rows[i]);
    }
    return taken;
}

/* The first position from `start` whose bit is set; `stop` or beyond if none before it is. */
static inline size_t rsr_next_allowed(const uint64_t *mask, size_t start, size_t stop) {
    for (; start < stop; start = (start | 63) + 1) {
        const uint64_t word = mask[start / 64] >> start % 64;
        if (word) return start + (size_t)__builtin_ctzll(word);
    }
    return stop;
}

/* Offers rows, numbered from `first`, to each of `count` queries' heaps. `mask` has a bit for each
   such number, or is NULL to allow all. */
static inline void rsr_scan(rsr_nearest *nearest, rsr_distance_fn distance, const float *queries,
                            size_t count, const rsr_matrix *matrix, const uint64_t *mask,
                            size_t first, rsr_pager *pager) {
    uint32_t batch[RSR_BATCH];
    for (size_t row = 0; row < matrix->rows;) {
        size_t size = 0;
        for (; size < RSR_BATCH; row++) {
            if (mask) row = rsr_next_allowed(mask, first + row, first + matrix->rows) - first;
            if (row >= matrix->rows) break;
            batch[size++] = (uint32_t)row;
        }
        rsr_page_in(pager, matrix, batch, size);
        for (size_t q = 0; q < count; q++)
            rsr_rank(nearest + q, distance, queries + q * matrix->dimension, matrix, batch, size,
                     (int64_t)first);
    }
}

#endif
