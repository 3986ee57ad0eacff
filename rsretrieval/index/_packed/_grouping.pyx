"""The build's inner loops: splitting nodes, moving rows between leaves, and keeping the nearest.

Points and summaries are float16, passed as their bits. Callers check the shapes.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int16_t, int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from rsretrieval.index._packed._native cimport *


def split(const uint16_t[:, ::1] points, uint32_t[::1] order, const int64_t[:, ::1] bounds,
          const uint32_t[:, ::1] anchors, uint64_t[::1] keys):
    """Split each node, given by (start, middle, stop) in `order`. Returns the planes' offsets.

    `keys` is room beside `order`, of which each node uses its own part.
    """
    offsets = np.empty(bounds.shape[0], np.float32)
    cdef float[::1] out = offsets
    cdef const pk_kernels *kernels = pk_kernels_for(rsr_kernel())
    cdef Py_ssize_t node, start
    with nogil:
        for node in range(bounds.shape[0]):
            start = bounds[node, 0]
            out[node] = pk_split(kernels, &points[0, 0], points.shape[1], &anchors[node, 0],
                                 &order[start], bounds[node, 2] - start, bounds[node, 1] - start,
                                 &keys[start])
    return offsets


cdef class Router:
    """Finds leaves for points, through a tree that was just built."""

    cdef pk_tree tree
    cdef object arrays

    def __init__(self, const uint16_t[:, ::1] summaries, const uint32_t[:, ::1] nodes,
                 const int16_t[:, ::1] sketches=None):
        self.arrays = summaries, nodes, sketches
        if sketches is not None:
            self.tree.sketches = &sketches[0, 0]
        self.tree.kernels = pk_kernels_for(rsr_kernel())
        self.tree.summaries = &summaries[0, 0]
        self.tree.nodes = <const pk_node *>&nodes[0, 0] if nodes.shape[0] else NULL
        self.tree.leaves = summaries.shape[0]
        self.tree.width = summaries.shape[1]
        self.tree.buckets = nodes.shape[0] + 1

    cdef uint64_t[::1] room(self):
        return np.empty(pk_walk_bytes(&self.tree) // 8 + 1, np.uint64)

    def assign(self, const uint16_t[:, ::1] points, uint32_t[::1] leaf_of):
        """Where a search for a point might miss its leaf, or it has none, give it another."""
        cdef uint64_t[::1] keys = self.room()
        cdef Py_ssize_t row
        with nogil:
            for row in range(points.shape[0]):
                leaf_of[row] = pk_reachable_leaf(&self.tree, &points[row, 0], leaf_of[row], &keys[0])

    def move(self, const uint16_t[:, ::1] points, const uint32_t[::1] order,
             const uint32_t[::1] starts, size_t first, size_t last, size_t neighbours,
             size_t scored, uint32_t[::1] leaf_of):
        """Give each row of the leaves `first` to `last` the nearest of its leaf's neighbours."""
        cdef size_t leaf, at, best, width = self.tree.width
        neighbours = min(neighbours, self.tree.leaves)
        cdef uint16_t[:, ::1] near = np.empty((neighbours + 1, width), np.uint16)
        cdef uint64_t[::1] keys = self.room(), scores = np.empty(neighbours + 1, np.uint64)
        cdef const pk_half *summaries = self.tree.summaries
        with nogil:
            for leaf in range(first, last):
                pk_leaves_near(&self.tree, summaries + leaf * width, max(scored, neighbours),
                               neighbours, &keys[0])
                # The row's own leaf comes first and so wins ties, or copies would all pile up.
                memcpy(&near[0, 0], summaries + leaf * width, 2 * width)
                for at in range(neighbours):
                    memcpy(&near[at + 1, 0], summaries + pk_number(keys[at]) * width, 2 * width)
                for at in range(starts[leaf], starts[leaf + 1]):
                    best = pk_nearest_of(&self.tree, &near[0, 0], neighbours + 1,
                                         &points[order[at], 0], &scores[0])
                    leaf_of[order[at]] = pk_number(keys[best - 1]) if best else leaf


def leaf_sizes(const uint32_t[::1] leaf_of, size_t leaves):
    """np.bincount, without its copy of the whole array."""
    sizes = np.zeros(leaves, np.int64)
    cdef int64_t[::1] out = sizes
    cdef Py_ssize_t row
    with nogil:
        for row in range(leaf_of.shape[0]):
            out[leaf_of[row]] += 1
    return sizes


