"""Grows and calibrates a forest. Shapes are checked here, so the C code can trust them."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from rsretrieval.index._core cimport rsr_distances, rsr_distances_for, rsr_kernel, rsr_matrix


cdef extern from "forest/forest.h" nogil:
    enum: RSR_SCAN_SHARE
    ctypedef struct rsr_node:
        pass
    ctypedef struct rsr_forest:
        rsr_matrix vectors
        const rsr_node *nodes
        const uint8_t *lists
        size_t slots, list_bytes, bits

    void rsr_shape_forest(rsr_forest *forest, rsr_matrix vectors, size_t trees, size_t leaf_size,
                          int manhattan, int kernel)
    int rsr_trace(const rsr_forest *forest, size_t row, float radius, size_t most,
                  int64_t *efforts, size_t k)
    void rsr_list_set(uint8_t *rows, size_t bits, size_t at, uint32_t row)


cdef extern from "forest/grow.h" nogil:
    ctypedef struct rsr_pair:
        uint32_t first, second
    ctypedef struct rsr_sample:
        const rsr_matrix *vectors
        rsr_distances kernels
        const uint32_t *rows
        size_t count
        float *work
    ctypedef struct rsr_grower:
        rsr_matrix vectors
        rsr_distances kernels
        size_t leaf_size, candidates
        uint64_t seed
        const uint8_t *stop
        rsr_node *nodes
        uint32_t *order
        rsr_pair *history
        float *work

    int rsr_reserve(rsr_grower *grower, size_t count)
    void rsr_release(rsr_grower *grower)
    void rsr_grow(const rsr_grower *grower, size_t node, size_t start, size_t stop, int whole)
    rsr_pair rsr_optimise(const rsr_sample *sample, rsr_pair *history, size_t count)
    float rsr_split(const rsr_grower *grower, rsr_pair pair, uint32_t *rows, size_t count)


cdef rsr_forest shaped(size_t rows, size_t leaf_size) except *:
    cdef rsr_forest forest
    if not rows or not leaf_size:
        raise ValueError("there are no rows or no leaves")
    rsr_shape_forest(&forest, rsr_matrix(NULL, rows, 1), 1, leaf_size, 0, 0)
    return forest


def node_slots(rows, leaf_size):
    """The nodes stored for a tree: all places down to its deepest inner node."""
    return shaped(rows, leaf_size).slots


def list_bytes(rows):
    return shaped(rows, 1).list_bytes


def scan_from(rows):
    """The effort at which a search becomes an exact scan."""
    return -(-rows // <object>RSR_SCAN_SHARE)


cdef check(bint had_memory):
    if not had_memory:
        raise MemoryError


cdef rsr_matrix matrix_of(const float[:, ::1] vectors) except *:
    if not 0 < vectors.shape[0] < 2**31 or vectors.shape[1] < 1:
        raise ValueError("the vectors have an impossible shape")
    return rsr_matrix(&vectors[0, 0], vectors.shape[0], vectors.shape[1])


cdef class Tree:
    """A tree under construction. Threads may grow it at once, on nodes that do not overlap."""

    cdef rsr_grower grower
    cdef object kept  # what the grower points into
    cdef readonly object nodes, order

    def __cinit__(self, vectors, size_t leaf_size, size_t candidates, uint64_t seed,
                  const uint8_t[::1] stop):
        self.kept = vectors, stop
        self.nodes = np.zeros((node_slots(len(vectors), leaf_size), 3), np.uint32)
        self.order = np.arange(len(vectors), dtype=np.uint32)
        self.grower.vectors = matrix_of(vectors)
        self.grower.kernels = rsr_distances_for(rsr_kernel())
        self.grower.leaf_size, self.grower.candidates = leaf_size, candidates
        self.grower.seed, self.grower.stop = seed, &stop[0]
        self.grower.nodes = <rsr_node *><size_t>self.nodes.ctypes.data
        self.grower.order = <uint32_t *><size_t>self.order.ctypes.data

    def grow(self, size_t node, size_t start, size_t stop, bint whole):
        """Split the node that covers order[start:stop], and if `whole` all below it."""
        cdef rsr_grower grower = self.grower
        cdef bint reserved
        with nogil:
            reserved = rsr_reserve(&grower, stop - start)
            if reserved:
                rsr_grow(&grower, node, start, stop, whole)
            rsr_release(&grower)
        check(reserved)

    def split_from(self, pairs):
        """Algorithm 1 on all rows from given candidates, to compare with the paper's text."""
        cdef rsr_grower grower = self.grower
        cdef size_t count = grower.vectors.rows
        cdef rsr_sample sample
        grower.candidates = len(pairs)
        try:
            check(rsr_reserve(&grower, count))
            for at, (first, second) in enumerate(pairs):
                grower.history[<size_t>at] = rsr_pair(first, second)
            sample = rsr_sample(&grower.vectors, grower.kernels, grower.order, count, grower.work)
            pair = rsr_optimise(&sample, grower.history, grower.candidates)
            return pair.first, pair.second, rsr_split(&grower, pair, grower.order, count)
        finally:
            rsr_release(&grower)

    def packed_order(self):
        packed = np.zeros(list_bytes(len(self.order)), np.uint8)
        cdef uint8_t[::1] target = packed
        cdef size_t at, bits = shaped(len(self.order), 1).bits
        for at in range(self.grower.vectors.rows):
            rsr_list_set(&target[0], bits, at, self.grower.order[at])
        return packed


cdef class Forest:
    """Trees that have just been grown, to calibrate them."""

    cdef rsr_forest forest
    cdef object kept  # what the forest points into

    def __cinit__(self, vectors, nodes, const uint8_t[:, ::1] lists, leaf_size, bint manhattan):
        cdef const uint32_t[:, :, ::1] node_view = nodes
        cdef rsr_forest *forest = &self.forest
        self.kept = vectors, nodes, lists
        if (nodes.shape != (lists.shape[0], node_slots(len(vectors), leaf_size), 3)
                or lists.shape[1] != list_bytes(len(vectors)) or not lists.shape[0]):
            raise ValueError("the trees do not fit the vectors")
        rsr_shape_forest(forest, matrix_of(vectors), lists.shape[0], leaf_size, manhattan,
                         rsr_kernel())
        forest.nodes = <const rsr_node *>&node_view[0, 0, 0] if forest.slots else NULL
        forest.lists = &lists[0, 0]

    def trace(self, size_t row, float radius, size_t most, int64_t[::1] efforts):
        """Note in `efforts` when a search from a stored row meets the others within `radius`."""
        cdef bint traced
        with nogil:
            traced = rsr_trace(&self.forest, row, radius, most, &efforts[0], efforts.shape[0])
        check(traced)
