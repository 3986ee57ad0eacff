"""One Parquet part: its columns, its metadata, and how it is written."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import FormatError, NotFoundError
from rsretrieval.datasets import Scene
from rsretrieval.datasets.geometry import geo_metadata
from rsretrieval.features._features import RECORD_SCHEMA, columns_of, with_schema
from rsretrieval.features._parquet import ParquetFile, opened
from rsretrieval.features._provenance import Provenance, parse_versioned
from rsretrieval.features.extraction import NO_CHECKSUM

FILE_STAMP, RECORD_STAMP, CHECKSUM, RULES = "_file_stamp", "_record_stamp", "_checksum", "_rules"
BOOKKEEPING = (FILE_STAMP, RECORD_STAMP, CHECKSUM, RULES)  # Each is int64, and never null.
OWN_FOOTPRINT = 1  # The record stamp's lowest bit: the source gave the footprint, not the image.
_NOT_IN_VERSION_1 = {CHECKSUM: NO_CHECKSUM, RULES: 1}
_METADATA_KEY = b"rsretrieval"
_FIXED_COLUMNS = frozenset({*RECORD_SCHEMA.names, "embedding", *BOOKKEEPING})


@dataclass(frozen=True)
class PartFormat:
    """What all parts of a finished folder have in common."""

    provenance: Provenance
    dimension: int
    attributes: pa.Schema

    def schema(self, *, located: bool) -> pa.Schema:
        fields = [
            *(field for field in RECORD_SCHEMA if field.name != "geometry"),
            pa.field("embedding", pa.list_(pa.float32(), self.dimension)),
            *([RECORD_SCHEMA.field("geometry")] if located else []),
            *self.attributes,
            *(pa.field(name, pa.int64()) for name in BOOKKEEPING),
        ]
        metadata = {_METADATA_KEY.decode(): json.dumps(self.provenance.to_json(), sort_keys=True)}
        return pa.schema(fields, metadata | (geo_metadata() if located else {}))

    def table(
        self, scenes: Sequence[Scene], vectors: NDArray[np.float32], bookkeeping: NDArray[np.int64]
    ) -> pa.Table:
        """Rows for new scenes, with a geometry column. `bookkeeping` has those columns."""
        values: dict[str, Any] = {
            "id": [scene.id for scene in scenes],
            "path": [scene.path for scene in scenes],
            "window": [scene.window for scene in scenes],
            "label": [scene.label for scene in scenes],
            "embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), self.dimension),
            "geometry": [scene.footprint and scene.footprint.wkb for scene in scenes],
            **dict(zip(BOOKKEEPING, bookkeeping.T, strict=True)),
        }
        for name in self.attributes.names:
            values[name] = [scene.attributes.get(name) for scene in scenes]
        return pa.table(values, schema=self.schema(located=True))

    def conform(self, table: pa.Table, *, located: bool) -> pa.Table:
        """Bring a part's rows to this format."""
        columns = columns_of(table) | dict(
            zip(BOOKKEEPING, map(pa.array, bookkeeping_of(table).T), strict=True)
        )
        lost = [field.name for field in attributes_of(table.schema) if field not in self.attributes]
        for name in lost:
            del columns[name]
        if lost:  # The next job that owns these rows must see that they need their attributes.
            columns[RECORD_STAMP] = pc.bit_wise_and(columns[RECORD_STAMP], OWN_FOOTPRINT)
        return with_schema(columns, len(table), self.schema(located=located))


def attributes_of(schema: pa.Schema) -> list[pa.Field]:
    return [field for field in schema if field.name not in _FIXED_COLUMNS]


def bookkeeping_of(table: pa.Table) -> NDArray[np.int64]:
    """A copy of those columns as a matrix, with what version 1 implies for the ones it lacks."""
    values = np.empty((len(table), len(BOOKKEEPING)), np.int64)
    for column, name in zip(values.T, BOOKKEEPING, strict=True):
        column[:] = (
            table[name].to_numpy() if name in table.schema.names else _NOT_IN_VERSION_1[name]
        )
    return values


def is_version_1(schema: pa.Schema) -> bool:
    return CHECKSUM not in schema.names


def has_footprints(table: pa.Table) -> bool:
    return "geometry" in table.schema.names and table["geometry"].null_count < len(table)


def is_part(file: ParquetFile) -> bool:
    return _METADATA_KEY in (file.schema.metadata or {}) and "embedding" in file.schema.names


def provenance_of(schema: pa.Schema, path: Path) -> Provenance:
    try:
        return Provenance.from_json(parse_versioned(schema.metadata[_METADATA_KEY], path))
    except FormatError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise FormatError(
            f"{path} was not written by `rsretrieval embed`, or is damaged. "
            "Move it out of the folder, or choose another folder."
        ) from error


def list_parts(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.parquet") if not path.name.startswith((".", "_")))


def read_part(path: Path, columns: list[str] | None = None) -> pa.Table:
    with opened(path) as (file, _):
        provenance_of(file.schema_arrow, path)
        return file.read(columns, use_threads=False)


def read_parts(folder: Path, columns: list[str]) -> Iterator[tuple[Path, pa.Table]]:
    for path in list_parts(folder):
        try:
            table = read_part(path, columns)
        except NotFoundError:  # Another shard has dropped its last row.
            continue
        yield path, table


def write_part(path: Path, table: pa.Table) -> None:
    # Embeddings hardly compress, and trying doubles the time to write and to read them.
    plain = [name for name in table.schema.names if name not in ("embedding", "window")]
    compressed = [*plain, "window.list.element"]
    with atomic_write(path) as file:
        pq.write_table(
            table,
            file,
            use_dictionary=False,
            compression=dict.fromkeys(compressed, "zstd") | {"embedding.list.element": "none"},
            write_statistics=plain,
            write_page_checksum=True,
        )
