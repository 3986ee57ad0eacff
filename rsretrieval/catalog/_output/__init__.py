"""Hits as text, data and pictures. Every writer takes the hits of one or more queries."""

from collections.abc import Callable, Iterable, Sequence

from rsretrieval.catalog._output._interchange import (
    Result,
    csv_cell,
    csv_lines,
    geojson_features,
    geojson_lines,
    geoparquet_parts,
    json_lines,
    to_arrow,
    to_records,
)
from rsretrieval.catalog._output._listings import path_lines, table_lines
from rsretrieval.catalog._output._merging import merged
from rsretrieval.catalog._output._sheets import to_html, to_html_fragment, to_png

WRITERS: dict[str, Callable[[Sequence[Result]], Iterable[str | bytes]]] = {
    "table": table_lines,
    "json": json_lines,
    "csv": csv_lines,
    "geojson": geojson_lines,
    "geoparquet": geoparquet_parts,
    "paths": path_lines,
    "html": lambda results: [to_html(results)],
    "png": lambda results: [to_png(results)],
}


__all__ = [
    "WRITERS",
    "csv_cell",
    "csv_lines",
    "geojson_features",
    "merged",
    "to_arrow",
    "to_html_fragment",
    "to_records",
]
