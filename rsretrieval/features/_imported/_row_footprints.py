"""Finds where the rows of others' Parquet lie, and gives that as WKB in WGS84."""

import json
import math
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from rsretrieval._errors import FormatError, InputError
from rsretrieval.datasets.geometry import (
    WGS84,
    Point,
    Shape,
    is_wgs84,
    on_earth,
    outlines,
    place_shapes,
)
from rsretrieval.features._parquet import ParquetFile, storage

_COORDINATES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("lng", "lat"),
    ("centre_lon", "centre_lat"),
    ("center_lon", "center_lat"),
)


class Places:
    """One file's footprints: from its geometry, else `bounds` and `crs`, else coordinates."""

    def __init__(self, file: ParquetFile) -> None:
        self._path = file.path
        names = file.schema.names
        try:
            geo = json.loads((file.schema.metadata or {}).get(b"geo", "null"))
            self.column: str | None = geo["primary_column"] if geo else None
            crs = geo["columns"][self.column].get("crs", WGS84) if geo else WGS84
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise FormatError(f"{file.path} has damaged GeoParquet metadata ({error}).") from error
        self._crs: str | None = json.dumps(crs) if isinstance(crs, dict) else crs
        if self.column not in names:
            is_wkb = "geometry" in names and "binary" in str(file.schema.field("geometry").type)
            self.column = "geometry" if is_wkb else None
        # terratorch writes these, and no `geo`, when its rows are in different systems.
        self._by_row = {"bounds", "crs"} <= set(names) and not (geo and self.column and crs)
        self._pair = next((pair for pair in _COORDINATES if set(pair) <= set(names)), None)
        self.lost = 0
        """Rows that have a shape which cannot be placed on the Earth."""

    def footprints(self, batch: pa.RecordBatch) -> pa.Array:
        try:
            if self._by_row:
                return self._placed(*_boxes(batch))
            if self.column and self._crs:
                return self._of_geometry(storage(batch.column(self.column)), self._crs)
            if self._pair:
                pairs = zip(*(batch.column(name).to_pylist() for name in self._pair), strict=True)
                return self._placed([_point(*pair) for pair in pairs], [WGS84] * len(batch))
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from error
        if self.column:
            self.lost += len(batch) - batch.column(self.column).null_count
        return pa.nulls(len(batch), pa.binary())

    def _of_geometry(self, column: pa.Array, crs: str) -> pa.Array:
        if pa.types.is_nested(column.type):  # GeoArrow's own encodings
            shapes = [list(_nested_outlines(value)) for value in column.to_pylist()]
            return self._placed(shapes, [crs] * len(column))
        # Metres labelled as degrees show in any row, so a few rows speak for the batch.
        some = column.drop_null()[:: max(len(column) // 16, 1)].to_pylist()
        if is_wgs84(crs) and all(on_earth(ring) for wkb in some for ring in outlines(wkb)):
            return column.cast(pa.binary())
        shapes = [outlines(wkb) if wkb else [] for wkb in column.to_pylist()]
        return self._placed(shapes, [crs] * len(column))

    def _placed(self, shapes: list[Shape], systems: list[str | None]) -> pa.Array:
        placed = place_shapes(shapes, systems)
        self.lost += sum(
            bool(shape) and wkb is None for shape, wkb in zip(shapes, placed, strict=True)
        )
        return pa.array(placed, pa.binary())


def _boxes(batch: pa.RecordBatch) -> tuple[list[Shape], list[str | None]]:
    boxes = [box if isinstance(box, list) else [] for box in batch.column("bounds").to_pylist()]
    shapes = [
        [[(b[0], b[1]), (b[2], b[3])]] if len(b) == 4 and None not in b else [] for b in boxes
    ]
    systems = [str(crs) if crs else None for crs in batch.column("crs").to_pylist()]
    return shapes, [f"EPSG:{crs}" if crs and crs.isdigit() else crs for crs in systems]


def _point(longitude: Any, latitude: Any) -> Shape:
    try:
        point = float(longitude), float(latitude)
    except (TypeError, ValueError):
        return []
    return [[point]] if math.isfinite(sum(point)) else []


def _nested_outlines(value: Any) -> Iterator[list[Point]]:
    if isinstance(value, dict):
        yield from _point(value.get("x"), value.get("y"))
    elif value and isinstance(value[0], dict):
        yield [(point["x"], point["y"]) for point in value]
    elif value and isinstance(value[0], list):
        for inner in value:
            yield from _nested_outlines(inner)
