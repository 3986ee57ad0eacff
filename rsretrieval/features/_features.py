"""What every source of embeddings looks like to the code that indexes it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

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
