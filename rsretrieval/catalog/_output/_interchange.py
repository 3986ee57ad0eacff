"""Hits for other programs: JSON, CSV, GeoJSON, GeoParquet and Arrow. Files are written in parts."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol

from rsretrieval._text import csv_text, encodable
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._records._kinds import as_text
from rsretrieval.datasets.geometry import from_geojson, geo_metadata, parse_wkb

if TYPE_CHECKING:
    from PIL.Image import Image

_WINDOW = ("window_column", "window_row", "window_width", "window_height")
_BBOX = ("west", "south", "east", "north")
_CSV_COLUMNS = ("query", "rank", "id", "distance", "path", "label", *_WINDOW, *_BBOX)
_RESERVED = frozenset((*_CSV_COLUMNS, "window", "bbox", "geometry"))
_ROW_GROUP = 8192


class Result(Protocol):
    """What the writers need of `Hits`."""

    query: str

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Hit]: ...
    def __getitem__(self, position: slice) -> Result: ...
    def thumbnail(self, hit: Hit | None, side: int) -> Image | None: ...


def hit_record(hit: Hit) -> dict[str, Any]:
    """A hit as `search --format json` gives it. Only the hits of `find` have a score."""
    return {
        "rank": hit.rank,
        "id": hit.id,
        **({} if hit.score is None else {"score": hit.score}),
        "distance": _plain(hit.distance),
        "path": hit.path,
        "window": _plain(hit.window),
        "label": hit.label,
        "bbox": _plain(hit.bbox),
    }


def has_scores(results: Iterable[Result]) -> bool:
    return any(hit.score is not None for hits in results for hit in hits[:1])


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


def csv_lines(results: Sequence[Result], *, outlines: bool = False) -> Iterator[str]:
    """One row a hit. Text that a spreadsheet would evaluate gets a leading apostrophe."""
    attributes = _attribute_columns(results)
    writer, scored = csv.writer(_Echo()), has_scores(results)
    titles = [*_CSV_COLUMNS[:3], *["score"] * scored, *_CSV_COLUMNS[3:], *attributes.values()]
    yield writer.writerow(map(csv_cell, [*titles, *["wkt"] * outlines]))
    for hits in results:
        for hit in hits:
            row: list[Any] = [hits.query, hit.rank, hit.id, *[hit.score] * scored]
            row += [hit.distance, hit.path, hit.label]
            row += hit.window or [None] * 4
            row += hit.bbox or [None] * 4
            row += [hit.attributes.get(name) for name in attributes]
            if outlines:
                row.append(hit.geometry and parse_wkb([from_geojson(hit.geometry)])[0].wkt)
            yield writer.writerow(map(csv_cell, row))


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
    rows = [(hits.query, hit) for hits in results for hit in hits]
    table = _core_table(rows, has_scores(results))
    for name, column in _attribute_columns(results).items():
        table = table.append_column(
            column, _arrow_column([h.attributes.get(name) for _, h in rows])
        )
    return table


def geoparquet_parts(results: Sequence[Result]) -> Iterator[bytes]:
    """GeoParquet 1.1, a row group at a time: the columns of `to_arrow`, with outlines for boxes."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    attributes, scored = _attribute_columns(results), has_scores(results)
    types = _attribute_types(results, list(attributes))

    def table(rows: list[tuple[str, Hit]]) -> Any:
        built = _core_table(rows, scored).drop_columns("bbox")
        for name, column in attributes.items():
            values = [hit.attributes.get(name) for _, hit in rows]
            built = built.append_column(column, _arrow_column(values, types[name]))
        outlines = [hit.geometry and from_geojson(hit.geometry) for _, hit in rows]
        built = built.append_column("geometry", pa.array(outlines, pa.binary()))
        return built.replace_schema_metadata(geo_metadata())

    sink = _Sink()
    with pq.ParquetWriter(sink, table([]).schema, compression="zstd") as writer:
        for rows in _row_groups(results):
            writer.write_table(table(rows))
            yield sink.drain()
    yield sink.drain()


class _Sink(io.BytesIO):
    """Lets Parquet, which asks for its position, be written to a pipe."""

    _drained = 0

    def tell(self) -> int:
        return self._drained + super().tell()

    def drain(self) -> bytes:
        data = self.getvalue()
        self._drained += len(data)
        self.truncate(self.seek(0))
        return data


def _row_groups(results: Sequence[Result]) -> Iterator[list[tuple[str, Hit]]]:
    rows = ((hits.query, hit) for hits in results for hit in hits)
    return iter(lambda: list(islice(rows, _ROW_GROUP)), [])


def _core_table(rows: list[tuple[str, Hit]], scored: bool) -> Any:
    import pyarrow as pa

    types = {
        "query": pa.string(),
        "rank": pa.int64(),
        "id": pa.string(),
        **({"score": pa.float64()} if scored else {}),
        "distance": pa.float64(),
        "path": pa.string(),
        "window": pa.list_(pa.int64()),
        "label": pa.string(),
        "bbox": pa.list_(pa.float64()),
    }
    records = [{"query": encodable(query), **hit_record(hit)} for query, hit in rows]
    return pa.Table.from_pylist(records, pa.schema(types))


def _attribute_types(results: Sequence[Result], names: list[str]) -> dict[str, Any]:
    """For each attribute, one type that holds its values in every row group."""
    import pyarrow as pa

    seen: dict[str, set[Any]] = {name: set() for name in names}
    for rows in _row_groups(results) if names else ():
        for name, kinds in seen.items():
            kinds.add(_arrow_column([hit.attributes.get(name) for _, hit in rows]).type)
    types = {}
    for name, kinds in seen.items():
        kinds.discard(pa.null())
        is_plain = len(kinds) == 1 and "struct" not in str(kinds)  # GIS readers take no structs
        mixed = pa.float64() if kinds == {pa.int64(), pa.float64()} else pa.string()
        types[name] = kinds.pop() if is_plain else mixed
    return types


def _arrow_column(values: list[Any], known: Any = None) -> Any:
    """Text is the last resort, for a column that additions have given several types."""
    import pyarrow as pa

    kinds = {type(value) for value in values if value is not None}
    if known != pa.string() and (len(kinds) < 2 or kinds == {int, float}):
        for kind in (known, pa.uint64()):
            with suppress(pa.ArrowException, OverflowError):
                return pa.array(values, kind)
    return pa.array([None if value is None else _cell_text(value) for value in values], pa.string())


def _attribute_columns(results: Sequence[Result]) -> dict[str, str]:
    """Each attribute's column. GDAL and databases ignore case, so a clash does too."""
    names = dict.fromkeys(name for hits in results for hit in hits for name in hit.attributes)
    taken, columns = {*_RESERVED, *["score"] * has_scores(results)}, {}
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


def csv_cell(value: Any) -> Any:
    if value is None or isinstance(value, int | float | Decimal):
        return _plain(value)
    return csv_text(_cell_text(value))
