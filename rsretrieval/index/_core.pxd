# The parts of core/ that the Cython modules call.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t


cdef extern from "index.h" nogil:
    # rsr.h
    ctypedef enum rsr_status:
        RSR_OK, RSR_NOT_FOUND, RSR_IO_ERROR, RSR_BAD_FILE, RSR_NEWER_FILE, RSR_BAD_ARGUMENT
        RSR_BAD_QUERY, RSR_NO_MEMORY
    ctypedef struct rsr_error:
        rsr_status status
        char message[252]
    ctypedef struct rsr_filter:
        size_t stored, added
    ctypedef struct rsr_options:
        size_t k, effort
        double recall
        int exact
        const rsr_filter *filter

    # file.h
    enum: RSR_FORMAT_VERSION
    ctypedef struct rsr_json:
        const char *start
        const char *end
    ctypedef struct rsr_header:
        uint32_t version, sections
        uint64_t table_offset, table_size
        uint32_t table_crc, body_crc
    ctypedef struct rsr_section:
        const char *name
        size_t name_size
        const uint8_t *data
        uint64_t offset, size
        uint32_t crc
    ctypedef struct rsr_file:
        int descriptor
        const uint8_t *bytes
        uint64_t size
        rsr_header header
        rsr_section *sections
        rsr_json meta

    rsr_status rsr_file_open(rsr_file *, const char *path, rsr_error *)
    void rsr_file_close(rsr_file *)
    const rsr_section *rsr_find_section(const rsr_file *, const char *name)
    const void *rsr_map_section(const rsr_file *, const char *name, uint64_t count, uint64_t size,
                                rsr_error *)
    rsr_status rsr_check_section(const rsr_file *, const rsr_section *, rsr_error *)
    rsr_status rsr_check_length(const rsr_file *, rsr_error *)
    rsr_status rsr_file_verify(const rsr_file *, int (*stop)() noexcept nogil, uint64_t *spare,
                               rsr_error *)

    # cpu.h, distance.h and nearest.h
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
    int rsr_offer(rsr_nearest *, float distance, int64_t row)
    int rsr_drain(rsr_nearest *, int squared, int64_t *rows, float *distances)
    void rsr_scan(rsr_nearest *, rsr_distance_fn, const float *queries, size_t count,
                  const rsr_matrix *, const uint64_t *mask, size_t first, rsr_pager *)

    # space.h
    ctypedef struct rsr_space:
        size_t dimension
        int cosine, exponent, kernel
        size_t rank
        const float *offset
        const float *axes
        const float *gains

    int rsr_to_stored(const rsr_space *, const void *values, int wide, float *stored, float *spare)
    void rsr_undo_map(const rsr_space *, float *vector, float *spare)

    # layout.h
    ctypedef struct rsr_layout:
        void *state
        size_t rows, width
        const float *originals
        const uint32_t *positions
        rsr_status (*locate)(const void *, const uint32_t *, size_t, uint32_t *,
                             rsr_error *) noexcept nogil
        rsr_status (*decode)(const void *, const uint32_t *, size_t, float *, float *,
                             rsr_error *) noexcept nogil
        void (*rotate)(const void *, const float *, float *, float *) noexcept nogil
        void (*unrotate)(const void *, float *, float *) noexcept nogil

    # index.h
    ctypedef struct rsr_point:
        int64_t effort
        double recall
    ctypedef struct rsr_index:
        const rsr_file *file
        rsr_space space
        rsr_layout layout
        rsr_point *curve
        size_t curve_size
        int64_t effort
        size_t positions
        int64_t next_row
        uint64_t *alive
        uint64_t *blank
        rsr_filter everything
    ctypedef struct rsr_queries:
        const void *values
        int wide
        size_t count
        int keep_scale

    rsr_status rsr_open_file(const rsr_file *, rsr_index **, rsr_error *)
    void rsr_close(rsr_index *)
    size_t rsr_mask_words(const rsr_index *)
    int64_t rsr_row_at(const rsr_index *, int64_t position)
    int64_t rsr_position_of(const rsr_index *, int64_t row)
    rsr_status rsr_filter_from_bytes(const rsr_index *, const uint8_t *mask, size_t size,
                                     int reused, rsr_filter **, rsr_error *)
    rsr_status rsr_filter_from_rows(const rsr_index *, const int64_t *rows, size_t count,
                                    rsr_filter **, rsr_error *)
    rsr_status rsr_filter_without(const rsr_filter *, const int64_t *rows, size_t count,
                                  rsr_filter **, rsr_error *)
    size_t rsr_filter_count(const rsr_filter *)
    void rsr_filter_free(rsr_filter *)
    int64_t rsr_effort_for(const rsr_point *curve, size_t size, double recall)
    size_t rsr_hit_count(const rsr_index *, const rsr_options *)
    size_t rsr_scratch_size_for(const rsr_index *, const rsr_options *, size_t queries)
    rsr_status rsr_search_together(const rsr_index *, const rsr_options *, const rsr_queries *,
                                   void *scratch, size_t scratch_size, int64_t *rows,
                                   float *distances, rsr_error *)
