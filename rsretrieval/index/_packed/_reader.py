"""Searches a stored packed index."""

import math

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._file import IndexFile
from rsretrieval.index._format import Json
from rsretrieval.index._layout import Found, Mask, RowNumbers
from rsretrieval.index._options import BuildOptions, whole_number
from rsretrieval.index._packed._calibrate import Setting
from rsretrieval.index._packed._compact import compact
from rsretrieval.index._packed._masked import search_masked
from rsretrieval.index._packed._scanner import Damaged
from rsretrieval.index._packed._sections import Stored
from rsretrieval.index._packed._shape import PREFIX, Shape
from rsretrieval.index._rows import MAX_ROWS, Rows, spans
from rsretrieval.index._space import Floats
from rsretrieval.index._writer import SectionWriter


class Reader:
    def __init__(self, file: IndexFile, meta: Json) -> None:
        shape, unit = Shape.parse(meta), float(meta["unit"])
        if not abs(math.log2(unit)) <= 100:
            raise ValueError("the unit is out of range")
        self._balance = Setting(
            *(whole_number("balance", size, 1, MAX_ROWS) for size in meta["balance"])
        )
        for name in ("fitted", "folded"):
            whole_number(name, meta[name], 0)
        self._file, self._meta = file, meta
        self._stored = Stored.map(shape, unit, file.array)
        self._scanner = self._stored.scanner()
        self.shape = shape.rows, shape.dimension
        self.exact_vectors: Floats | None = self._stored.arrays.get("originals")

    def search(
        self, queries: Floats, k: int, effort: int, mask: Mask | None, eligible: int
    ) -> Found:
        most = eligible * -(-self._balance.effort // self._balance.shortlist)  # ranks every row
        if effort == self.shape[0]:
            effort = most
        if mask is None:
            return self._search(queries, k, effort, None, eligible)
        return search_masked(self._search, queries, k, effort, mask, eligible, most)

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
        return compact(self._stored, self._meta, self.vectors, keep, added, out, options)
