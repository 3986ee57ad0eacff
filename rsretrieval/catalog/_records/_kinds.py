"""The kinds of attribute: how each is stored, and how it comes back as a Python value."""

from __future__ import annotations

import json
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from rsretrieval.catalog._records._chunks import Numbers

EPOCH = datetime(1970, 1, 1)


class Column(NamedTuple):
    """An attribute. A name has several columns when additions gave it values of other kinds."""

    name: str
    kind: str


def _microseconds(count: Any) -> timedelta:
    return timedelta(microseconds=int(count))


# kind: (stored type, stored value -> Python value)
NUMBER_KINDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "bool": ("u1", bool),
    "int64": ("<i8", int),
    "uint64": ("<u8", int),
    "float32": ("<f4", float),
    "float64": ("<f8", float),
    "date": ("<i8", lambda days: EPOCH.date() + timedelta(days=int(days))),
    "datetime": ("<i8", lambda count: EPOCH + _microseconds(count)),
    "instant": ("<i8", lambda count: EPOCH.replace(tzinfo=UTC) + _microseconds(count)),
    "duration": ("<i8", _microseconds),
}
TEXT_KINDS: dict[str, Callable[[str], Any]] = {
    "text": str,
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "time": time.fromisoformat,
    "json": json.loads,
}
DATE_KINDS = ("date", "datetime", "instant")


def python_values(kind: str, stored: list[Any]) -> list[Any]:
    convert = NUMBER_KINDS[kind][1] if kind in NUMBER_KINDS else TEXT_KINDS[kind]
    if convert in (int, float, str):
        return stored
    return [None if value is None else convert(value) for value in stored]


def as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.hex()
    return value.isoformat() if isinstance(value, date | time) else str(value)


def from_arrow(array: Any) -> tuple[str, Numbers | list[str | None]]:
    """An Arrow array's kind and stored values."""
    import pyarrow as pa

    if isinstance(array, pa.ExtensionArray):
        if getattr(array.type, "extension_name", "") == "arrow.uuid":
            return "text", [None if v is None else str(v) for v in array.to_pylist()]
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind, casts = _kind_of(array.type)
    if kind in TEXT_KINDS:
        values = array.to_pylist()
        if kind == "json":
            return kind, [None if v is None else json.dumps(v, default=as_text) for v in values]
        return kind, [v if v is None or type(v) is str else as_text(v) for v in values]
    for target in casts:
        array = array.cast(target, safe=False)  # drops only what is finer than a microsecond
    present = array.is_valid().to_numpy(zero_copy_only=False)
    stored = array.fill_null(0).to_numpy(zero_copy_only=False)
    return kind, Numbers(stored.astype(np.dtype(NUMBER_KINDS[kind][0])), present)


def _kind_of(arrow_type: Any) -> tuple[str, list[Any]]:
    """The kind of an Arrow type, and the casts that lead to its stored numbers."""
    import pyarrow as pa

    types = pa.types
    if types.is_timestamp(arrow_type):
        kind = "instant" if arrow_type.tz else "datetime"
        return kind, [pa.timestamp("us", arrow_type.tz), pa.int64()]
    rules: list[tuple[Any, str, list[Any]]] = [
        (types.is_boolean, "bool", [pa.uint8()]),
        (types.is_uint64, "uint64", []),
        (types.is_integer, "int64", []),
        (types.is_float64, "float64", []),
        (types.is_floating, "float32", [pa.float32()]),
        (types.is_date, "date", [pa.date32(), pa.int32()]),
        (types.is_duration, "duration", [pa.duration("us"), pa.int64()]),
        (types.is_time, "time", []),
        (types.is_decimal, "decimal", []),
        (lambda t: "binary" in str(t) and not types.is_nested(t), "bytes", []),
        (types.is_nested, "json", []),
    ]
    return next(((kind, casts) for test, kind, casts in rules if test(arrow_type)), ("text", []))
