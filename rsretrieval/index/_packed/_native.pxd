from libc.stdint cimport int8_t, int16_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "packed/packed.h" nogil:
    enum:
        PK_BLOCK, PK_GROUP, PK_SET, PK_MAX_BITS, PK_MAX_MATRIX, PK_CENTRE_RECORDS, PK_OVERREAD
        PK_BUCKET, PK_WINDOW, PK_REFERENCE_RANK, PK_SKETCH, PK_SKETCH_STEPS, PK_MOST_SKETCHED

    ctypedef uint16_t pk_half
    ctypedef uint64_t pk_key
    ctypedef float (*rsr_distance_fn)(const float *, const float *, size_t, float) noexcept

    ctypedef struct rsr_error:
        char message[252]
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
        const uint8_t *matrix
        const float *scales
    ctypedef struct pk_part:
        pass
    ctypedef struct pk_code:
        pk_part whole
        size_t width, head, span_count, part_count, coarse_size, fine_size
        const pk_span *spans
        const float *weights
    ctypedef struct pk_row:
        const uint8_t *coarse
        const uint8_t *fine
        const float *values
    ctypedef struct pk_kernels:
        void add_decoded(const pk_code *, const pk_part *, const uint8_t *, const uint8_t *, float,
                         const float *, float *) noexcept nogil
        void add_distances(const pk_code *, const pk_part *, const pk_row *, size_t,
                           float *) noexcept nogil
        void encode(const pk_code *, const float *, size_t, uint8_t *, uint8_t *, float *) noexcept nogil
    ctypedef struct pk_node:
        pass
    ctypedef struct pk_tree:
        const pk_kernels *kernels
        const pk_half *summaries
        const int16_t *sketches
        const pk_node *nodes
        size_t leaves, width, buckets
    ctypedef struct pk_setting:
        size_t effort, shortlist
    ctypedef struct pk_index:
        pk_basis basis
        pk_code code
        pk_tree tree
        size_t rows
        float unit, growth
        float cutoffs[2]
        pk_setting balance
        const uint32_t *starts
        const uint32_t *positions
        const uint8_t *coarse
        const uint8_t *fine
        rsr_matrix originals
        rsr_distance_fn distance

    int rsr_kernel()
    rsr_distances rsr_distances_for(int kernel)
    const pk_kernels *pk_kernels_for(int kernel)

    void pk_measure(pk_code *code)
    float pk_corrected(float to_decoded, const uint8_t *fine)
    size_t pk_locator_bits(size_t rows)
    size_t pk_locator_bytes(size_t rows)
    void pk_rotate(const pk_kernels *kernels, const pk_basis *basis, const float *vectors,
                   size_t rows, size_t wanted, float *out, float *room)
    void pk_unrotate(const pk_kernels *kernels, const pk_basis *basis, float *vector, float *spare)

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

    size_t rsr_packed_shortlist(pk_setting balance, size_t effort, size_t k)
    size_t rsr_packed_trial_size(const pk_index *index, size_t k, pk_setting setting)
    int rsr_packed_trial(const pk_index *index, size_t k, pk_setting setting, const float *query,
                         const float *rotated, void *scratch, int64_t *positions, float *distances,
                         rsr_error *error)
    int rsr_packed_decode(const void *index, const uint32_t *slots, size_t count, float *rotated,
                          float *spare, rsr_error *error)
