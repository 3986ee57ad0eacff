"""Reads Parquet files, ours and others', with errors that name the file."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from rsretrieval._errors import FormatError, InputError, NotFoundError, StorageError
from rsretrieval.features._features import as_float32, require_finite

_VECTOR_BATCH_ROWS = 1024
_READ_BUFFER_BYTES = 1 << 20  # Without a buffer, a row group's whole column is read at once.


@dataclass(frozen=True)
class ParquetFile:
    """A file as it was when first seen. Reading it after it was replaced is an error."""

    path: Path
    schema: pa.Schema
    rows: int
    _identity: tuple[int, int]

    @classmethod
    def open(cls, path: Path) -> Self:
        with opened(path) as (file, identity):
            return cls(path, file.schema_arrow, file.metadata.num_rows, identity)

    def batches(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with opened(self.path) as (file, identity):
            if identity != self._identity:
                raise StorageError(
                    f"{self.path} changed while it was being read. "
                    "Try again once the job that writes it is done."
                )
            yield from file.iter_batches(rows, columns=columns, use_threads=False)

    def even_batches(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        """Batches of exactly `rows` but for the last, whichever columns are read, or none."""
        if not columns:
            for start in range(0, self.rows, rows):
                yield pa.record_batch({"": pa.nulls(min(rows, self.rows - start))}).select([])
            return
        waiting: list[pa.RecordBatch] = []
        for batch in self.batches(columns, rows):
            waiting.append(batch)
            if sum(map(len, waiting)) >= rows:
                joined = pa.Table.from_batches(waiting)
                yield from joined[:rows].combine_chunks().to_batches()
                waiting = joined[rows:].to_batches()
        if sum(map(len, waiting)):
            yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()

    def vectors(self, column: str, dimension: int) -> Iterator[NDArray[np.float32]]:
        """A column of lists as matrices. A null or empty list becomes a row of NaN."""
        start = 0
        for batch in self.batches([column], _VECTOR_BATCH_ROWS):
            lists = storage(batch.column(0))
            lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
            if (odd := np.flatnonzero((lengths != dimension) & (lengths != 0))).size:
                raise InputError(
                    f"Row {start + odd[0]} of {self.path} has a vector of {lengths[odd[0]]} "
                    f"values, where the first has {dimension}. Index one model's embeddings at "
                    "a time."
                )
            values = lists.flatten().to_numpy(zero_copy_only=False)
            vectors = as_float32(values).reshape(-1, dimension)
            if len(vectors) < len(lists):
                given, vectors = vectors, np.full((len(lists), dimension), np.nan, np.float32)
                vectors[lengths != 0] = given
            require_finite(vectors, self.path, start)
            start += len(vectors)
            yield vectors


def open_all(paths: Iterable[Path]) -> list[ParquetFile]:
    """Files with equal schemas share one copy, since its metadata can be large."""
    files: list[ParquetFile] = []
    for file in map(ParquetFile.open, paths):
        same = bool(files) and file.schema.equals(files[-1].schema, check_metadata=True)
        files.append(replace(file, schema=files[-1].schema) if same else file)
    return files


@contextmanager
def opened(path: Path) -> Iterator[tuple[pq.ParquetFile, tuple[int, int]]]:
    """Give the file, and its size and time. One descriptor serves all reads: it cannot change."""
    try:
        with path.open("rb") as handle:
            status = os.fstat(handle.fileno())
            file = pq.ParquetFile(
                handle,
                buffer_size=_READ_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            yield file, (status.st_size, status.st_mtime_ns)
    except StorageError:
        raise
    except FileNotFoundError as error:
        raise NotFoundError(f"{path} is gone. Is a job still writing there?") from error
    except (OSError, pa.ArrowException, UnicodeDecodeError) as error:
        if reason := getattr(error, "strerror", None):
            raise StorageError(f"Cannot read {path}: {reason}.") from error
        raise FormatError(
            f"{path} is damaged or is not Parquet ({' '.join(str(error).split())}). Restore it "
            "from a copy; a part that `embed` wrote can also be deleted and embedded again."
        ) from error


def storage(array: pa.Array) -> pa.Array:
    """The plain array behind an extension type."""
    return array.storage if isinstance(array, pa.ExtensionArray) else array


def list_item(kind: pa.DataType) -> pa.DataType | None:
    """The type of a list's items, or None for what is no list."""
    kind = getattr(kind, "storage_type", kind)
    lists = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return kind.value_type if any(is_list(kind) for is_list in lists) else None
