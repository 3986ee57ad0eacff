"""Searches a stored packed index."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index._container import IndexFile, Json, SectionWriter
from rsretrieval.index._layout import Found, Mask, RowNumbers, Shortcut
from rsretrieval.index._packed._compaction import History, compact
from rsretrieval.index._packed._scanner import Damaged
from rsretrieval.index._packed._sections import Stored
from rsretrieval.index._packed._shape import PREFIX, Shape
from rsretrieval.index._space import Floats, Rows, spans

# (queries, k, effort, mask, eligible); an effort beyond the eligible rows lengthens the shortlist
Search = Callable[[Floats, int, int, Mask | None, int], Found]

_MILD = 0.1  # the share of rows that a mask may refuse and still be applied to the hits alone
_GROWTH = 4
_UNCHANGED = 0.9


def search_masked(
    search: Search, queries: Floats, k: int, effort: int, mask: Mask, eligible: int, most: int
) -> Found:
    """`most` is the effort at which every eligible row is ranked."""
    rows, distances = np.empty((len(queries), k), np.int64), np.empty((len(queries), k), np.float32)
    pending = np.arange(len(queries))

    if eligible >= (1 - _MILD) * len(mask):
        near, apart = search(
            queries, min(len(mask), k + k // 4 + 3), effort + effort // 4, None, len(mask)
        )
        refused = mask[near] == 0
        first = refused.argsort(kind="stable")[:, :k]
        rows, distances = np.take_along_axis(near, first, 1), np.take_along_axis(apart, first, 1)
        pending = np.flatnonzero(np.take_along_axis(refused, first, 1)[:, -1])

    # Widen each search until that hardly changes its hits.
    has_hits = False
    while len(pending):
        near, apart = search(queries[pending], k, effort, mask, eligible)
        settled = np.full(len(pending), effort >= most)
        if has_hits:
            settled |= (apart[:, -1:] >= distances[pending]).mean(axis=1) >= _UNCHANGED
        rows[pending], distances[pending] = near, apart
        pending, effort, has_hits = pending[~settled], effort * _GROWTH, True
    return rows, distances


class Reader:
    def __init__(self, file: IndexFile, meta: Json) -> None:
        shape, unit = Shape.parse(meta), float(meta["unit"])
        if not abs(math.log2(unit)) <= 100:
            raise ValueError("the unit is out of range")
        self._history = History.parse(meta)
        self._balance = self._history.balance
        self._file, self._meta = file, meta
        self._stored = Stored.map(shape, unit, file.array)
        self._scanner = self._stored.scanner(self._history.growth)
        self.shape = shape.rows, shape.dimension
        self.exact_vectors: Floats | None = self._stored.arrays.get("originals")

    def search(
        self, queries: Floats, k: int, effort: int, mask: Mask | None, eligible: int
    ) -> Found:
        if mask is None:
            return self._search(queries, k, self._full(effort, eligible), None, eligible)
        effort, most = self._full(effort, eligible), self._full(self.shape[0], eligible)
        return search_masked(self._search, queries, k, effort, mask, eligible, most)

    def shortcut(self, k: int, effort: int) -> Shortcut:
        effort = self._full(effort, self.shape[0])
        shortlist, search_one = self._balance.shortlist_for(effort, k), self._scanner.search_one

        def search(query: Floats) -> Found | None:
            try:
                return search_one(k, effort, shortlist, query)
            except Damaged:
                return None  # the full search will name it

        return search

    def _full(self, effort: int, eligible: int) -> int:
        """An effort of all rows becomes one whose shortlist holds every eligible row too."""
        if effort < self.shape[0]:
            return effort
        return eligible * -(-self._balance.effort // self._balance.shortlist)

    def _search(
        self, queries: Floats, k: int, effort: int, mask: Mask | None, eligible: int
    ) -> Found:
        shortlist = self._balance.shortlist_for(effort, k)
        try:
            return self._scanner.search(queries, k, effort, shortlist, mask, eligible)
        except Damaged as error:
            raise self._file.damaged(str(error)) from None

    def vectors(self, rows: RowNumbers) -> Floats:
        if self.exact_vectors is not None:
            return self.exact_vectors[rows]
        vectors = np.empty((len(rows), self.shape[1]), np.float32)
        positions = self._positions(rows)
        try:
            for span in spans(*vectors.shape):
                vectors[span] = self._scanner.restore(positions[span])
        except Damaged as error:
            raise self._file.damaged(str(error)) from None
        return vectors

    def _positions(self, rows: RowNumbers) -> RowNumbers:
        """A pass over the row numbers, which spares the file a second table."""
        numbers = self._stored.arrays["numbers"]
        self._file.prefetch(PREFIX + "numbers")
        wanted = np.zeros(len(numbers) + 1, bool)
        wanted[rows] = True
        found = np.concatenate(
            [
                span.start + np.flatnonzero(wanted.take(numbers[span], mode="clip"))
                for span in spans(len(numbers), 16)
            ]
        )
        found = found[np.argsort(numbers[found])]
        if not np.array_equal(numbers[found], np.unique(rows)):
            raise self._file.damaged("its leaves do not hold each row once")
        return found[np.searchsorted(numbers[found], rows)]

    def compact(
        self, keep: NDArray[np.bool_], added: Rows, out: SectionWriter, options: BuildOptions
    ) -> Json:
        starts, count = self._stored.arrays["starts"].astype(np.int64), self.shape[0]
        self._positions(np.arange(count))
        if starts[0] or starts[-1] != count or (np.diff(starts) <= 0).any():
            raise self._file.damaged("its leaves do not fit its rows")
        try:
            changed = compact(self._stored, self._history, self.vectors, keep, added, out, options)
        except Damaged as error:
            raise self._file.damaged(str(error)) from None
        return self._meta | changed
