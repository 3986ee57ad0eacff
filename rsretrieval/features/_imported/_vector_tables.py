"""Others' embeddings in Parquet: Major TOM, Earth Genome, Clay, terratorch and the like."""

import logging
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval._text import counted
from rsretrieval.datasets.columns import RESERVED_NAMES
from rsretrieval.features._features import (
    BATCH_ROWS,
    RECORD_SCHEMA,
    Features,
    columns_of,
    spill_vectors,
    with_schema,
)
from rsretrieval.features._folder._parts import FILE_STAMP, RECORD_STAMP
from rsretrieval.features._imported._row_footprints import Places
from rsretrieval.features._imported._row_ids import as_text, unique_ids
from rsretrieval.features._parquet import ParquetFile, list_item, storage

logger = logging.getLogger(__name__)

VECTOR_NAMES = ("embedding", "embeddings")
_ID_NAMES = ("unique_id", "id", "file_id")
_BOOKKEEPING = (FILE_STAMP, RECORD_STAMP, "__index_level_0__")
_LONGEST_LIST = 16  # A longer list of numbers is another vector, not an attribute.


class TableFeatures(Features):
    """Rows come in the order of the files' names."""

    def __init__(self, path: Path, files: list[ParquetFile]) -> None:
        self.path = path
        self._files = [file for file in files if file.rows]
        self.count = sum(file.rows for file in files)
        if not self.count:
            raise InputError(f"{path} has no rows.")
        _require_one_layer(path, files)
        self._vector_columns = [_vector_column(file) for file in self._files]
        first = next(self._files[0].batches(self._files[0].schema.names, 1))
        self.dimension = len(storage(first.column(self._vector_columns[0])).flatten())
        if not self.dimension:
            raise InputError(f"Row 0 of {self._files[0].path} has no vector. Remove such rows.")
        self._places = [Places(file) for file in self._files]
        types = _column_types(self._files)
        self._id_column = next((name for name in _ID_NAMES if name in types), None)
        self._ids, renamed = self._read_ids()
        used = {*self._vector_columns, *(places.column for places in self._places)}
        used |= {*_BOOKKEEPING, *_bulky_columns(first), None if renamed else self._id_column}
        self._sources = _name_columns({n: kind for n, kind in types.items() if n not in used})
        attributes = [(new, types[old]) for new, old in self._sources.items()]
        self.schema = pa.schema(
            [*RECORD_SCHEMA, *(item for item in attributes if item[0] not in RECORD_SCHEMA.names)]
        )

    def vectors(self, scratch: Path | None = None) -> NDArray[np.float32]:
        chunks = (
            file.vectors(column, self.dimension)
            for file, column in zip(self._files, self._vector_columns, strict=True)
        )
        return spill_vectors(chain.from_iterable(chunks), (self.count, self.dimension), scratch)

    def records(self, scratch: Path | None = None) -> Iterator[pa.RecordBatch]:
        start = lost = 0
        for file, places in zip(self._files, self._places, strict=True):
            wanted = {*self._sources.values(), places.column}
            places.lost = 0
            for batch in file.batches([n for n in file.schema.names if n in wanted], BATCH_ROWS):
                columns = self._renamed(batch)
                columns["id"] = self._ids[start : start + len(batch)]
                columns["geometry"] = places.footprints(batch)
                yield from with_schema(columns, len(batch), self.schema).to_batches()
                start += len(batch)
            lost += places.lost
        if lost:
            logger.warning(
                "%s of %s get no footprint: their coordinate system is unknown or does not fit "
                "their coordinates.",
                counted(lost, "row"),
                self.path,
            )

    def _renamed(self, batch: pa.RecordBatch) -> dict[str, Any]:
        stored = columns_of(batch)
        columns = {new: stored[old] for new, old in self._sources.items() if old in stored}
        for name, column in columns.items():
            if self.schema.field(name).type == pa.string():
                columns[name] = as_text(column)
        if "window" in columns:
            is_window = pc.equal(pc.list_value_length(columns["window"]), 4)
            columns["window"] = pc.if_else(is_window, columns["window"], None)
        return columns

    def _read_ids(self) -> tuple[pa.Array, bool]:
        """Unique ids, and whether they differ from those in the files."""
        if self._id_column is None:
            logger.info("%s has no ids, so each row's number is its id.", self.path)
            return pa.array(np.arange(self.count)), False
        chunks = []
        for file in self._files:
            if self._id_column in file.schema.names:
                batches = file.batches([self._id_column], BATCH_ROWS)
                chunks += [as_text(batch.column(0)) for batch in batches]
            else:
                chunks.append(pa.nulls(file.rows, pa.string()))
        ids, changed = unique_ids(pa.chunked_array(chunks))
        if changed:
            logger.warning(
                "%s: %s with a repeated or missing %s. Repeats get #2, #3 and so on after it, "
                "and a missing one becomes the row's number.",
                self.path,
                counted(changed, "row"),
                self._id_column,
            )
        return ids, bool(changed)


