"""Searches a stored packed index."""

import math

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index._container import IndexFile, Json, SectionWriter
from rsretrieval.index._layout import Found, Mask, RowNumbers
from rsretrieval.index._packed._codec import Damaged
from rsretrieval.index._packed._compaction import History, compact
from rsretrieval.index._packed._sections import Stored
from rsretrieval.index._packed._shape import PREFIX, Shape
from rsretrieval.index._space import Floats, Rows, spans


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
        bits = None
        if mask is not None:
            bits = np.packbits(np.pad(mask, (0, -len(mask) % 64)), bitorder="little").view("u8")
        try:
            return self._scanner.find(self._balance, queries, k, effort, bits, eligible)
        except Damaged as error:
            raise self._file.damaged(str(error)) from None

    def shortcut(self, k: int, effort: int) -> None:
        return None

    def vectors(self, rows: RowNumbers) -> Floats:
        if self.exact_vectors is not None:
            return self.exact_vectors[rows]
        vectors = np.empty((len(rows), self.shape[1]), np.float32)
        positions = self._positions(rows)
        try:
            for span in spans(*vectors.shape):
                vectors[span] = self._scanner.restore(positions[span].astype("u4"))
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
        return compact(self._file, self._meta, self.vectors, keep, added, out, options)
