"""Others' embeddings in Parquet: Major TOM, Earth Genome, Clay, terratorch and the like."""

import logging
from collections.abc import Iterator
from functools import partial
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
    columns_of,
    with_schema,
)
from rsretrieval.features._folder._parts import BOOKKEEPING
from rsretrieval.features._imported import ImportedFeatures
from rsretrieval.features._imported._partitions import partition_columns
from rsretrieval.features._imported._row_footprints import Places
from rsretrieval.features._imported._row_ids import UniqueIds, as_text, id_candidates
from rsretrieval.features._parquet import ParquetFile, list_item, storage

logger = logging.getLogger(__name__)

VECTOR_NAMES = ("embedding", "embeddings")
_BOOKKEEPING = (*BOOKKEEPING, "__index_level_0__")
_NARROW_TYPES = {pa.int8(): np.int8, pa.uint8(): np.uint8, pa.float16(): np.float16}
_PROBED_ROWS = 64
_LONGEST_LIST = 16  # A longer list of numbers is another vector, not an attribute.


class TableFeatures(ImportedFeatures):
    """Rows come in the order of the files' names."""

    def __init__(self, path: Path, files: list[ParquetFile]) -> None:
        self.path = path
        _require_one_layer(path, files)
        self._files = _with_vectors([file for file in files if file.rows])
        if not self._files:
            raise InputError(f"{path} has no rows.")
        self._vector_columns = [_vector_column(file) for file in self._files]
        self.dimension = self._first_length()
        columns = zip(self._files, self._vector_columns, strict=True)
        items = {list_item(file.schema.field(name).type) for file, name in columns}
        if len(items) == 1:
            self._dtype = _NARROW_TYPES.get(items.pop(), np.float32)
        self._places = [Places(file) for file in self._files]
        self._partitions = partition_columns(path, [file.path for file in self._files])
        keys = pa.schema({key: values.type for key, values in self._partitions.items()})
        types = _column_types([file.schema for file in self._files], keys)
        self._id_column, self._ids = self._choose_ids(types)
        first = next(self._files[0].batches(self._files[0].schema.names, 1))
        used = {*self._vector_columns, *(places.column for places in self._places)}
        used |= {*_BOOKKEEPING, *_bulky_columns(first)}
        used.add(self._id_column if self._ids and not self._ids.changed else None)
        self._sources = _name_columns({n: kind for n, kind in types.items() if n not in used})
        attributes = [(new, types[old]) for new, old in self._sources.items()]
        self.schema = pa.schema(
            [*RECORD_SCHEMA, *(item for item in attributes if item[0] not in RECORD_SCHEMA.names)]
        )

    def _first_length(self) -> int:
        for file, column in zip(self._files, self._vector_columns, strict=True):
            for batch in file.batches([column], _PROBED_ROWS):
                lengths = pc.list_value_length(storage(batch.column(0))).to_pylist()
                if length := next(filter(None, lengths), 0):
                    return int(length)
        raise self._nothing_but_nulls()

    def _all_vectors(self) -> Iterator[NDArray[np.float32]]:
        for file, column in zip(self._files, self._vector_columns, strict=True):
            yield from file.vectors(column, self.dimension)

    def _batches(self, number: int, names: set[str | None]) -> Iterator[pa.RecordBatch]:
        """Columns of one file and of its partitions, in batches that depend on no column."""
        file = self._files[number]
        stored = [name for name in file.schema.names if name in names]
        for batch in file.even_batches(stored, BATCH_ROWS):
            for key, values in self._partitions.items():
                if key in names and key not in stored:
                    batch = batch.append_column(key, pa.repeat(values[number], len(batch)))
            yield batch

    def _all_records(self) -> Iterator[pa.RecordBatch]:
        start = lost = 0
        ids = self._ids and self._ids.batches()
        for number, places in enumerate(self._places):
            places.lost = 0
            for batch in self._batches(number, {*self._sources.values(), places.column}):
                columns = self._renamed(batch)
                columns["id"] = next(ids) if ids else pa.array(start + np.arange(len(batch)))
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

    def _choose_ids(self, types: dict[str, pa.DataType]) -> tuple[str | None, UniqueIds | None]:
        for name, is_certain in id_candidates(types):
            ids = UniqueIds(partial(self._given_ids, name))
            if is_certain and ids.changed:
                logger.warning(
                    "%s: %s with a repeated or missing %s. Repeats get #2, #3 and so on after it, "
                    "and a missing one becomes the row's number.",
                    *(self.path, counted(ids.changed, "row"), name),
                )
            if is_certain or not ids.changed:
                if name != "id":
                    logger.info("The ids of %s come from its column %s.", self.path, name)
                return name, ids
        logger.info("%s has no ids, so each row's number is its id.", self.path)
        return None, None

    def _given_ids(self, name: str) -> Iterator[pa.Array]:
        for number in range(len(self._files)):
            for batch in self._batches(number, {name}):
                yield (
                    as_text(batch[name]) if batch.num_columns else pa.nulls(len(batch), pa.string())
                )


def _with_vectors(files: list[ParquetFile]) -> list[ParquetFile]:
    """Without the tables of metadata that may lie among them."""
    found = [file for file in files if _vector_candidates(file)]
    if found and (others := len(files) - len(found)):
        first = next(file for file in files if not _vector_candidates(file))
        logger.warning(
            "Passed over %s without vectors, such as %s.",
            counted(others, "Parquet file"),
            first.path,
        )
    return found or files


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


def _vector_candidates(file: ParquetFile) -> list[str]:
    return [name for name in file.schema.names if name.lower() in VECTOR_NAMES] or [
        field.name
        for field in file.schema
        if (item := list_item(field.type))
        and pa.types.is_floating(item)
        and not any(word in field.name for word in ("bbox", "bounds"))
    ]


def _vector_column(file: ParquetFile) -> str:
    names: list[str] = file.schema.names
    if len(set(names)) < len(names):
        raise InputError(f"{file.path} has two columns of one name. Rename one.")
    candidates = _vector_candidates(file)
    if len(candidates) != 1:
        raise InputError(
            f"{file.path} needs one column of vectors, named 'embedding'. "
            f"Its columns are: {', '.join(names)}."
        )
    name = candidates[0]
    if not _is_number(list_item(file.schema.field(name).type)):
        raise InputError(
            f"The column {name!r} of {file.path} is {file.schema.field(name).type}, not a list of "
            "numbers. Store one flat vector a row, pooling patch or time embeddings first."
        )
    return name


def _column_types(schemas: list[pa.Schema], partitions: pa.Schema) -> dict[str, pa.DataType]:
    """A type for each column that suits all files: text, where they disagree."""
    seen: dict[str, set[pa.DataType]] = {}
    for schema in schemas:
        for field in (*schema, *(key for key in partitions if key.name not in schema.names)):
            kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
            is_extension = isinstance(kind, pa.BaseExtensionType)
            seen.setdefault(field.name, set()).add(pa.string() if is_extension else kind)
    types = {}
    for name, kinds in seen.items():
        columns = [pa.schema({name: kind}) for kind in sorted(kinds, key=str)]
        try:
            types[name] = pa.unify_schemas(columns, promote_options="permissive").field(0).type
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
