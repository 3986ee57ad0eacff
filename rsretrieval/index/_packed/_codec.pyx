"""What a build needs of core/packed: rotating vectors, coding them, and searching the result.

Callers check the shapes.
"""

import numpy as np

from libc.stdint cimport int8_t, int16_t, int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy

from rsretrieval.index._packed._native cimport *

BLOCK = PK_BLOCK
GROUP = PK_GROUP
SET = PK_SET
MAX_BITS = PK_MAX_BITS
MAX_MATRIX = PK_MAX_MATRIX
CENTRE_RECORDS = PK_CENTRE_RECORDS
OVERREAD = PK_OVERREAD
BUCKET = PK_BUCKET
WINDOW = PK_WINDOW
REFERENCE_RANK = PK_REFERENCE_RANK
SKETCH = PK_SKETCH
SKETCH_STEPS = PK_SKETCH_STEPS
MOST_SKETCHED = PK_MOST_SKETCHED

cdef enum:
    TOGETHER = 16  # rows that are rotated at once


class Damaged(Exception):
    """The sections hold something that no build writes."""


def shortlist_for(balance, size_t effort, size_t k):
    """Carry the balance of an (effort, shortlist) over to another search."""
    return rsr_packed_shortlist(pk_setting(balance[0], balance[1]), effort, k)


def locator_sizes(size_t rows):
    """The bits of one locator, and the bytes of their section."""
    return pk_locator_bits(rows), pk_locator_bytes(rows)


cdef float[::1] aligned_floats(size_t count):
    room = np.empty(count + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :]


cdef class Rotation:
    """`table` and `factors` are the normals and their pivots, or the matrix and its scales."""

    cdef pk_basis c
    cdef const pk_kernels *kernels
    cdef object arrays

    def __init__(self, const float[::1] mean, table, factors, const uint32_t[:, ::1] spans):
        cdef Py_ssize_t last = spans.shape[0] - 1
        cdef const uint8_t[::1] entries = table.reshape(-1).view(np.uint8)
        cdef const float[::1] numbers = factors.reshape(-1)
        self.arrays = mean, entries, numbers, spans
        self.kernels = pk_kernels_for(rsr_kernel())
        self.c.dimension = mean.shape[0]
        self.c.width = spans[last, 0] + spans[last, 1]
        self.c.span_count = spans.shape[0]
        self.c.mean = &mean[0]
        self.c.spans = <const pk_span *>&spans[0, 0]
        if factors.ndim == 1:
            self.c.matrix, self.c.scales = &entries[0], &numbers[0]
        elif len(factors):
            self.c.reflections = len(factors)
            self.c.normals, self.c.pivots = <const int8_t *>&entries[0], <const pk_pivot *>&numbers[0]

    def rotate(self, const float[:, ::1] vectors, size_t wanted=0):
        """The first `wanted` coordinates, which must be whole spans; by default, all."""
        wanted = wanted or self.c.width
        rotated = np.empty((vectors.shape[0], wanted), np.float32)
        cdef float[:, ::1] out = rotated
        cdef size_t width = self.c.width
        cdef float[::1] room = aligned_floats((PK_SET + TOGETHER) * width)
        cdef float *whole = &room[PK_SET * width]
        cdef Py_ssize_t first = 0, row, count
        with nogil:
            while first < vectors.shape[0]:
                count = min(<Py_ssize_t>TOGETHER, vectors.shape[0] - first)
                pk_rotate(self.kernels, &self.c, &vectors[first, 0], count, wanted, whole, &room[0])
                for row in range(count):
                    memcpy(&out[first + row, 0], whole + row * width, wanted * sizeof(float))
                first += count
        return rotated


cdef class Codec:
    cdef pk_code c
    cdef const pk_kernels *kernels
    cdef object arrays

    def __init__(self, const uint32_t[:, ::1] spans, const float[::1] weights):
        cdef Py_ssize_t last = spans.shape[0] - 1
        self.arrays = spans, weights
        self.kernels = pk_kernels_for(rsr_kernel())
        self.c.width = spans[last, 0] + spans[last, 1]
        self.c.head = weights.shape[0]
        self.c.span_count = spans.shape[0]
        self.c.spans = <const pk_span *>&spans[0, 0]
        self.c.weights = &weights[0]
        pk_measure(&self.c)

    @property
    def coarse_size(self):
        return self.c.coarse_size

    @property
    def fine_size(self):
        return self.c.fine_size

    def encode(self, const float[:, ::1] residuals):
        cdef Py_ssize_t row, count = residuals.shape[0]
        records = (np.empty((count, self.c.coarse_size), np.uint8),
                   np.empty((count, self.c.fine_size), np.uint8))
        cdef uint8_t[:, ::1] coarse = records[0], fine = records[1]
        cdef float[::1] rest = np.empty(8 * self.c.width, np.float32)
        with nogil:
            for row in range(0, count, 8):
                self.kernels.encode(&self.c, &residuals[row, 0], min(8, count - row),
                                    &coarse[row, 0], &fine[row, 0], &rest[0])
        return records

    def decode_tails(self, const uint8_t[:, ::1] fine):
        """What the records of leaves' centres stand for, with zeros in the head."""
        decoded = np.zeros((fine.shape[0], self.c.width), np.float32)
        cdef float[:, ::1] out = decoded
        cdef Py_ssize_t row
        with nogil:
            for row in range(fine.shape[0]):
                self.kernels.add_decoded(
                    &self.c, &self.c.whole, NULL, &fine[row, 0], 1, &out[row, 0], &out[row, 0])
        return decoded

    def estimate(self, const float[:, ::1] queries, const uint8_t[:, ::1] coarse,
                 const uint8_t[:, ::1] fine):
        """The squared distance from each query, relative to a centre, to the record beside it."""
        estimates = np.zeros(queries.shape[0], np.float32)
        cdef float[::1] out = estimates
        cdef Py_ssize_t row
        cdef pk_row one
        with nogil:
            for row in range(queries.shape[0]):
                one.coarse, one.fine, one.values = &coarse[row, 0], &fine[row, 0], &queries[row, 0]
                self.kernels.add_distances(&self.c, &self.c.whole, &one, 1, &out[row])
                out[row] = pk_corrected(out[row], one.fine)
        return estimates


