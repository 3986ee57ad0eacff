"""Bare arrays: a matrix in .npy or ann-benchmarks HDF5, or a folder with one .npy for each chip."""

import logging
import tokenize
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._errors import FormatError, InputError, RSRetrievalError, StorageError, require
from rsretrieval._progress import Progress
from rsretrieval._text import counted, encodable
from rsretrieval.datasets.columns import RESERVED_NAMES
from rsretrieval.features._features import (
    BATCH_ROWS,
    RECORD_SCHEMA,
    as_float32,
    require_finite,
    with_schema,
)
from rsretrieval.features._imported import ImportedFeatures
from rsretrieval.features._imported._partitions import is_partition, partition_columns

logger = logging.getLogger(__name__)

_METRICS = {"euclidean": "euclidean", "angular": "cosine", "cosine": "cosine"}
_CHUNK_ROWS = 2048


class _Matrix(ImportedFeatures):
    """A row's id is its number."""

    schema = RECORD_SCHEMA
    _mapped: NDArray[Any] | None = None

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        if len(shape) != 2 or 0 in shape or dtype.kind not in "fiu":
            raise InputError(
                f"{path} holds an array of {dtype} with shape {shape}. Embeddings are real numbers "
                "with shape (rows, dimension). For one vector in each file, give their folder."
            )
        self.path = path
        self._rows, self.dimension = shape

    def vectors(self, scratch: Path | None = None) -> NDArray[Any]:
        """The file itself, unless rows must be left out of it."""
        if self._mapped is not None and self._missing is None and not self._has_nan(self._mapped):
            self._missing, self._count = np.empty(0, np.intp), self._rows
        if self._mapped is not None and self._count == self._rows:
            return self._mapped
        return super().vectors(scratch)

    def _has_nan(self, matrix: NDArray[Any]) -> bool:
        starts = range(0, self._rows, BATCH_ROWS) if matrix.dtype.kind == "f" else ()
        return any(np.isnan(matrix[start : start + BATCH_ROWS, 0]).any() for start in starts)

    def _chunks_of(self, matrix: Any) -> Iterator[NDArray[np.float32]]:
        for start in range(0, self._rows, _CHUNK_ROWS):
            vectors = as_float32(matrix[start : start + _CHUNK_ROWS])
            require_finite(vectors, self.path, start)
            yield vectors

    def _all_records(self) -> Iterator[pa.RecordBatch]:
        for start in range(0, self._rows, BATCH_ROWS):
            ids = pa.array(np.arange(start, min(start + BATCH_ROWS, self._rows)))
            yield from with_schema({"id": ids}, len(ids), self.schema).to_batches()


class NumpyFeatures(_Matrix):
    def __init__(self, path: Path) -> None:
        self._mapped = _load(path)
        super().__init__(path, self._mapped.shape, self._mapped.dtype)

    def _all_vectors(self) -> Iterator[NDArray[np.float32]]:
        return self._chunks_of(self._mapped)


class ChipFeatures(ImportedFeatures):
    """A chip's id is its file's path below the folder, without `.npy`. Its folder is its label."""

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path, self._files = path, files
        self.dimension = next(filter(None, (len(_chip(file)) for file in files)), 0)
        if not self.dimension:
            raise self._nothing_but_nulls()
        taken = RESERVED_NAMES - {"label"}
        self._partitions = {
            f"source_{key.lstrip('_')}" if key.lower() in taken or key[0] == "_" else key: values
            for key, values in partition_columns(path, files).items()
        }
        attributes = [(key, c.type) for key, c in self._partitions.items() if key != "label"]
        self.schema = pa.schema([*RECORD_SCHEMA, *attributes])

    def _all_vectors(self) -> Iterator[NDArray[np.float32]]:
        with Progress("Reading", len(self._files), unit="files") as progress:
            for start in range(0, len(self._files), _CHUNK_ROWS):
                files = self._files[start : start + _CHUNK_ROWS]
                yield np.stack([self._vector(file) for file in files])
                progress.advance(len(files))

    def _vector(self, file: Path) -> NDArray[np.float32]:
        vector = _chip(file)
        if not len(vector):
            return np.full(self.dimension, np.nan, np.float32)
        if len(vector) != self.dimension:
            raise InputError(
                f"{file} has a vector of {len(vector)} values, where the first has "
                f"{self.dimension}. Index one model's embeddings at a time."
            )
        require_finite(vector[None], file, 0)
        return vector

    def _all_records(self) -> Iterator[pa.RecordBatch]:
        for start in range(0, len(self._files), BATCH_ROWS):
            names = [f.relative_to(self.path) for f in self._files[start : start + BATCH_ROWS]]
            folders = [name.parent.name for name in names]
            labels = [name if name and not is_partition(name) else None for name in folders]
            columns = {
                "id": pa.array([encodable(name.with_suffix("").as_posix()) for name in names]),
                "label": pa.array([label and encodable(label) for label in labels], pa.string()),
            }
            columns |= {key: c[start : start + len(names)] for key, c in self._partitions.items()}
            yield from with_schema(columns, len(names), self.schema).to_batches()

    def _report_missing(self, rows: NDArray[np.intp]) -> None:
        first = self._files[rows[0]]
        logger.warning(
            "Skipped %s with a null vector, such as %s.", counted(len(rows), "file"), first
        )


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
            if (offset := train.id.get_offset()) is not None:  # It is not compressed.
                self._mapped = np.memmap(path, train.dtype, "r", offset, train.shape)

    def _all_vectors(self) -> Iterator[NDArray[np.float32]]:
        with _hdf5(self.path) as file:
            yield from self._chunks_of(file["train"])


def _load(path: Path) -> NDArray[Any]:
    try:
        return np.lib.format.open_memmap(path, "r")  # type: ignore[no-any-return,unused-ignore]
    except (ValueError, EOFError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise FormatError(
            f"{path} is cut short, damaged, or holds Python objects ({error}). "
            "Save a plain array of numbers with numpy.save."
        ) from error
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}.") from error


def _chip(path: Path) -> NDArray[np.float32]:
    array = _load(path)
    if array.dtype.kind not in "fiu" or (array.size and array.size != max(array.shape, default=0)):
        raise InputError(
            f"{path} holds an array of {array.dtype} with shape {array.shape}. In a folder, each "
            ".npy must be one vector of real numbers. Pool patch embeddings first, or give a "
            "matrix with a row for each scene as the source itself."
        )
    return as_float32(np.array(array).ravel())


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
