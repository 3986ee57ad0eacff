"""Finds the scene at a place."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, UsageError
from rsretrieval.catalog._conditions import Mask, several
from rsretrieval.catalog._filters import check_located, overlapping
from rsretrieval.catalog._records import Records
from rsretrieval.datasets.geometry import covers

_log = logging.getLogger(__name__)

_EARTH_RADIUS_KM = 6371.0
_POINT_REACH_KM = 25.0  # a scene known only by its centre stands for places this near


def row_at(records: Records, live: Mask, place: Sequence[float]) -> int:
    """Of the scenes that cover the place, the one whose centre is nearest."""
    x, y = _checked(place)
    check_located(records)
    covering: list[tuple[float, int]] = []
    nearest = (math.inf, -1)
    for block in records.blocks():
        boxes = block.footprints().boxes()
        boxes[~live[block.span]] = np.nan
        away = np.nan_to_num(_kilometres(boxes, x, y), nan=np.inf)
        nearest = min(nearest, (float(away.min()), block.first + int(away.argmin())))
        inside = np.flatnonzero(overlapping(boxes, (x, y, x, y)))
        covering += zip(away[inside].tolist(), (inside + block.first).tolist(), strict=True)
    for _, row in sorted(covering):
        if (footprint := records.scene(row).footprint) and covers(footprint.wkb, x, y):
            return row
    distance, row = nearest
    if row < 0:
        raise InputError(f"No scene covers {x:g},{y:g}: those with a place have been removed.")
    found = f"The nearest is {records.scene(row).id}, whose centre is {distance:,.1f} km away."
    if distance > _POINT_REACH_KM or (records.geometry(row) or {})["type"] != "Point":
        raise InputError(f"No scene covers longitude {x:g}, latitude {y:g}. {found}")
    if distance >= 0.05:
        _log.info("No scene is centred on %g,%g. %s", x, y, found)
    return row


def _checked(place: Sequence[float]) -> tuple[float, float]:
    try:
        x, y = map(float, several(place))
    except (TypeError, ValueError) as error:
        raise UsageError(f"A place is a longitude and a latitude, not {place!r}.") from error
    if not (abs(x) <= 360 and abs(y) <= 90):
        raise UsageError(f"{x:g},{y:g} is not a place. Give the longitude first, in degrees.")
    return math.remainder(x, 360), y


def _kilometres(boxes: NDArray[np.float64], x: float, y: float) -> NDArray[np.float64]:
    """From the centre of each box, along a great circle."""
    west, south, east, north = np.radians(boxes.T)
    longitude = (west + east) / 2 + np.pi * (east < west)
    latitude = (south + north) / 2
    x, y = math.radians(x), math.radians(y)
    haversine = np.sin((latitude - y) / 2) ** 2
    haversine += np.cos(latitude) * math.cos(y) * np.sin((longitude - x) / 2) ** 2
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1))))
