"""Compiled helpers that both layouts share: input conversion and the exact scan."""

import numpy as np

from cython cimport floating
from libc.float cimport DBL_MAX
from libc.math cimport fabs, frexp, ldexp, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport calloc, free

from rsretrieval.index._nearest cimport (
    rsr_distance_fn, rsr_distances, rsr_distances_for, rsr_drain, rsr_hit, rsr_kernel,
    rsr_kernel_name, rsr_matrix, rsr_nearest, rsr_new_pager, rsr_offer, rsr_pager, rsr_scan,
)


# Up to here, the squared distance between two vectors of any dimension fits in float32.
cdef float LARGEST = 2.0 ** 54


def kernel_name():
    return rsr_kernel_name(rsr_kernel()).decode()


def convert(source, float[:, ::1] target, int exponent, bint unit):
    """Fill `target` with `source` times 2**exponent, or at unit length.

    `source` is float32 or float64. Returns the first row that is not finite or too large, or -1.
    """
    if source.itemsize == 4:
        return convert_rows[float](source, target, exponent, unit)
    return convert_rows[double](source, target, exponent, unit)


cdef Py_ssize_t convert_rows(
    const floating[:, ::1] source, float[:, ::1] target, int exponent, bint unit
) except -2:
    cdef Py_ssize_t row, d = source.shape[1]
    cdef double factor = ldexp(1, exponent)
    if target.shape[0] != source.shape[0] or target.shape[1] != d:
        raise ValueError("the shapes differ")
    with nogil:
        for row in range(source.shape[0]):
            if unit:
                normalise(&source[row, 0], &target[row, 0], d)
            else:
                multiply(&source[row, 0], &target[row, 0], d, factor, 1)
            if not in_range(&target[row, 0], d):
                return row
    return -1


cdef inline void multiply(
    const floating *source, float *target, Py_ssize_t d, double first, double second
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(d):
        target[i] = <float>(source[i] * first * second)


cdef inline bint in_range(const float *values, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t i
    cdef int inside = 1
    for i in range(d):
        inside &= (values[i] <= LARGEST) & (values[i] >= -LARGEST)
    return inside


cdef inline void normalise(const floating *source, float *target, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t i
    cdef int exponent = 0
    cdef double peak = 0, factor = 1, total = sum_of_squares(source, d, 1)
    if floating is double and not 1e-200 < total < 1e200:  # the squares lost their range
        for i in range(d):
            peak = max(peak, min(fabs(source[i]), DBL_MAX))
        frexp(peak, &exponent)
        factor = ldexp(1, min(-exponent, 1000))
        total = sum_of_squares(source, d, factor)
    multiply(source, target, d, factor, 1 / sqrt(total) if total > 0 else 1)


cdef inline double sum_of_squares(
    const floating *values, Py_ssize_t d, double factor
) noexcept nogil:
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]  # independent, so that they can be vectorised
    cdef Py_ssize_t i, lane
    for i in range(0, d - 7, 8):
        for lane in range(8):
            sums[lane] += (values[i + lane] * factor) * (values[i + lane] * factor)
    for i in range(d - d % 8, d):
        sums[0] += (values[i] * factor) * (values[i] * factor)
    return sums[0] + sums[1] + sums[2] + sums[3] + sums[4] + sums[5] + sums[6] + sums[7]


def chords_to_cosine(float[:, :] distances):
    """Turn distances between unit vectors into cosine distances, in place."""
    cdef Py_ssize_t q, i
    for q in range(distances.shape[0]):
        for i in range(distances.shape[1]):
            distances[q, i] = min(0.5 * distances[q, i] * distances[q, i], 2)


cdef class Nearest:
    """The k nearest rows to each of at least one query, among all that are offered or scanned."""

    cdef const float[:, ::1] queries
    cdef rsr_nearest *heaps
    cdef rsr_hit *hits
    cdef rsr_distance_fn distance
    cdef rsr_pager pager
    cdef bint squared
    cdef Py_ssize_t count, k

    def __cinit__(self, const float[:, ::1] queries, Py_ssize_t k, bint manhattan,
                  bint no_copies=False):
        cdef rsr_distances kernels = rsr_distances_for(rsr_kernel())
        cdef Py_ssize_t q
        self.queries, self.count, self.k = queries, queries.shape[0], k
        if k < 1 or self.count < 1:
            raise ValueError("nothing to find")
        self.squared = not manhattan
        self.distance = kernels.manhattan if manhattan else kernels.squared
        self.pager = rsr_new_pager()
        self.heaps = <rsr_nearest *>calloc(self.count, sizeof(rsr_nearest))
        self.hits = <rsr_hit *>calloc(self.count, k * sizeof(rsr_hit))
        if not self.heaps or not self.hits:
            raise MemoryError
        for q in range(self.count):
            self.heaps[q].hits = self.hits + q * k
            self.heaps[q].k = k
            self.heaps[q].no_copies = no_copies

    def __dealloc__(self):
        free(self.heaps)
        free(self.hits)

    def offer(self, const int64_t[:, :] rows, const float[:, :] distances):
        """Add hits that were found by other means, one line for each query."""
        cdef Py_ssize_t q, i
        cdef float value
        if not (rows.shape[0] == distances.shape[0] == self.count
                and rows.shape[1] == distances.shape[1]):
            raise ValueError("the shapes differ")
        for q in range(self.count):
            for i in range(rows.shape[1]):
                value = distances[q, i]
                rsr_offer(self.heaps + q, value * value if self.squared else value, rows[q, i])

    def scan(self, const float[:, ::1] vectors, int64_t first, const uint8_t[::1] mask):
        """Compare with `vectors`, numbered from `first`. `mask` goes by those numbers."""
        cdef const uint8_t *allowed = NULL
        if vectors.shape[0] == 0:
            return
        if vectors.shape[1] != self.queries.shape[1]:
            raise ValueError("the dimensions differ")
        if mask is not None:
            if not 0 <= first <= mask.shape[0] - vectors.shape[0]:
                raise ValueError("the mask is too short")
            allowed = &mask[first]
        cdef rsr_matrix matrix = rsr_matrix(&vectors[0, 0], vectors.shape[0], vectors.shape[1])
        with nogil:
            rsr_scan(self.heaps, self.distance, &self.queries[0, 0], self.count, &matrix, allowed,
                     first, &self.pager)

    def result(self):
        """Rows and distances, nearest first; None if a distance was not finite."""
        found = np.empty((self.count, self.k), np.int64), np.empty((self.count, self.k), np.float32)
        cdef int64_t[:, ::1] rows = found[0]
        cdef float[:, ::1] distances = found[1]
        cdef Py_ssize_t q
        for q in range(self.count):
            if not rsr_drain(self.heaps + q, self.squared, &rows[q, 0], &distances[q, 0]):
                return None
        return found
