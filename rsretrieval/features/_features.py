"""The interface of embeddings on disk, and the temporary files through which they are mapped."""

import mmap
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._atomic import storage_errors
from rsretrieval.datasets.columns import CORE_COLUMNS
from rsretrieval.features._provenance import Provenance

RECORD_SCHEMA = pa.schema({"id": pa.string(), **CORE_COLUMNS})
BATCH_ROWS = 16_384


class Features(ABC):
    """Embeddings on disk. Record i describes vector i, and ids are unique."""

    path: Path
    count: int
    dimension: int
    schema: pa.Schema
    """Of the records: RECORD_SCHEMA, then the attributes. Only `id` is never null."""
    provenance: Provenance | None = None
    """None for others' embeddings, which cannot be searched by image."""
    metric: str | None = None
    """The distance that the file asks for, if it names one."""

    def __len__(self) -> int:
        return self.count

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


def spill_vectors(
    chunks: Iterable[NDArray[np.float32]],
    shape: tuple[int, int],
    scratch: Path | None,
    places: NDArray[np.intp] | None = None,
) -> NDArray[np.float32]:
    """Map the chunks as one array. With `places`, the i-th vector becomes row `places[i]`."""
    # Written and not assigned to a map, where a full disk would be a signal.
    with _nameless_file(scratch) as file:
        start = 0
        for chunk in chunks:
            stop = start + len(chunk)
            rows = np.arange(start, stop) if places is None else places[start:stop]
            breaks = np.flatnonzero(np.diff(rows) != 1) + 1
            for first, last in pairwise([0, *breaks.tolist(), len(rows)]):
                file.seek(int(rows[first]) * shape[1] * chunk.itemsize)
                file.write(chunk[first:last].data)
            start = stop
        file.flush()
        return np.memmap(file, np.float32, "r", shape=shape)


def spill_table(tables: Iterable[pa.Table], schema: pa.Schema, scratch: Path | None) -> pa.Table:
    """Map the tables as one, in few chunks."""
    with _nameless_file(scratch) as file:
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
def _nameless_file(scratch: Path | None) -> Iterator[IO[bytes]]:
    folder = scratch or Path(tempfile.gettempdir())
    with storage_errors(f"a temporary file in {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            yield file
