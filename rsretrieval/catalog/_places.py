"""The indexed scenes at a place or in an area."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, UsageError
from rsretrieval.catalog._areas import Area, check_located, checked_area, rows_meeting
from rsretrieval.catalog._conditions import several
from rsretrieval.catalog._records import Records
from rsretrieval.catalog._records._blocks import pieces
from rsretrieval.catalog._records._spatial import Box, Boxes, Rows
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets.geometry import covers, from_geojson, parse_wkb

_EARTH_RADIUS_KM = 6371.0
_POINT_REACH_KM = 25.0  # a scene known only by its centre stands for places this near
_REACHES_KM = [_POINT_REACH_KM * 4.0**step for step in range(-5, 6)]  # up to the whole Earth
_log = logging.getLogger(__name__)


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
