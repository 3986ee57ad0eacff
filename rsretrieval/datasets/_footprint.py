"""Where a scene lies on the Earth, in WGS84 longitude and latitude."""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

from rsretrieval._errors import InputError

Point = tuple[float, float]
Box = tuple[float, float, float, float]

_POINT, _LINE, _POLYGON, _MULTIPOLYGON, _COLLECTION = 1, 2, 3, 6, 7
_ROUNDING = 1e-9  # degrees by which a grid may overshoot the antimeridian without crossing it


@dataclass(frozen=True, slots=True)
class Footprint:
    """A scene's place.

    `bbox` is (west, south, east, north), with west > east across the antimeridian.
    `wkb` is the outline as well-known binary, cut in two at the antimeridian.
    """

    bbox: Box
    wkb: bytes = field(repr=False)

    @classmethod
    def from_point(cls, longitude: float, latitude: float) -> Self:
        if abs(longitude) > 180:
            longitude = _wrap(longitude)
        wkb = struct.pack("<BIdd", 1, _POINT, longitude, latitude)
        return cls((longitude, latitude, longitude, latitude), wkb)

    @classmethod
    def from_bbox(cls, west: float, south: float, east: float, north: float) -> Self:
        if (west, south) == (east, north):
            return cls.from_point(west, south)
        if east < west:
            east += 360
        return cls.from_ring([(west, south), (east, south), (east, north), (west, north)])

    @classmethod
    def from_ring(cls, ring: Sequence[Point]) -> Self:
        """From an unclosed outline whose longitudes run on past ±180 instead of jumping."""
        turns = math.floor((min(x for x, _ in ring) + 180 + _ROUNDING) / 360)
        points = [(max(x - 360 * turns, -180.0), y) for x, y in ring]
        if _area(points) < 0:  # GeoParquet and GeoJSON want outlines anticlockwise
            points.reverse()
        west, south, east, north = _bounds(points)
        if east <= 180 + _ROUNDING:
            whole = [(min(x, 180.0), y) for x, y in points]
            return cls((west, south, min(east, 180.0), north), _polygon(whole))
        beyond = [(x - 360, y) for x, y in _clip(points, side=1)]
        wkb = struct.pack("<BII", 1, _MULTIPOLYGON, 2)
        wkb += _polygon(_clip(points, side=-1)) + _polygon(beyond)
        if east - west >= 360 - _ROUNDING:
            return cls((-180.0, south, 180.0, north), wkb)
        return cls((west, south, east - 360, north), wkb)

    @classmethod
    def from_wkb(cls, wkb: bytes) -> Self | None:
        """From any geometry in WGS84; an empty one gives None."""
        try:
            parts = [_bounds(part) for part in _WkbReader(wkb).parts() if part]
        except (struct.error, IndexError, RecursionError) as error:
            raise InputError("A geometry is not well-known binary (WKB).") from error
        return cls(_union(parts), wkb) if parts else None


def _wrap(longitude: float) -> float:
    return (longitude + 180) % 360 - 180


def _edges(ring: Sequence[Point]) -> Iterator[tuple[Point, Point]]:
    return pairwise([*ring, ring[0]])


def _area(ring: Sequence[Point]) -> float:
    return sum((x0 - x1) * (y0 + y1 - 2 * ring[0][1]) for (x0, y0), (x1, y1) in _edges(ring)) / 2


def _bounds(points: Sequence[Point]) -> Box:
    xs, ys = zip(*points, strict=True)
    return min(xs), min(ys), max(xs), max(ys)


def _union(boxes: list[Box]) -> Box:
    """The box around the parts of one geometry; parts that meet at ±180 are joined there."""
    boxes = sorted(boxes)
    south, north = min(box[1] for box in boxes), max(box[3] for box in boxes)
    west, east = boxes[0][0], max(box[2] for box in boxes)
    if west <= -180 and east >= 180:
        reach, widest = boxes[0][2], _ROUNDING
        for start, _, end, _ in boxes[1:]:
            if start - reach > widest:
                west, east, widest = start, reach, start - reach
            reach = max(reach, end)
    elif east > 180 and east - west < 360:
        west, east = _wrap(west), _wrap(east)
    return west, south, east, north


def _clip(ring: Sequence[Point], side: int) -> list[Point]:
    """The part of an outline east (side 1) or west (side -1) of longitude 180."""
    kept = []
    for (x0, y0), (x1, y1) in _edges(ring):
        if (x0 - 180) * side >= 0:
            kept.append((x0, y0))
        if (x0 - 180) * (x1 - 180) < 0:
            kept.append((180.0, y0 + (y1 - y0) * (180 - x0) / (x1 - x0)))
    return kept


def _polygon(ring: Sequence[Point]) -> bytes:
    values = [value for point in (*ring, ring[0]) for value in point]
    return struct.pack(f"<BIII{len(values)}d", 1, _POLYGON, 1, len(ring) + 1, *values)


class _WkbReader:
    """Reads ISO and extended WKB in either byte order, dropping heights and measures."""

    def __init__(self, wkb: bytes) -> None:
        self._wkb, self._at, self._order = wkb, 0, "<"

    def header(self) -> tuple[int, int]:
        """The geometry's type, and the number of values in each of its points."""
        self._order = "<" if self._wkb[self._at] else ">"
        self._at += 1
        code = self._count()
        if code & 0x20000000:  # an SRID follows
            self._count()
        iso_extras, kind = divmod(code & 0xFFFF, 1000)
        if not _POINT <= kind <= _COLLECTION:
            raise struct.error(f"unknown geometry type {code}")
        return kind, 2 + (0, 1, 1, 2)[iso_extras] + (code >> 30).bit_count()

    def parts(self) -> Iterator[list[Point]]:
        kind, width = self.header()
        if kind == _POINT:
            yield self._points(1, width)
        elif kind == _LINE:
            yield self._points(self._count(), width)
        elif kind == _POLYGON:
            for _ in range(self._count()):
                yield self._points(self._count(), width)
        else:
            for _ in range(self._count()):
                yield from self.parts()

    def _count(self) -> int:
        self._at += 4
        return int(struct.unpack_from(f"{self._order}I", self._wkb, self._at - 4)[0])

    def _points(self, count: int, width: int) -> list[Point]:
        values = struct.unpack_from(f"{self._order}{count * width}d", self._wkb, self._at)
        self._at += 8 * len(values)
        points = zip(values[::width], values[1::width], strict=True)
        return [(x, y) for x, y in points if math.isfinite(x + y)]
