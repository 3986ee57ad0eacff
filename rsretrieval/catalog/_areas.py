"""Boxes and areas as people give them, and the records that touch them."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, NotFoundError, StorageError, UsageError
from rsretrieval.catalog._conditions import several
from rsretrieval.catalog._records import Records
from rsretrieval.catalog._records._blocks import pieces
from rsretrieval.catalog._records._spatial import Box, Rows
from rsretrieval.datasets.geometry import from_geojson, is_wgs84, on_earth, parse_wkb

Area = Any  # a GeoJSON file or mapping, or anything with __geo_interface__

_MOST_PARTS = 1000  # of an area, that are looked up one by one
_CRS_CODE = re.compile(r"(EPSG|OGC)[:/]+(?:[\d.]+[:/])?(\w+)$", re.IGNORECASE)


def check_located(records: Records) -> None:
    if not records.is_located:
        raise UsageError(
            "No scene of this index has a place. Build it from georeferenced imagery, "
            "or from a manifest with latitude and longitude."
        )


def checked_box(bbox: Sequence[float]) -> Box:
    try:
        west, south, east, north = map(float, several(bbox))
    except (TypeError, ValueError) as error:
        raise UsageError(f"A box is west, south, east, north, not {bbox!r}.") from error
    if not (-90 <= south <= north <= 90 and abs(west) <= 540 and abs(east) <= 540):
        raise UsageError(
            f"{west:g},{south:g},{east:g},{north:g} is not a box in degrees. Give west, south, "
            "east, north, with latitudes from -90 to 90 and south first."
        )
    if east - west >= 360:
        west, east = -180, 180
    return math.remainder(west, 360), south, math.remainder(east, 360), north


def read_features(source: Area) -> list[tuple[Any, dict[str, Any]]]:
    """Each GeoJSON feature's valid shapely geometry in WGS84, or None, and its properties."""
    name = "The area"
    document: Any = getattr(source, "__geo_interface__", source)
    if isinstance(source, str | os.PathLike):
        name, document = os.fsdecode(source), _read_json(Path(source))
    try:
        crs = _declared_crs(document)
        return [(_placed(shape, crs), known) for shape, known in _features(document)]
    except InputError as error:
        raise InputError(f"{name} cannot be used. {error}") from error
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RuntimeError) as e:
        raise InputError(f"{name} is not a GeoJSON geometry, feature or collection.") from e


def _read_json(path: Path) -> Any:
    try:
        data = path.read_bytes()
    except FileNotFoundError as error:
        raise NotFoundError(f"{path} does not exist. Give a GeoJSON file.") from error
    except (OSError, ValueError) as error:
        raise StorageError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error
    # Only the properties can be in another encoding.
    text = data.decode(json.detect_encoding(data), "replace")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith("{") and "\ufffd" in text:  # a byte of Shift JIS can read as a backslash
            raise InputError(f"{path} is not in UTF-8. Export it in that encoding.") from error
        raise InputError(f"{path} is not GeoJSON ({error}). Export it as that.") from error


def _declared_crs(document: Any) -> str | None:
    """GeoJSON is in WGS84, but QGIS and GDAL still write other systems, and then name them."""
    if not (declared := document.get("crs")):
        return None
    if not (match := _CRS_CODE.search(str((declared.get("properties") or {}).get("name")))):
        raise InputError("Its coordinate system is not known. Export it in WGS84 (EPSG:4326).")
    return None if is_wgs84(crs := f"{match[1].upper()}:{match[2]}") else crs


def _features(document: Mapping[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    if document["type"] == "FeatureCollection":
        for feature in document["features"]:
            yield from _features(feature)
    elif document["type"] == "Feature":
        named = {"id": document["id"]} if "id" in document else {}
        yield document.get("geometry"), named | dict(document.get("properties") or {})
    else:
        yield document, {}


def _placed(geometry: Any, crs: str | None) -> Any:
    import shapely

    if geometry is None:
        return None
    with np.errstate(invalid="ignore"):
        if (shape := parse_wkb([from_geojson(geometry)])[0]).is_empty:
            return None
    if crs is not None and np.isfinite(shapely.get_coordinates(shape)).all():
        shape = _reprojected(shape, crs)
    if not on_earth(shapely.get_coordinates(shape).tolist()):
        raise InputError(
            "Its coordinates are not longitude and latitude in degrees. "
            "Export it in WGS84 (EPSG:4326)."
        )
    return shape if shape.is_valid else shapely.make_valid(shape, method="structure")


def _reprojected(shape: Any, crs: str) -> Any:
    import rasterio.warp
    import shapely
    from rasterio._err import CPLE_BaseError

    if shape.length:  # a straight edge bends on the way
        shape = shapely.segmentize(shape, shape.length / 64)
    try:
        with rasterio.Env():
            return shapely.geometry.shape(rasterio.warp.transform_geom(crs, "EPSG:4326", shape))
    except CPLE_BaseError as error:
        raise InputError(f"It lies outside its coordinate system, {crs}.") from error


def checked_area(area: Area) -> bytes:
    """All polygons of an area as one geometry, in WKB."""
    import shapely

    shapes = [shape for shape, _ in read_features(area) if shape is not None]
    if not (polygons := [part for part in _parts(shapes) if part.geom_type == "Polygon"]):
        name = os.fsdecode(area) if isinstance(area, str | os.PathLike) else "The area"
        raise UsageError(f"{name} holds no polygon. Draw the area as one, or give a box.")
    return bytes(shapely.to_wkb(shapely.union_all(polygons)))


def _parts(shapes: Any) -> list[Any]:
    return [p for s in shapes for p in (_parts(s.geoms) if hasattr(s, "geoms") else [s])]


def rows_meeting(records: Records, shape: Any) -> Rows:
    """The rows whose footprints touch a shapely geometry, in order."""
    import shapely.affinity

    check_located(records)
    parts = [part for part in _parts([shape]) if not part.is_empty]
    if len(parts) > (_MOST_PARTS if records.has_trees else 1):
        parts = [shape]
    near = [np.empty(0, np.int64), *(records.within(part.bounds) for part in parts)]
    rows = np.unique(np.concatenate(near))
    turns = [shapely.affinity.translate(shape, turn) for turn in (0, -360, 360)]
    shapely.prepare(turns)
    kept = [rows[span][_meet(records, rows[span], turns)] for span in pieces(len(rows), 1 << 14)]
    return np.concatenate([near[0], *kept])


def _meet(records: Records, rows: Rows, shapes: list[Any]) -> NDArray[np.bool_]:
    """A row's box settles it, unless that lies across the edge of the area."""
    import shapely

    west, south, east, north = records.boxes(rows).T
    is_point, meets = (west == east) & (south == north), np.zeros(len(rows), bool)
    east = np.where(east < west, east + 360, east)
    boxes = shapely.box(np.where(is_point, np.nan, west), south, east, north)
    unsure = np.zeros(len(rows), bool)
    for shape in shapes:
        meets[is_point] |= shapely.intersects_xy(shape, west[is_point], south[is_point])
        meets |= shapely.covers(shape, boxes)
        unsure |= shapely.intersects(shape, boxes)
    unsure &= ~meets
    outlines = [shapely.geometry.shape(found) for found in records.geometries(rows[unsure])]
    for shape in shapes if outlines else ():
        meets[unsure] |= shapely.intersects(shape, outlines)
    return meets
