"""Brings a manifest's own columns to the five types that scenes keep, without losing a value.

The types are bool, int64, float64, date32 and string.
"""

import json
import unicodedata
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval.datasets._columns import column_of, values_of
from rsretrieval.datasets._manifest.column import Column
from rsretrieval.datasets._manifest.dates import as_dates
from rsretrieval.datasets._manifest.numbers import as_numbers


def from_text(column: Column, decimal: str, delimiter: str) -> pa.ChunkedArray:
    """Type a column of a CSV or TSV file."""
    if column.all_match("(?i)true|false"):
        return column.convert(lambda text: text.lower() == "true", pa.bool_())
    if column.all_match(r"\d{4}-\d\d-\d\d"):
        try:
            return as_dates(column, None)
        except InputError:  # Codes that only look like dates.
            return column.values
    numbers = as_numbers(column, decimal, delimiter)
    return composed(column.values) if numbers is None else numbers


def composed(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Accents as keyboards type them, not apart as macOS stores them, so that filters match."""
    if pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        return texts
    normal = (text and unicodedata.normalize("NFC", text) for text in values_of(texts))
    return column_of(normal, pa.string())


def from_arrow(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Type a column of a Parquet file."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return from_arrow(values.cast(kind.value_type))
    if pa.types.is_boolean(kind):
        return values
    if pa.types.is_date(kind):
        return values.cast(pa.date32())
    if pa.types.is_floating(kind):
        # Through text, so that float32's 0.1 is still 0.1 to a filter.
        floats = (values.cast(pa.string()) if kind == pa.float32() else values).cast(pa.float64())
        return pc.if_else(pc.is_finite(floats), floats, None)
    if pa.types.is_integer(kind) and (pc.max(values).as_py() or 0) < 2**63:
        return values.cast(pa.int64())
    return as_text(values)


def as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Any column as strings: nested values as JSON, and bytes that are not text as hex."""
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
    try:
        return values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        texts = [None if value is None else _to_text(value) for value in values.to_pylist()]
        return pa.chunked_array([texts], pa.string())


def _to_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_to_text)
    return str(value)