def sort_by_leaf(const uint32_t[::1] leaf_of, starts, uint32_t[::1] order):
    """Fill `order` with the rows, leaf by leaf."""
    cdef uint32_t[::1] ends = starts.copy()
    cdef Py_ssize_t row
    with nogil:
        for row in range(leaf_of.shape[0]):
            order[ends[leaf_of[row]]] = row
            ends[leaf_of[row]] += 1


def add_rows(float[:, ::1] sums, const uint32_t[::1] leaf_of, const float[:, ::1] rows):
    """sums[leaf_of[i]] += rows[i]"""
    cdef Py_ssize_t row, column
    cdef float *target
    cdef const float *source
    with nogil:
        for row in range(rows.shape[0]):
            target, source = &sums[leaf_of[row], 0], &rows[row, 0]
            for column in range(rows.shape[1]):
                target[column] += source[column]


def fingerprints(const float[:, ::1] rows):
    """A hash of each row's bits."""
    prints = np.empty(rows.shape[0], np.uint64)
    cdef uint64_t[::1] out = prints
    cdef uint64_t[::1] factors = np.random.PCG64(0).random_raw(rows.shape[1]) | np.uint64(1)
    cdef uint64_t total
    cdef uint32_t bits
    cdef Py_ssize_t row, column
    with nogil:
        for row in range(rows.shape[0]):
            total = 0
            for column in range(rows.shape[1]):
                memcpy(&bits, &rows[row, column], 4)
                total += bits * factors[column]
            out[row] = total
    return prints


def find_copies(const uint64_t[::1] prints, uint32_t[::1] table, uint32_t[::1] first_copy,
                uint32_t[::1] copies):
    """Give each row the first with its fingerprint, and count those that each first stands for.

    `table` is a hash table of row numbers plus one. It starts as zeros, and is longer than the rows.
    """
    cdef size_t row, at, size = table.shape[0]
    with nogil:
        for row in range(<size_t>prints.shape[0]):
            at = ((prints[row] ^ prints[row] >> 32) * 0x9E3779B97F4A7C15ULL >> 32) * size >> 32
            while table[at] and prints[table[at] - 1] != prints[row]:
                at = at + 1 if at + 1 < size else 0
            if not table[at]:
                table[at] = row + 1
            first_copy[row] = table[at] - 1
            copies[table[at] - 1] += 1


cdef class Smallest:
    """For each query, the `k` rows of the smallest scores, but for its own."""

    cdef uint64_t[:, ::1] keys  # twice k, so that they are rarely trimmed
    cdef int64_t[::1] counts
    cdef float[::1] bounds
    cdef const int64_t[::1] own
    cdef Py_ssize_t k

    def __init__(self, const int64_t[::1] own, Py_ssize_t k):
        queries = own.shape[0]
        self.own = own
        self.keys = np.empty((queries, 2 * k), np.uint64)
        self.counts = np.zeros(queries, np.int64)
        self.bounds = np.full(queries, INFINITY, np.float32)
        self.k = k

    def offer(self, const float[:, ::1] products, const float[::1] norms, uint32_t first):
        """Row `first + j` scores norms[j] - 2 * products[query, j]."""
        cdef Py_ssize_t query, row
        cdef float score, bound
        with nogil:
            for query in range(products.shape[0]):
                bound = self.bounds[query]
                for row in range(products.shape[1]):
                    score = norms[row] - 2 * products[query, row]
                    if score < bound and first + row != self.own[query]:
                        self.keys[query, self.counts[query]] = pk_key_of(score, first + row)
                        self.counts[query] += 1
                        if self.counts[query] == 2 * self.k:
                            bound = self.trim(query)

    cdef float trim(self, Py_ssize_t query) noexcept nogil:
        pk_select(&self.keys[query, 0], self.counts[query], self.k - 1)
        self.counts[query] = self.k
        self.bounds[query] = pk_score(self.keys[query, self.k - 1])
        return self.bounds[query]

    def rows(self):
        """In no order. At least k rows must have been offered."""
        for query in range(self.keys.shape[0]):
            self.trim(query)
        return np.asarray(self.keys)[:, : self.k].astype(np.uint32).astype(np.int64)
