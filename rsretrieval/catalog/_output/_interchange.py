"""Hits for other programs: JSON, CSV, GeoJSON and Arrow. Text is written a hit at a time."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Protocol

from rsretrieval._text import csv_text, encodable
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._records._kinds import as_text

if TYPE_CHECKING:
    from PIL.Image import Image

_WINDOW = ("window_column", "window_row", "window_width", "window_height")
_BBOX = ("west", "south", "east", "north")
_CSV_COLUMNS = ("query", "rank", "id", "distance", "path", "label", *_WINDOW, *_BBOX)
_RESERVED = frozenset((*_CSV_COLUMNS, "window", "bbox", "geometry"))


class Result(Protocol):
    """What the writers need of `Hits`."""

    query: str

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Hit]: ...
    def __getitem__(self, position: slice) -> Result: ...
    def thumbnail(self, hit: Hit | None, side: int) -> Image | None: ...


def hit_record(hit: Hit) -> dict[str, Any]:
    """A hit as `search --format json` gives it."""
    return {
        "rank": hit.rank,
        "id": hit.id,
        "distance": _plain(hit.distance),
        "path": hit.path,
        "window": _plain(hit.window),
        "label": hit.label,
        "bbox": _plain(hit.bbox),
    }


def to_records(hits: Result) -> list[dict[str, Any]]:
    return [hit_record(hit) | {"attributes": _plain(dict(hit.attributes))} for hit in hits]


def json_lines(results: Sequence[Result]) -> Iterator[str]:
    """One hit a line, which both people and grep can read."""
    yield "["
    for number, hits in enumerate(results):
        yield ",\n" * (number > 0) + f'{{"query": {json.dumps(hits.query)}, "hits": ['
        for position, hit in enumerate(hits):
            yield "," * (position > 0) + f"\n  {json.dumps(hit_record(hit))}"
        yield "\n]}"
    yield "]\n"


class _Echo:
    """Makes `csv.writer.writerow` return its line."""

    def write(self, line: str) -> str:
        return line


def csv_lines(results: Sequence[Result]) -> Iterator[str]:
    """One row a hit. Text that a spreadsheet would evaluate gets a leading apostrophe."""
    attributes = _attribute_columns(results)
    writer = csv.writer(_Echo())
    yield writer.writerow(map(_csv_cell, (*_CSV_COLUMNS, *attributes.values())))
    for hits in results:
        for hit in hits:
            row = [hits.query, hit.rank, hit.id, hit.distance, hit.path, hit.label]
            row += hit.window or [None] * 4
            row += hit.bbox or [None] * 4
            row += [hit.attributes.get(name) for name in attributes]
            yield writer.writerow(map(_csv_cell, row))


def geojson_features(results: Sequence[Result]) -> Iterator[dict[str, Any]]:
    """RFC 7946 Features. A hit without a place has a null geometry."""
    attributes = _attribute_columns(results)
    for hits in results:
        for hit in hits:
            properties = {"query": hits.query, **hit_record(hit)}
            bbox = properties.pop("bbox")
            for name, column in attributes.items():
                properties[column] = _plain(hit.attributes.get(name))
            feature = {"type": "Feature", "geometry": hit.geometry, "properties": properties}
            yield feature | {"bbox": bbox} if bbox else feature


def geojson_lines(results: Sequence[Result]) -> Iterator[str]:
    yield '{"type": "FeatureCollection", "features": ['
    for number, feature in enumerate(geojson_features(results)):
        yield ", " * (number > 0) + json.dumps(feature)
    yield "]}\n"


def to_arrow(results: Sequence[Result]) -> Any:
    """A `pyarrow.Table` with the fields of the JSON output, then the attributes."""
    import pyarrow as pa

    schema = pa.schema(
        {
            "query": pa.string(),
            "rank": pa.int64(),
            "id": pa.string(),
            "distance": pa.float64(),
            "path": pa.string(),
            "window": pa.list_(pa.int64()),
            "label": pa.string(),
            "bbox": pa.list_(pa.float64()),
        }
    )
    records = [{"query": encodable(h.query), **hit_record(hit)} for h in results for hit in h]
    table = pa.Table.from_pylist(records, schema)
    for name, column in _attribute_columns(results).items():
        values = [hit.attributes.get(name) for hits in results for hit in hits]
        table = table.append_column(column, _arrow_column(values))
    return table


def _arrow_column(values: list[Any]) -> Any:
    """Text is the last resort, for a column that additions have given several types."""
    import pyarrow as pa

    kinds = {type(value) for value in values if value is not None}
    if len(kinds) < 2 or kinds == {int, float}:
        for kind in (None, pa.uint64()):
            with suppress(pa.ArrowException, OverflowError):
                return pa.array(values, kind)
    return pa.array([None if value is None else _cell_text(value) for value in values])


def _attribute_columns(results: Iterable[Result]) -> dict[str, str]:
    """Each attribute's column. GDAL and databases ignore case, so a clash does too."""
    names = dict.fromkeys(name for hits in results for hit in hits for name in hit.attributes)
    taken, columns = set(_RESERVED), {}
    for name in names:
        column = name
        while column.lower() in taken:
            column += "_"
        taken.add(column.lower())
        columns[name] = column
    return columns


def _plain(value: Any) -> Any:
    """The value in types that strict JSON has."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return value if value is None or isinstance(value, str | int) else as_text(value)


def _cell_text(value: Any) -> str:
    value = _plain(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _csv_cell(value: Any) -> Any:
    if value is None or isinstance(value, int | float | Decimal):
        return _plain(value)
    return csv_text(_cell_text(value))