def _require_one_layer(path: Path, files: list[ParquetFile]) -> None:
    layers = {
        name
        for file in files
        for name in file.path.relative_to(path).parent.parts
        if name.startswith("layer_")
    }
    if len(layers) > 1:
        raise InputError(
            f"{path} holds the embeddings of several layers ({', '.join(sorted(layers))}), "
            "which cannot be compared. Give one of those folders."
        )


def _is_number(kind: pa.DataType | None) -> bool:
    return kind is not None and (pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _vector_column(file: ParquetFile) -> str:
    names: list[str] = file.schema.names
    if len(set(names)) < len(names):
        raise InputError(f"{file.path} has two columns of one name. Rename one.")
    items = {field.name: list_item(field.type) for field in file.schema}
    candidates = [name for name in names if name.lower() in VECTOR_NAMES] or [
        name
        for name, item in items.items()
        if item and pa.types.is_floating(item) and not any(w in name for w in ("bbox", "bounds"))
    ]
    if len(candidates) != 1:
        raise InputError(
            f"{file.path} needs one column of vectors, named 'embedding'. "
            f"Its columns are: {', '.join(names)}."
        )
    if not _is_number(items[name := candidates[0]]):
        raise InputError(
            f"The column {name!r} of {file.path} is {file.schema.field(name).type}, not a list of "
            "numbers. Store one flat vector a row, pooling patch or time embeddings first."
        )
    return name


def _column_types(files: list[ParquetFile]) -> dict[str, pa.DataType]:
    """A type for each column that suits all files: text, where they disagree."""
    seen: dict[str, set[pa.DataType]] = {}
    for file in files:
        for field in file.schema:
            kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
            is_extension = isinstance(kind, pa.BaseExtensionType)
            seen.setdefault(field.name, set()).add(pa.string() if is_extension else kind)
    types = {}
    for name, kinds in seen.items():
        schemas = [pa.schema({name: kind}) for kind in sorted(kinds, key=str)]
        try:
            types[name] = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        except pa.ArrowException:
            types[name] = pa.string()
    return {name: kind for name, kind in types.items() if not pa.types.is_null(kind)}


def _bulky_columns(first_row: pa.RecordBatch) -> Iterator[str]:
    """Further vectors, pictures and shapes, and GeoParquet's box around the geometry."""
    for name, column in columns_of(first_row).items():
        item = list_item(column.type)
        is_long = item is not None and len(storage(column).flatten()) > _LONGEST_LIST
        is_covering = name.endswith("bbox") and pa.types.is_struct(column.type)
        is_blob = pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)
        if is_long or is_covering or is_blob:
            yield name


def _name_columns(types: dict[str, pa.DataType]) -> dict[str, str]:
    """Our name for each column, and theirs."""
    names = {}
    for name, kind in types.items():
        item = list_item(kind)
        is_core = {
            "label": not pa.types.is_nested(kind),
            "path": kind in (pa.string(), pa.large_string()),
            "window": item is not None and pa.types.is_integer(item),
        }
        new = name
        if not is_core.get(name) and (name.lower() in RESERVED_NAMES or name.startswith("_")):
            while new in types or new in names:
                new = f"source_{new.lstrip('_')}"
        names[new] = name
    return names
