from libc.stdint cimport int8_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "_search.h" nogil:
    enum:
        PK_OK, PK_BAD_NODE, PK_BAD_LEAF, PK_BAD_ROW, PK_BAD_CODE
    enum:
        PK_BLOCK, PK_GROUP, PK_SET, PK_MAX_BITS, PK_CENTRE_SLOTS, PK_OVERREAD, PK_REFERENCE_RANK

    ctypedef uint16_t pk_half
    ctypedef uint64_t pk_key
    ctypedef float (*rsr_distance_fn)(const float *, const float *, size_t, float) noexcept

    ctypedef struct rsr_distances:
        rsr_distance_fn squared
    ctypedef struct rsr_matrix:
        const float *values
        size_t rows, dimension
    ctypedef struct pk_span:
        pass
    ctypedef struct pk_pivot:
        pass
    ctypedef struct pk_basis:
        size_t dimension, width, reflections, span_count
        const float *mean
        const int8_t *normals
        const pk_pivot *pivots
        const pk_span *spans
    ctypedef struct pk_code:
        size_t width, head, span_count, coarse_size, fine_size
        const pk_span *spans
        const float *weights
    ctypedef struct pk_kernels:
        void rotate(const pk_basis *, const float *, size_t, size_t, float *,
                    float *) noexcept nogil
        void unrotate(const pk_basis *, float *) noexcept nogil
        void decode(const pk_code *, const uint8_t *, const uint8_t *, float *) noexcept nogil
        float apart(const float *, const float *, size_t) noexcept nogil
        void encode(const pk_code *, const float *, size_t, uint8_t *, uint8_t *, float *) noexcept nogil
    ctypedef struct pk_node:
        pass
    ctypedef struct pk_tree:
        const pk_kernels *kernels
        const pk_half *summaries
        const pk_node *nodes
        size_t leaves, width, buckets
    ctypedef struct pk_index:
        pk_basis basis
        pk_code code
        pk_tree tree
        size_t rows
        float unit, growth
        const uint32_t *starts
        const uint32_t *numbers
        const uint8_t *coarse
        const uint8_t *fine
        rsr_matrix originals
        rsr_distance_fn distance
    ctypedef struct pk_plan:
        size_t effort, shortlist, eligible
        const uint8_t *mask
        int cold
    ctypedef struct pk_range:
        const uint8_t *start
        const uint8_t *end

    int rsr_kernel()
    rsr_distances rsr_distances_for(int kernel)
    const pk_kernels *pk_kernels_for(int kernel)

    void pk_measure(pk_code *code)
    float pk_corrected(float apart, const uint8_t *fine)
    pk_key pk_key_of(float score, uint32_t number)
    float pk_score(pk_key key)
    uint32_t pk_number(pk_key key)
    void pk_select(pk_key *keys, size_t count, size_t rank)
    float pk_split(const pk_kernels *kernels, const pk_half *points, size_t width,
                   const uint32_t *anchors, uint32_t *order, size_t count, size_t rank,
                   pk_key *keys)
    size_t pk_walk_bytes(const pk_tree *tree)
    uint32_t pk_reachable_leaf(const pk_tree *tree, const pk_half *halves, uint32_t leaf, void *room)
    uint32_t pk_nearest_of(const pk_tree *tree, const pk_half *summaries, size_t count,
                           const pk_half *halves, pk_key *keys)
    void pk_leaves_near(const pk_tree *tree, const pk_half *halves, size_t wanted, size_t count,
                        void *room)
    size_t pk_search_bytes(const pk_index *index, const pk_plan *plan, size_t k)
    int pk_find(const pk_index *index, const pk_plan *plan, const float *query,
                const float *rotated, size_t k, void *room, int64_t *rows, float *distances)
    int pk_restore(const pk_index *index, size_t position, float *out, float *spare)
    void pk_request_tables(const pk_index *index)
    long pk_disk_reads()
