"""Hits as text, data and pictures. Every writer takes the hits of one or more queries."""

from rsretrieval.catalog._output._data import hit_record, to_arrow, to_csv, to_geojson, to_json
from rsretrieval.catalog._output._html import to_html, to_html_fragment
from rsretrieval.catalog._output._png import to_png
from rsretrieval.catalog._output._table import to_paths, to_table

__all__ = [
    "hit_record",
    "to_arrow",
    "to_csv",
    "to_geojson",
    "to_html",
    "to_html_fragment",
    "to_json",
    "to_paths",
    "to_png",
    "to_table",
]
