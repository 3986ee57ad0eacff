"""Bare matrices: .npy files and ann-benchmarks HDF5. A row's id is its number."""

import tokenize
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._errors import FormatError, InputError, RSRetrievalError, require
from rsretrieval.features._features import (
    BATCH_ROWS,
    RECORD_SCHEMA,
    Features,
    spill_vectors,
    with_schema,
)

_METRICS = {"euclidean": "euclidean", "angular": "cosine", "cosine": "cosine"}
_CHUNK_ROWS = 2048


class _Matrix(Features):
    schema = RECORD_SCHEMA

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        if len(shape) != 2 or 0 in shape or dtype.kind not in "fiu":
            raise InputError(
                f"{path} holds an array of {dtype} with shape {shape}. "
                "Embeddings are real numbers with shape (rows, dimension)."
            )
        self.path = path
        self.count, self.dimension = shape

    def records(self, scratch: Path | None = None) -> Iterator[pa.RecordBatch]:
        for start in range(0, self.count, BATCH_ROWS):
            ids = pa.array(np.arange(start, min(start + BATCH_ROWS, self.count)))
            yield from with_schema({"id": ids}, len(ids), self.schema).to_batches()


class NumpyFeatures(_Matrix):
    def __init__(self, path: Path) -> None:
        try:
            self._array: NDArray[Any] = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
            raise FormatError(
                f"{path} is cut short, damaged, or holds Python objects ({error}). "
                "Save a plain array of numbers with numpy.save."
            ) from error
        super().__init__(path, self._array.shape, self._array.dtype)

    def vectors(self, scratch: Path | None = None) -> NDArray[Any]:
        return self._array


class Hdf5Features(_Matrix):
    """The `train` vectors, to which the file's `neighbors` refer by row."""

    def __init__(self, path: Path) -> None:
        with _hdf5(path) as file:
            train = file.get("train")
            if not hasattr(train, "dtype"):
                raise InputError(
                    f"{path} has no dataset named 'train', where ann-benchmarks keeps its "
                    f"vectors. It holds: {', '.join(file) or 'nothing'}."
                )
            distance = file.attrs.get("distance")
            if isinstance(distance, bytes):
                distance = distance.decode(errors="replace")
            if distance is not None and distance not in _METRICS:
                raise InputError(
                    f"{path} is meant for the distance {distance!r}. "
                    "Only euclidean and angular files can be indexed."
                )
            self.metric = _METRICS.get(distance)
            super().__init__(path, train.shape or (), train.dtype)

    def vectors(self, scratch: Path | None = None) -> NDArray[Any]:
        shape = (self.count, self.dimension)
        with _hdf5(self.path) as file:
            offset, dtype = file["train"].id.get_offset(), file["train"].dtype
            if offset is not None:
                return np.memmap(self.path, dtype, "r", offset, shape)
        return spill_vectors(self._decompressed(), shape, scratch)

    def _decompressed(self) -> Iterator[NDArray[np.float32]]:
        with _hdf5(self.path) as file:
            train = file["train"]
            for start in range(0, self.count, _CHUNK_ROWS):
                yield train[start : start + _CHUNK_ROWS].astype(np.float32)


@contextmanager
def _hdf5(path: Path) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except RSRetrievalError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        raise FormatError(f"{path} cannot be read as HDF5 ({error}). Fetch it again.") from error