cdef class Scanner:
    """Searches sections that are still being written, at any effort and shortlist."""

    cdef pk_index index
    cdef object arrays

    def __init__(self, Rotation rotation, Codec codec, float unit, float growth,
                 const uint16_t[:, ::1] summaries, const uint32_t[:, ::1] nodes,
                 const uint32_t[::1] starts, const uint32_t[::1] positions,
                 const uint8_t[:, ::1] coarse, const uint8_t[:, ::1] fine,
                 const float[:, ::1] originals, const int16_t[:, ::1] sketches):
        self.arrays = (rotation, codec, summaries, nodes, starts, positions, coarse, fine, originals,
                       sketches)
        self.index.basis = rotation.c
        self.index.code = codec.c
        self.index.tree.kernels = codec.kernels
        self.index.tree.summaries = &summaries[0, 0]
        self.index.tree.nodes = <const pk_node *>&nodes[0, 0] if nodes.shape[0] else NULL
        if sketches is not None:
            self.index.tree.sketches = &sketches[0, 0]
        self.index.tree.leaves = summaries.shape[0]
        self.index.tree.width = summaries.shape[1]
        self.index.tree.buckets = nodes.shape[0] + 1
        self.index.rows = positions.shape[0]
        self.index.unit = unit
        self.index.growth = growth
        self.index.starts = &starts[0]
        self.index.positions = &positions[0]
        self.index.coarse = &coarse[0, 0]
        if originals is None:
            self.index.fine = &fine[0, 0]
        else:
            self.index.originals = rsr_matrix(&originals[0, 0], self.index.rows, rotation.c.dimension)
            self.index.distance = rsr_distances_for(rsr_kernel()).squared

    @property
    def leaves(self):
        return self.index.tree.leaves

    @property
    def cutoff_count(self):
        """How often the ranking can drop rows."""
        return self.index.code.part_count - 1 if self.index.fine else 0

    def set_cutoffs(self, cutoffs, balance):
        """None or `cutoff_count` of them, for that balance. No search may be running."""
        self.index.balance = pk_setting(balance[0], balance[1])
        self.index.cutoffs = [*cutoffs, 0, 0][:2]

    def search(self, const float[:, ::1] queries, size_t k, size_t effort, size_t shortlist,
               const float[:, ::1] rotated=None):
        """The positions of the hits. `rotated` spares rotating the queries."""
        found = np.empty((queries.shape[0], k), np.int64)
        cdef int64_t[:, ::1] positions = found
        cdef pk_setting setting = pk_setting(effort, shortlist)
        cdef float[::1] distances = np.empty(k, np.float32)
        cdef float[::1] room = aligned_floats(rsr_packed_trial_size(&self.index, k, setting) // 4 + 1)
        cdef bint given = rotated is not None, failed = False
        cdef rsr_error error
        cdef Py_ssize_t at
        with nogil:
            for at in range(queries.shape[0]):
                failed = failed or rsr_packed_trial(
                    &self.index, k, setting, &queries[at, 0], &rotated[at, 0] if given else NULL,
                    &room[0], &positions[at, 0], &distances[0], &error)
        if failed:
            raise Damaged(error.message.decode())
        return found

    def restore(self, const uint32_t[::1] slots):
        """The vectors that the codes in those slots stand for."""
        cdef size_t dimension = self.index.basis.dimension, width = self.index.code.width
        vectors = np.empty((slots.shape[0], dimension), np.float32)
        cdef float[:, ::1] out = vectors
        cdef float[::1] room = aligned_floats(3 * width)
        cdef rsr_error error
        cdef Py_ssize_t at
        for at in range(slots.shape[0]):
            if rsr_packed_decode(&self.index, &slots[at], 1, &room[0], &room[width], &error):
                raise Damaged(error.message.decode())
            pk_unrotate(self.index.tree.kernels, &self.index.basis, &room[0], &room[width])
            memcpy(&out[at, 0], &room[0], dimension * sizeof(float))
        return vectors
