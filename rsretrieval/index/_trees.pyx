"""The forest's compiled core. Shapes are checked here, so the C code can trust them."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc

from rsretrieval.index._nearest cimport (
    rsr_distance_fn, rsr_distances, rsr_distances_for, rsr_drain, rsr_hit, rsr_kernel, rsr_matrix,
    rsr_nearest,
)


cdef extern from "forest/forest.h" nogil:
    enum: RSR_OK, RSR_NO_MEMORY, RSR_BAD_TREES, RSR_BAD_VECTORS
    ctypedef struct rsr_node:
        pass
    ctypedef struct rsr_forest:
        rsr_matrix vectors
        const rsr_node *nodes
        const uint8_t *lists
        size_t trees, leaf_size, slots, list_bytes, bits
        rsr_distances kernels
        rsr_distance_fn distance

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


cdef extern from "forest/search.h" nogil:
    enum: RSR_SCAN_SHARE
    int rsr_search(const rsr_forest *forest, const float *query, size_t effort,
                   const uint8_t *mask, size_t eligible, rsr_nearest *nearest)
    int rsr_trace(const rsr_forest *forest, size_t row, float bound, size_t most,
                  int64_t *efforts, size_t k)


class Damaged(Exception):
    """The stored forest cannot be right."""


def node_slots(rows, leaf_size):
    """The nodes stored for a tree: all places down to its deepest inner node."""
    return (1 << (-(-rows // leaf_size) - 1).bit_length()) - 1


def list_bytes(rows):
    return (rows * entry_bits(rows) + 7) // 8 + 7


def scan_from(rows):
    """The effort at which a search becomes an exact scan."""
    return -(-rows // <object>RSR_SCAN_SHARE)


cdef size_t entry_bits(rows):
    return max(1, (rows - 1).bit_length())


cdef check(int status):
    if status == RSR_NO_MEMORY:
        raise MemoryError
    if status == RSR_BAD_TREES:
        raise Damaged("a tree holds a row or an offset that cannot be")
    if status == RSR_BAD_VECTORS:
        raise Damaged("a stored vector is not finite")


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
        cdef int status
        with nogil:
            status = rsr_reserve(&grower, stop - start)
            if status == RSR_OK:
                rsr_grow(&grower, node, start, stop, whole)
            rsr_release(&grower)
        check(status)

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
        cdef size_t at, bits = entry_bits(len(self.order))
        for at in range(self.grower.vectors.rows):
            rsr_list_set(&target[0], bits, at, self.grower.order[at])
        return packed


cdef class Forest:
    """Stored trees over their vectors."""

    cdef rsr_forest forest
    cdef bint squared
    cdef object kept  # what the forest points into

    def __cinit__(self, vectors, nodes, const uint8_t[:, ::1] lists, leaf_size, bint manhattan):
        cdef const uint32_t[:, :, ::1] node_view = nodes
        cdef rsr_forest *forest = &self.forest
        self.kept = vectors, nodes, lists
        self.squared = not manhattan
        forest.vectors = matrix_of(vectors)
        forest.trees, forest.leaf_size = lists.shape[0], leaf_size
        if forest.trees < 1 or forest.leaf_size < 1:
            raise ValueError("there are no trees or no leaves")
        forest.slots = node_slots(len(vectors), leaf_size)
        forest.list_bytes, forest.bits = list_bytes(len(vectors)), entry_bits(len(vectors))
        if (nodes.shape != (forest.trees, forest.slots, 3)
                or <size_t>lists.shape[1] != forest.list_bytes):
            raise ValueError("the trees do not fit the vectors")
        forest.nodes = <const rsr_node *>&node_view[0, 0, 0] if forest.slots else NULL
        forest.lists = &lists[0, 0]
        forest.kernels = rsr_distances_for(rsr_kernel())
        forest.distance = forest.kernels.manhattan if manhattan else forest.kernels.squared

    def search(self, const float[:, ::1] queries, size_t k, size_t effort,
               const uint8_t[::1] mask, size_t eligible):
        cdef const uint8_t *allowed = NULL
        cdef Py_ssize_t q
        cdef int status = RSR_OK
        if <size_t>queries.shape[1] != self.forest.vectors.dimension or not 0 < k <= eligible:
            raise ValueError("the queries do not fit the forest")
        if mask is not None:
            if <size_t>mask.shape[0] != self.forest.vectors.rows:
                raise ValueError("the mask does not fit the forest")
            allowed = &mask[0]
        shape = queries.shape[0], k
        found = np.empty(shape, np.int64), np.empty(shape, np.float32)
        cdef int64_t[:, ::1] rows = found[0]
        cdef float[:, ::1] distances = found[1]
        cdef rsr_nearest nearest = rsr_nearest(<rsr_hit *>malloc(k * sizeof(rsr_hit)), k, 0, 0, 0)
        if not nearest.hits:
            raise MemoryError
        with nogil:
            for q in range(queries.shape[0]):
                status = rsr_search(
                    &self.forest, &queries[q, 0], max(effort, k), allowed, eligible, &nearest)
                if status != RSR_OK:
                    break
                if not rsr_drain(&nearest, self.squared, &rows[q, 0], &distances[q, 0]):
                    status = RSR_BAD_VECTORS
                    break
            free(nearest.hits)
        check(status)
        return found

    def trace(self, size_t row, float radius, size_t most, int64_t[::1] efforts):
        """Note in `efforts` when a search from a stored row meets the others within `radius`."""
        cdef float bound = radius * radius if self.squared else radius
        cdef int status
        with nogil:
            status = rsr_trace(&self.forest, row, bound, most, &efforts[0], efforts.shape[0])
        check(status)
