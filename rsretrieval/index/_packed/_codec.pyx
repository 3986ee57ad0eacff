"""Rotates vectors, and turns their residuals into codes and back. Callers check the shapes."""

import numpy as np

from libc.stdint cimport int8_t, uint8_t, uint32_t
from libc.string cimport memcpy

from rsretrieval.index._packed._native cimport *

BLOCK = PK_BLOCK
GROUP = PK_GROUP
SET = PK_SET
MAX_BITS = PK_MAX_BITS
CENTRE_SLOTS = PK_CENTRE_SLOTS
OVERREAD = PK_OVERREAD
REFERENCE_RANK = PK_REFERENCE_RANK

cdef enum:
    TOGETHER = 16  # rows that are rotated at once


cdef class Rotation:
    def __init__(self, const float[::1] mean, const int8_t[::1] normals,
                 const float[:, ::1] pivots, const uint32_t[:, ::1] spans):
        cdef Py_ssize_t last = spans.shape[0] - 1
        self.arrays = mean, normals, pivots, spans
        self.kernels = pk_kernels_for(rsr_kernel())
        self.c.dimension = mean.shape[0]
        self.c.width = spans[last, 0] + spans[last, 1]
        self.c.reflections = pivots.shape[0]
        self.c.span_count = spans.shape[0]
        self.c.mean = &mean[0]
        self.c.normals = &normals[0] if pivots.shape[0] else NULL
        self.c.pivots = <const pk_pivot *>&pivots[0, 0] if pivots.shape[0] else NULL
        self.c.spans = <const pk_span *>&spans[0, 0]

    def rotate(self, const float[:, ::1] vectors, size_t wanted=0):
        """The first `wanted` coordinates, which must be whole spans; by default, all."""
        wanted = wanted or self.c.width
        rotated = np.empty((vectors.shape[0], wanted), np.float32)
        cdef float[:, ::1] out = rotated
        cdef size_t width = self.c.width
        cdef float[::1] room = np.empty((PK_SET + TOGETHER) * width + 16, np.float32)
        cdef float *widened = <float *>((<size_t>&room[0] + 63) & ~<size_t>63)
        cdef float *whole = widened + PK_SET * width
        cdef Py_ssize_t first = 0, row, count
        with nogil:
            while first < vectors.shape[0]:
                count = min(<Py_ssize_t>TOGETHER, vectors.shape[0] - first)
                self.kernels.rotate(&self.c, &vectors[first, 0], count, wanted, whole, widened)
                for row in range(count):
                    memcpy(&out[first + row, 0], whole + row * width, wanted * sizeof(float))
                first += count
        return rotated


cdef class Codec:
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
                self.kernels.decode(&self.c, NULL, &fine[row, 0], &out[row, 0])
        return decoded

    def estimate(self, const float[:, ::1] queries, const uint8_t[:, ::1] coarse,
                 const uint8_t[:, ::1] fine):
        """The squared distance from each query, relative to a centre, to the record beside it."""
        estimates = np.empty(queries.shape[0], np.float32)
        cdef float[::1] out = estimates, decoded = np.empty(self.c.width, np.float32)
        cdef Py_ssize_t row
        with nogil:
            for row in range(queries.shape[0]):
                self.kernels.decode(&self.c, &coarse[row, 0], &fine[row, 0], &decoded[0])
                out[row] = pk_corrected(
                    self.kernels.apart(&queries[row, 0], &decoded[0], self.c.width), &fine[row, 0]
                )
        return estimates
