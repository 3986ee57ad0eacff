"""Boxes, areas and places as people give them, and the scenes that lie there."""

from __future__ import annotations

import json
import logging
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, NotFoundError, StorageError, UsageError
from rsretrieval.catalog._conditions import several
from rsretrieval.catalog._records import Records
from rsretrieval.catalog._records._blocks import pieces
from rsretrieval.catalog._records._spatial import Box, Boxes, Rows
from rsretrieval.datasets.geometry import covers, from_geojson, is_wgs84, on_earth, parse_wkb

if TYPE_CHECKING:
    from rsretrieval.catalog._snapshot import Snapshot

Area = Any  # a GeoJSON file or mapping, or anything with __geo_interface__

_EARTH_RADIUS_KM = 6371.0
_POINT_REACH_KM = 25.0  # a scene known only by its centre stands for places this near
_REACHES_KM = [_POINT_REACH_KM * 4.0**step for step in range(-5, 6)]  # up to the whole Earth
_MOST_PARTS = 1000  # of an area, that are looked up one by one
_CRS_CODE = re.compile(r"(EPSG|OGC)[:/]+(?:[\d.]+[:/])?(\w+)$", re.IGNORECASE)
_log = logging.getLogger(__name__)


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


def rows_in(snapshot: Snapshot, area: Area) -> Rows:
    """The scenes of the index that touch an area or a shapely geometry, in order."""
    import shapely

    shape = area if isinstance(area, shapely.Geometry) else parse_wkb([checked_area(area)])[0]
    rows = rows_meeting(snapshot.records, shape)
    return rows[snapshot.is_live(rows)]


def row_at(snapshot: Snapshot, place: Sequence[float]) -> int:
    """Of the scenes that cover the place, the one whose centre is nearest."""
    records, (x, y) = snapshot.records, _checked_place(place)
    check_located(records)
    rows = _live_within(snapshot, (x, y, x, y))
    boxes = records.boxes(rows)
    for best in _kilometres(boxes, x, y).argsort(kind="stable").tolist():
        if _is_point(boxes[best]) or _covers(records, rows[best], x, y):
            return int(rows[best])
    distance, row = _nearest(snapshot, x, y)
    if row < 0:
        raise InputError(f"No scene covers {x:g},{y:g}: those with a place have been removed.")
    found = f"The nearest is {records.ids([row])[0]}, whose centre is {distance:,.1f} km away."
    if distance > _POINT_REACH_KM or not _is_point(records.boxes([row])[0]):
        raise InputError(f"No scene covers longitude {x:g}, latitude {y:g}. {found}")
    if distance >= 0.05:
        _log.info("No scene is centred on %g,%g. %s", x, y, found)
    return row


def _live_within(snapshot: Snapshot, box: Box) -> Rows:
    rows = snapshot.records.within(box)
    return rows[snapshot.is_live(rows)]


def _nearest(snapshot: Snapshot, x: float, y: float) -> tuple[float, int]:
    """The distance and the row of the nearest centre, by looking ever further."""
    nearest = (math.inf, -1)
    for reach in _REACHES_KM if snapshot.records.has_trees else (_POINT_REACH_KM, math.inf):
        rows = _live_within(snapshot, _around(x, y, reach))
        for span in pieces(len(rows)):
            away = _kilometres(snapshot.records.boxes(rows[span]), x, y)
            nearest = min(nearest, (float(away.min()), int(rows[span][away.argmin()])))
        if nearest[0] <= reach:
            break
    return nearest


def _is_point(box: NDArray[np.float64]) -> bool:
    return bool(box[0] == box[2] and box[1] == box[3])


def _covers(records: Records, row: int, x: float, y: float) -> bool:
    """For a place that is within the row's box."""
    return covers(from_geojson(records.geometries([row])[0] or {}), x, y)


def _checked_place(place: Sequence[float]) -> tuple[float, float]:
    try:
        x, y = map(float, several(place))
    except (TypeError, ValueError) as error:
        raise UsageError(f"A place is a longitude and a latitude, not {place!r}.") from error
    if not (abs(x) <= 360 and abs(y) <= 90):
        raise UsageError(f"{x:g},{y:g} is not a place. Give the longitude first, in degrees.")
    return math.remainder(x, 360), y


def _around(x: float, y: float, kilometres: float) -> Box:
    """A box that holds every place so near."""
    angle = kilometres / _EARTH_RADIUS_KM
    tall = math.degrees(angle)
    if abs(y) + tall >= 90:
        return -180, y - tall, 180, y + tall
    wide = math.degrees(math.asin(min(1, math.sin(angle) / math.cos(math.radians(y)))))
    return x - wide, y - tall, x + wide, y + tall


def _kilometres(boxes: Boxes, x: float, y: float) -> NDArray[np.float64]:
    """From the centre of each box, along a great circle."""
    west, south, east, north = np.radians(boxes.T)
    longitude = (west + east) / 2 + np.pi * (east < west)
    latitude = (south + north) / 2
    x, y = math.radians(x), math.radians(y)
    haversine = np.sin((latitude - y) / 2) ** 2
    haversine += np.cos(latitude) * math.cos(y) * np.sin((longitude - x) / 2) ** 2
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.clip(haversine, 0, 1))))
