"""The interface of embeddings on disk, and the temporary files through which they are mapped."""

import mmap
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from types import MappingProxyType
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from rsretrieval._atomic import storage_errors
from rsretrieval._errors import InputError
from rsretrieval.datasets.columns import CORE_COLUMNS
from rsretrieval.features._provenance import Provenance

RECORD_SCHEMA = pa.schema({"id": pa.string(), **CORE_COLUMNS})
BATCH_ROWS = 16_384


class Features(ABC):
    """Embeddings on disk. Record i describes vector i, and ids are unique."""

    path: Path
    dimension: int
    schema: pa.Schema
    """Of the records: RECORD_SCHEMA, then the attributes. Only `id` is never null."""
    provenance: Provenance | None = None
    """None for others' embeddings, which cannot be searched by image."""
    metric: str | None = None
    """The distance that the file asks for, if it names one."""
    tiling: Mapping[str, int] = MappingProxyType({})
    """The `tile` and `stride` with which rasters of embeddings were cut."""

    @abstractmethod
    def __len__(self) -> int:
        """For others' embeddings this reads all vectors, unless a method below has already."""

    @abstractmethod
    def records(self, scratch: Path | None = None) -> Iterator[pa.RecordBatch]:
        """Everything but the vectors. `scratch` is the folder for temporary files."""

    @abstractmethod
    def vectors(self, scratch: Path | None = None) -> NDArray[Any]:
        """All vectors as a mapped (count, dimension) array, which costs no private memory."""


def with_schema(columns: dict[str, Any], rows: int, schema: pa.Schema) -> pa.Table:
    """A table of `schema` from the columns that there are. The others are null."""
    arrays = [
        columns[field.name].cast(field.type)
        if field.name in columns
        else pa.nulls(rows, field.type)
        for field in schema
    ]
    return pa.table(arrays, schema=schema)


def columns_of(table: pa.Table | pa.RecordBatch) -> dict[str, Any]:
    return dict(zip(table.schema.names, table.columns, strict=True))


def as_float32(values: NDArray[Any]) -> NDArray[np.float32]:
    """What is too large becomes infinite, which `require_finite` then refuses."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32)


def require_finite(vectors: NDArray[Any], path: Path, first_row: int) -> None:
    """Refuse a damaged vector. One that is NaN throughout is not damaged but missing."""
    odd = np.flatnonzero(~np.isfinite(vectors).all(axis=1))
    if (damaged := odd[~np.isnan(vectors[odd]).all(axis=1)]).size:
        raise InputError(
            f"Row {first_row + damaged[0]} of {path} has a vector with some NaN, null or infinite "
            "values. Remove such rows."
        )


def spill_vectors(
    chunks: Iterable[NDArray[Any]],
    dimension: int,
    scratch: Path | None,
    places: NDArray[np.intp] | None = None,
    dtype: DTypeLike = np.float32,
) -> NDArray[Any]:
    """Map the chunks as one array. With `places`, the i-th vector becomes row `places[i]`."""
    # Written and not assigned to a map, where a full disk would be a signal.
    with nameless_file(scratch) as file:
        start = 0
        for chunk in (given.astype(dtype, copy=False) for given in chunks if len(given)):
            stop = start + len(chunk)
            rows = np.arange(start, stop) if places is None else places[start:stop]
            breaks = np.flatnonzero(np.diff(rows) != 1) + 1
            for first, last in pairwise([0, *breaks.tolist(), len(rows)]):
                file.seek(int(rows[first]) * dimension * chunk.itemsize)
                file.write(chunk[first:last].data)
            start = stop
        file.flush()
        return np.memmap(file, dtype, "r", shape=(start, dimension))


def spill_table(tables: Iterable[pa.Table], schema: pa.Schema, scratch: Path | None) -> pa.Table:
    """Map the tables as one, in few chunks."""
    with nameless_file(scratch) as file:
        with pa.ipc.new_stream(file, schema) as writer:
            for table in _joined(tables):
                writer.write_table(table)
        file.flush()
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return pa.ipc.open_stream(pa.py_buffer(mapped)).read_all()


def take_rows(table: pa.Table, rows: NDArray[np.intp]) -> pa.RecordBatch:
    """Like `table.take`, which would first copy all chunks of a mapped table into one."""
    batches = table.to_batches()
    starts = np.cumsum([0, *map(len, batches)])
    ascending = np.argsort(rows)
    groups = np.split(rows[ascending], np.searchsorted(rows[ascending], starts[1:-1]))
    taken = [
        batch.take(group - start)
        for batch, group, start in zip(batches, groups, starts, strict=False)
        if group.size
    ]
    return pa.Table.from_batches(taken).take(np.argsort(ascending)).combine_chunks().to_batches()[0]


def _joined(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, rows = [], 0
    for table in tables:
        waiting.append(table)
        rows += len(table)
        if rows >= BATCH_ROWS:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, rows = [], 0
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()


@contextmanager
def nameless_file(scratch: Path | None) -> Iterator[IO[bytes]]:
    folder = scratch or Path(tempfile.gettempdir())
    with storage_errors(f"a temporary file in {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            yield file
