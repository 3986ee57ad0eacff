"""Readers of others' embeddings. All of them leave out and count the rows without a vector."""

import logging
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from rsretrieval._errors import InputError
from rsretrieval._text import counted
from rsretrieval.features._features import Features, spill_vectors

logger = logging.getLogger(__name__)


class ImportedFeatures(Features):
    """A subclass gives every row. Which ones count is known once their vectors have been read."""

    _missing: NDArray[np.intp] | None = None
    _count = 0
    _spilled: NDArray[Any] | None = None
    _dtype: DTypeLike = np.float32  # Narrower vectors stay so, which saves temporary disk.

    @abstractmethod
    def _all_vectors(self) -> Iterator[NDArray[np.float32]]:
        """Matrices in row order. A row of NaN stands for a missing vector."""

    @abstractmethod
    def _all_records(self) -> Iterator[pa.RecordBatch]:
        """A record for each row of `_all_vectors`."""

    def __len__(self) -> int:
        if self._missing is None:
            for _ in self._present_vectors():
                pass
        return self._count

    def vectors(self, scratch: Path | None = None) -> NDArray[Any]:
        if self._spilled is None:
            present = self._present_vectors()
            self._spilled = spill_vectors(present, self.dimension, scratch, dtype=self._dtype)
        return self._spilled

    def records(self, scratch: Path | None = None) -> Iterator[pa.RecordBatch]:
        if self._missing is None:
            self.vectors(scratch)
        assert self._missing is not None
        start = 0
        for batch in self._all_records():
            first, last = np.searchsorted(self._missing, [start, start + len(batch)])
            present = np.ones(len(batch), bool)
            present[self._missing[first:last] - start] = False
            start += len(batch)
            if present.any():
                yield batch if first == last else batch.filter(present)

    def _present_vectors(self) -> Iterator[NDArray[np.float32]]:
        start, missing = 0, [np.empty(0, np.intp)]
        for vectors in self._all_vectors():
            null = np.isnan(vectors[:, 0])
            if null.any():
                missing.append(start + np.flatnonzero(null))
            start += len(vectors)
            yield vectors[~null] if null.any() else vectors
        rows = np.concatenate(missing)
        if len(rows) == start:
            raise self._nothing_but_nulls()
        if len(rows) and self._missing is None:
            self._report_missing(rows)
        self._missing, self._count = rows, start - len(rows)

    def _nothing_but_nulls(self) -> InputError:
        return InputError(f"Every vector of {self.path} is null, so there is nothing to index.")

    def _report_missing(self, rows: NDArray[np.intp]) -> None:
        logger.warning(
            "Skipped %s of %s with a null vector. The first is row %s.",
            *(counted(len(rows), "row"), self.path, f"{rows[0]:,}"),
        )
