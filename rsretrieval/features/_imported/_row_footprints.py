"""Finds where the rows of others' Parquet lie, and gives that as WKB in WGS84."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import pyarrow as pa
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.warp import transform

from rsretrieval._errors import FormatError, InputError
from rsretrieval.datasets.geometry import Footprint, Point, _WkbReader
from rsretrieval.features._parquet import ParquetFile, storage

_WGS84 = "OGC:CRS84"
_COORDINATES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("lng", "lat"),
    ("centre_lon", "centre_lat"),
    ("center_lon", "center_lat"),
)
Shape = list[list[Point]]  # The rings or lines of one geometry.


class Places:
    """One file's footprints: from its geometry, else `bounds` and `crs`, else coordinates."""

    def __init__(self, file: ParquetFile) -> None:
        self._path = file.path
        names = file.schema.names
        try:
            geo = json.loads((file.schema.metadata or {}).get(b"geo", "null"))
            self.column: str | None = geo["primary_column"] if geo else None
            crs = geo["columns"][self.column].get("crs", _WGS84) if geo else _WGS84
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
                return self._placed([_point(*pair) for pair in pairs], [_WGS84] * len(batch))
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
        if _is_wgs84(crs) and all(_on_earth(ring) for wkb in some for ring in _wkb_outlines(wkb)):
            return column.cast(pa.binary())
        shapes = [_wkb_outlines(wkb) if wkb else [] for wkb in column.to_pylist()]
        return self._placed(shapes, [crs] * len(column))

    def _placed(self, shapes: list[Shape], systems: list[str | None]) -> pa.Array:
        rows_in = defaultdict(list)
        for row, shape in enumerate(shapes):
            if shape:
                rows_in[systems[row]].append(row)
        placed: list[bytes | None] = [None] * len(shapes)
        for crs, rows in rows_in.items():
            outlines = [_outline(shapes[row]) for row in rows]
            points = iter(_to_wgs84([point for outline in outlines for point in outline], crs))
            for row, outline in zip(rows, outlines, strict=True):
                placed[row] = _wkb(list(islice(points, len(outline))))
                self.lost += placed[row] is None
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


def _wkb_outlines(wkb: bytes) -> Shape:
    # The first call refuses what is not WKB.
    return [ring for ring in _WkbReader(wkb).parts() if ring] if Footprint.from_wkb(wkb) else []


def _nested_outlines(value: Any) -> Iterator[list[Point]]:
    if isinstance(value, dict):
        yield from _point(value.get("x"), value.get("y"))
    elif value and isinstance(value[0], dict):
        yield [(point["x"], point["y"]) for point in value]
    elif value and isinstance(value[0], list):
        for inner in value:
            yield from _nested_outlines(inner)


def _outline(shape: Shape) -> list[Point]:
    """A point or a simple polygon as it is, and any other shape as the box around it."""
    first = shape[0]
    if len(shape) == 1 and first[0] == first[-1]:
        return first[:-1] or first
    xs, ys = zip(*(point for ring in shape for point in ring), strict=True)
    return [(min(xs), min(ys)), (max(xs), min(ys)), (max(xs), max(ys)), (min(xs), max(ys))]


def _on_earth(points: list[Point]) -> bool:
    return all(abs(x) <= 360 and abs(y) <= 90.001 for x, y in points)


def _wkb(points: list[Point]) -> bytes | None:
    if not _on_earth(points):
        return None
    start = points[0][0]
    if len(points) < 3:
        return Footprint.from_point(*points[0]).wkb
    return Footprint.from_ring([(x - 360 * round((x - start) / 360), y) for x, y in points]).wkb


def _to_wgs84(points: list[Point], crs: str | None) -> list[Point]:
    """Points that cannot be transformed come back as NaN."""
    if crs is None:
        return [(math.nan, math.nan)] * len(points)
    if _is_wgs84(crs):
        return points
    try:
        with rasterio.Env():
            xs, ys = transform(_parsed(crs), _WGS84, *zip(*points, strict=True))
        return list(zip(xs, ys, strict=True))
    except CPLE_BaseError:  # One point outside the projection fails the whole call.
        if (half := len(points) // 2) == 0:
            return _to_wgs84(points, None)
        return _to_wgs84(points[:half], crs) + _to_wgs84(points[half:], crs)


@lru_cache(maxsize=256)
def _is_wgs84(crs: str) -> bool:
    # GeoParquet stores longitude first, whatever order the system itself declares.
    return crs == _WGS84 or _parsed(crs).to_authority() in (("EPSG", "4326"), ("OGC", "CRS84"))


@lru_cache(maxsize=256)
def _parsed(crs: str) -> Any:
    try:
        with rasterio.Env():
            return CRS.from_user_input(crs)
    except ValueError as error:
        raise InputError(f"The coordinate system {crs[:80]} is not known.") from error
