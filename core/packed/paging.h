/* Asks for memory before it is needed: from the disk when the file is cold, else for the cache. */
#ifndef PK_PAGING_H
#define PK_PAGING_H

#include <stdint.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

typedef struct {
    const uint8_t *start, *end;
} pk_range;

/* GCC drops calls to a function that does nothing but prefetch, unless it seems to do more. */
static inline void pk_fetch(const void *at) {
    __builtin_prefetch(at);
    __asm__ volatile("");
}

/* Only as far as the second cache, which can wait for more lines at once than the first. */
static inline void pk_fetch_early(const void *at) {
    __builtin_prefetch(at, 0, 2);
    __asm__ volatile("");
}

static inline void pk_prefetch_early(pk_range range) {
    if (range.end - range.start > 8192) range.end = range.start + 8192;
    for (const uint8_t *at = range.start; at < range.end; at += 64) pk_fetch_early(at);
}

static inline void pk_prefetch(pk_range range) {
    if (range.end - range.start > 4096) range.end = range.start + 4096;
    for (const uint8_t *at = range.start; at < range.end; at += 64) pk_fetch(at);
    pk_fetch(range.end - 1);
}

static inline void pk_flush(pk_range *pending) {
    if (pending->start == pending->end) return;
    /* The kernel cuts a request down to the device's read-ahead, often 128 KiB. */
    const uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), most = 1 << 17;
    const uintptr_t end = (uintptr_t)pending->end;
    for (uintptr_t at = (uintptr_t)pending->start & ~(page - 1); at < end; at += most)
        madvise((void *)at, end - at < most ? end - at : most, MADV_WILLNEED);
    pending->start = pending->end;
}

/* Ranges that follow within this many bytes become one read: a request costs more than a page. */
#define PK_GAP 4096

static inline void pk_request(pk_range *pending, pk_range range) {
    const int joins = pending->start != pending->end && range.start >= pending->start &&
                      (uintptr_t)range.start <= (uintptr_t)pending->end + PK_GAP;
    if (!joins) pk_flush(pending), *pending = range;
    else if (range.end > pending->end) pending->end = range.end;
}

/* A count that grows whenever this thread reads from a disk, or waits for one. */
static inline long pk_disk_reads(void) {
    struct rusage usage;
#ifdef RUSAGE_THREAD
    const int who = RUSAGE_THREAD;
#else
    const int who = RUSAGE_SELF;
#endif
    return getrusage(who, &usage) ? 0 : usage.ru_majflt + usage.ru_inblock;
}

static inline int64_t pk_microseconds(void) {
    struct timespec now;
    return clock_gettime(CLOCK_MONOTONIC, &now)
               ? 0
               : (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

#endif
