"""Searches the sections of a packed index. Callers check the shapes; the content is checked here."""

import numpy as np

from cpython.buffer cimport PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from rsretrieval.index._packed._codec cimport Codec, Rotation
from rsretrieval.index._packed._native cimport *

cdef enum:
    WARY_FOR = 3  # searches that go on asking for their pages after the last read from disk

cdef float ORDINARY = 1e9  # a query with a larger value, or NaN, goes through the full checks
cdef dict DAMAGE = {
    PK_BAD_NODE: "a node of its tree names a leaf that is not there",
    PK_BAD_LEAF: "its leaves do not fit its rows",
    PK_BAD_ROW: "a leaf names a row that is not there",
    PK_BAD_CODE: "a stored vector is not finite",
}
cdef object empty = np.empty, INT64 = np.dtype(np.int64), FLOAT32 = np.dtype(np.float32)


class Damaged(Exception):
    """The sections hold something that no build writes."""


cdef pk_plan plan_of(size_t k, size_t effort, size_t shortlist, size_t eligible) noexcept:
    shortlist = min(max(shortlist, k), eligible)
    return pk_plan(min(max(effort, shortlist), eligible), shortlist, eligible, NULL, 0)


cdef void *data_of(array) except NULL:
    """Valid for as long as the array lives."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)
    PyBuffer_Release(&view)
    return view.buf


cdef class Scanner:
    cdef pk_index index
    cdef object arrays
    cdef int wary  # a hint that threads share without a lock; a lost update costs only time

    def __init__(self, Rotation rotation, Codec codec, float unit, float growth,
                 const uint16_t[:, ::1] summaries, const uint32_t[:, ::1] nodes,
                 const uint32_t[::1] starts, const uint32_t[::1] numbers,
                 const uint8_t[:, ::1] coarse, const uint8_t[:, ::1] fine,
                 const float[:, ::1] originals):
        self.arrays = rotation, codec, summaries, nodes, starts, numbers, coarse, fine, originals
        self.wary = 1
        self.index.basis = rotation.c
        self.index.code = codec.c
        self.index.tree.kernels = codec.kernels
        self.index.tree.summaries = &summaries[0, 0]
        self.index.tree.nodes = <const pk_node *>&nodes[0, 0] if nodes.shape[0] else NULL
        self.index.tree.leaves = summaries.shape[0]
        self.index.tree.width = summaries.shape[1]
        self.index.tree.buckets = nodes.shape[0] + 1
        self.index.rows = numbers.shape[0]
        self.index.unit = unit
        self.index.growth = growth
        self.index.starts = &starts[0]
        self.index.numbers = &numbers[0]
        self.index.coarse = &coarse[0, 0]
        if originals is None:
            self.index.fine = &fine[0, 0]
        else:
            self.index.originals = rsr_matrix(&originals[0, 0], numbers.shape[0], rotation.c.dimension)
            self.index.distance = rsr_distances_for(rsr_kernel()).squared

    def search(self, const float[:, ::1] queries, size_t k, size_t effort, size_t shortlist,
               const uint8_t[::1] mask, size_t eligible, const float[:, ::1] rotated=None):
        cdef Py_ssize_t count = queries.shape[0]
        found = empty((count, k), INT64), empty((count, k), FLOAT32)
        cdef int64_t[:, ::1] rows = found[0]
        cdef float[:, ::1] distances = found[1]
        cdef pk_plan plan = plan_of(k, effort, shortlist, eligible)
        if mask is not None:
            plan.mask = &mask[0]
        cdef const float *given = NULL
        if rotated is not None:
            given = &rotated[0, 0]
        self.run(plan, &queries[0, 0], given, count, k, &rows[0, 0], &distances[0, 0])
        return found

    def search_one(self, size_t k, size_t effort, size_t shortlist, query):
        """As search() with no mask, for an unchecked array of shape (d,). None if it is not plain.

        Memoryviews and a second axis would add a tenth to a search's time.
        """
        cdef Py_buffer view
        cdef const float *values
        cdef size_t i, dimension = self.index.basis.dimension
        cdef int ordinary = 1
        if query.dtype is not FLOAT32:
            return None
        PyObject_GetBuffer(query, &view, PyBUF_STRIDES)
        try:
            values = <const float *>view.buf
            if (view.ndim != 1 or <size_t>view.shape[0] != dimension or view.strides[0] != 4
                    or <size_t>values % 4):
                return None
            for i in range(dimension):
                ordinary &= (values[i] <= ORDINARY) & (values[i] >= -ORDINARY)
            if not ordinary:
                return None
            rows, distances = empty(k, INT64), empty(k, FLOAT32)
            self.run(plan_of(k, effort, shortlist, self.index.rows), values, NULL, 1, k,
                     <int64_t *>data_of(rows), <float *>data_of(distances))
            return rows, distances
        finally:
            PyBuffer_Release(&view)

    cdef int run(self, pk_plan plan, const float *queries, const float *rotated, size_t count,
                 size_t k, int64_t *rows, float *distances) except -1:
        cdef void *room = malloc(pk_search_bytes(&self.index, &plan, k))
        if room == NULL:
            raise MemoryError
        cdef int status = PK_OK
        cdef long reads, before
        cdef size_t query
        with nogil:
            reads = pk_disk_reads()
            for query in range(count):
                plan.cold = self.wary
                if plan.cold:
                    pk_request_tables(&self.index)
                status = pk_find(&self.index, &plan, queries + query * self.index.basis.dimension,
                                 rotated + query * self.index.code.width if rotated else NULL,
                                 k, room, rows + query * k, distances + query * k)
                if status != PK_OK:
                    break
                before, reads = reads, pk_disk_reads()
                if reads != before:
                    self.wary = WARY_FOR
                elif plan.cold:
                    self.wary = plan.cold - 1
            free(room)
        if status != PK_OK:
            raise Damaged(DAMAGE[status])
        return 0

    def restore(self, const int64_t[::1] positions):
        """The vectors that the codes at those positions stand for."""
        cdef size_t dimension = self.index.basis.dimension
        vectors = np.empty((positions.shape[0], dimension), np.float32)
        cdef float[:, ::1] out = vectors
        cdef float[:, ::1] room = np.empty((2, self.index.code.width), np.float32)
        cdef Py_ssize_t row
        cdef int status = PK_OK
        with nogil:
            for row in range(positions.shape[0]):
                status = pk_restore(&self.index, positions[row], &room[0, 0], &room[1, 0])
                if status != PK_OK:
                    break
                self.index.tree.kernels.unrotate(&self.index.basis, &room[0, 0])
                memcpy(&out[row, 0], &room[0, 0], dimension * sizeof(float))
        if status != PK_OK:
            raise Damaged(DAMAGE[status])
        return vectors
