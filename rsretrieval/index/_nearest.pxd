from libc.stdint cimport int64_t, uint8_t


cdef extern from "nearest.h" nogil:
    ctypedef float (*rsr_distance_fn)(const float *, const float *, size_t, float) noexcept
    ctypedef struct rsr_distances:
        rsr_distance_fn squared, manhattan
    ctypedef struct rsr_matrix:
        const float *values
        size_t rows, dimension
    ctypedef struct rsr_hit:
        pass
    ctypedef struct rsr_nearest:
        rsr_hit *hits
        size_t k, count
        int damaged, no_copies
    ctypedef struct rsr_pager:
        pass

    int rsr_kernel()
    const char *rsr_kernel_name(int kernel)
    rsr_distances rsr_distances_for(int kernel)
    rsr_pager rsr_new_pager()
    int rsr_offer(rsr_nearest *nearest, float distance, int64_t row)
    int rsr_drain(rsr_nearest *nearest, int squared, int64_t *rows, float *distances)
    void rsr_scan(rsr_nearest *nearest, rsr_distance_fn distance, const float *queries,
                  size_t count, const rsr_matrix *matrix, const uint8_t *mask, int64_t first,
                  rsr_pager *pager)
