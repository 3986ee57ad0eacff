"""What WebDataset shards and Hugging Face's Parquet files say about their images."""

import json
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from rsretrieval._errors import InputError
from rsretrieval.datasets import files
from rsretrieval.datasets._manifest import Notation, describe_rows
from rsretrieval.datasets.columns import column_from_values
from rsretrieval.datasets.files._image_columns import ParquetImages, holds_bytes

_LONGEST_NOTE = 2**20

logger = logging.getLogger(__name__)


def describe_parquet(images: ParquetImages, names: Sequence[str], notation: Notation) -> pa.Table:
    """The other cells in the rows of the members `names`, with class numbers as class names."""
    plain = [
        field.name
        for field in images.schema
        if not _is_bulky(field.type) or field.name == "geometry"
    ]
    with images.opened() as file:
        table = file.read(plain)
        table.validate(full=True)
    if not plain:
        return pa.table({"path": names})
    table = table.take([images.members[name].offset for name in names])
    class_names = _class_names(images.schema)
    for name, classes in class_names.items():
        if name in plain:
            values = [_class_name(value, classes) for value in table[name].to_pylist()]
            table = table.set_column(plain.index(name), name, pa.array(values))
    # A data set may call its classes anything, and declare them.
    single = [n for n in class_names if n in plain and pa.types.is_string(table[n].type)]
    if single and "label" not in plain:
        table = table.rename_columns(["label" if name == single[0] else name for name in plain])
    return describe_rows(Path(images.path), names, table, notation)


def _is_bulky(kind: pa.DataType) -> bool:
    """Masks, embeddings and other arrays are no attributes."""
    return holds_bytes(kind) or bool(re.search(r"binary|list<.*(?:list<|float|double)", str(kind)))


def _class_names(schema: pa.Schema) -> dict[str, list[str]]:
    found = {}
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = json.loads((schema.metadata or {})[b"huggingface"])["info"]["features"]
        for name, feature in features.items():
            inner = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
            if isinstance(inner, dict) and inner.get("_type") == "ClassLabel":
                found[name] = list(map(str, inner["names"]))
    return found


def _class_name(value: Any, classes: list[str]) -> Any:
    if isinstance(value, list):
        return [_class_name(number, classes) for number in value]
    if not isinstance(value, int):
        return None if value is None else str(value)
    # The rows of a test split have the class -1.
    return None if value < 0 else classes[value] if value < len(classes) else str(value)


def describe_shard(path: str, names: Sequence[str], notation: Notation) -> pa.Table | None:
    """The `.cls` and `.json` members that share a key with each of the images `names`."""
    members = files.open_archive(path).members
    rows: dict[str, dict[str, Any]] = {}
    for name in names:
        folder, slash, base = name.rpartition("/")
        keys = (name.rpartition(".")[0], folder + slash + base.partition(".")[0])
        for suffix in ("json", "cls"):
            if note := next((n for key in keys if (n := f"{key}.{suffix}") in members), None):
                rows.setdefault(name, {}).update(_read_note(f"{path}/{note}"))
    fields = dict.fromkeys(field for row in rows.values() for field in row)
    if not fields:
        return None
    columns = {f: column_from_values([row.get(f) for row in rows.values()]) for f in fields}
    return describe_rows(Path(path), list(rows), pa.table(columns), notation)


def _read_note(path: str) -> dict[str, Any]:
    try:
        text = files.read_bytes(path, _LONGEST_NOTE).decode("utf-8-sig")
        note = {"label": text.strip() or None} if path.endswith(".cls") else json.loads(text)
    except (OSError, InputError, ValueError, RecursionError) as error:
        logger.warning("%s cannot be read (%s), so its image has no label from it.", path, error)
        return {}
    if not isinstance(note, dict) or "stac_version" in note:
        return {}
    return {name: value for name, value in note.items() if not isinstance(value, dict | list)}
