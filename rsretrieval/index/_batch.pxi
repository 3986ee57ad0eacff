# Spreads a batch of queries over threads. Part of _core.pyx.
#
# A search takes some tens of microseconds, so Python's threads and futures would cost as much as
# a small batch. The caller and its helpers take queries from one counter until none are left.

from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec


cdef extern from "<pthread.h>" nogil:
    ctypedef unsigned long pthread_t
    int pthread_create(pthread_t *, const void *, void *(*)(void *) noexcept nogil, void *)
    int pthread_join(pthread_t, void **)


cdef extern from *:
    """
    #define take(counter, count) __atomic_fetch_add(counter, count, __ATOMIC_RELAXED)
    #define raise_pending() (PyErr_Occurred() ? -1 : 0)
    """
    size_t take(size_t *counter, size_t count) nogil
    int check_signals "PyErr_CheckSignals"()
    int raise_pending() except -1


cdef enum:
    MOST_THREADS = 4096
    MOST_TOGETHER = 32
    USUAL_TURN = 8
    TURN_VALUES = 1 << 29  # values scanned in one turn, which Ctrl-C has to wait for
    SIGNALS_EVERY = 50  # milliseconds; each look needs the GIL, which a busy thread may hold

cdef struct Batch:
    const rsr_index *index
    rsr_options options
    rsr_queries queries
    int64_t *rows
    float *distances
    size_t turn  # queries that a thread takes at a time
    size_t next, stopped

cdef struct Worker:
    Batch *batch
    pthread_t thread
    size_t failed_at
    rsr_error error


cdef const void *query_at(const rsr_queries *queries, size_t at, size_t dimension) noexcept nogil:
    return <const char *>queries.values + at * dimension * (8 if queries.wide else 4)


cdef long milliseconds() noexcept nogil:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec * 1000 + now.tv_nsec // 1_000_000


cdef void work(Worker *worker, bint is_caller) noexcept nogil:
    cdef Batch *batch = worker.batch
    cdef rsr_queries turn = batch.queries
    cdef size_t first, hits = rsr_hit_count(batch.index, &batch.options)
    cdef size_t size = rsr_scratch_size_for(batch.index, &batch.options, batch.turn)
    cdef void *scratch = malloc(size)
    cdef long looked = milliseconds()
    if scratch == NULL:
        worker.error.status = RSR_NO_MEMORY
    while scratch != NULL and not take(&batch.stopped, 0):
        first = take(&batch.next, batch.turn)
        if first and first >= batch.queries.count:  # even an empty batch has its options checked
            break
        turn.values = query_at(&batch.queries, first, batch.index.space.dimension)
        turn.count = min(batch.turn, batch.queries.count - first)
        if rsr_search_together(batch.index, &batch.options, &turn, scratch, size,
                               batch.rows + first * hits, batch.distances + first * hits,
                               &worker.error):
            worker.failed_at = first
            take(&batch.stopped, 1)
        elif is_caller and milliseconds() - looked >= SIGNALS_EVERY:
            take(&batch.stopped, interrupted() != 0)
            looked = milliseconds()
    free(scratch)


cdef void *assist(void *worker) noexcept nogil:
    work(<Worker *>worker, False)
    return NULL


cdef size_t turn_size(const Batch *batch, size_t threads) noexcept:
    """Queries that go together share one pass over the rows that are scanned."""
    cdef const rsr_filter *filter = batch.options.filter
    if filter == NULL:
        filter = &batch.index.everything
    cdef size_t scanned = filter.added + (filter.stored if batch.options.exact else 0)
    if not scanned:  # a few at a time, so that threads rarely write to one cache line
        return max(<size_t>1, min(<size_t>USUAL_TURN, batch.queries.count // (32 * threads)))
    cdef size_t most = TURN_VALUES // (scanned * max(batch.index.space.dimension, <size_t>64))
    return max(<size_t>1, min(most, <size_t>MOST_TOGETHER, (batch.queries.count + threads - 1) // threads))


cdef rsr_status search_batch(Batch *batch, size_t threads, rsr_error *error) except *:
    """Gives the error of the first query that has one. No thread outlives the call."""
    threads = max(<size_t>1, min(threads, batch.queries.count))
    batch.turn = turn_size(batch, threads)
    cdef Worker *workers = <Worker *>calloc(threads, sizeof(Worker))
    cdef size_t i, started = 1, failed_at = batch.queries.count + 1
    if workers == NULL:
        raise MemoryError
    with nogil:
        for i in range(threads):
            workers[i].batch = batch
        # If the system gives fewer threads, the others do their share.
        while started < threads and not pthread_create(
                &workers[started].thread, NULL, assist, workers + started):
            started += 1
        work(workers, True)
        error.status = RSR_OK
        for i in range(started):
            if i:
                pthread_join(workers[i].thread, NULL)
            if workers[i].error.status != RSR_OK and workers[i].failed_at < failed_at:
                failed_at, error[0] = workers[i].failed_at, workers[i].error
        free(workers)
    raise_pending()
    return error.status
