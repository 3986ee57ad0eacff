"""Footprints, stored as a shape (the nesting and the counts) and a run of vertices.

A shape is JSON, `[type, body]`, with WKB's type numbers. The body of a point or a line is its
count of vertices, that of a polygon the count of each ring, and that of any other its parts'
shapes. A ring's closing vertex is left out.

Outlines are rounded to steps. Points are not, since a box may be drawn exactly through one.
"""

from __future__ import annotations

import json
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval.catalog._records._chunks import Texts, damaged, from_planes, inflate, to_planes
from rsretrieval.datasets.geometry import Footprint, _WkbReader

Vertices = NDArray[np.float64]  # (count, 2), in degrees

_STEPS = 10_000_000  # to a degree: a step is 1.1 cm at most
_LONE_POINT = "[1,1]"
_POINT, _LINE, _POLYGON = 1, 2, 3
_NAMES = ("Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")


class _Template(_WkbReader):
    """A geometry's shape and the bytes that hold its vertices, good for any of the same build."""

    def __init__(self, wkb: bytes) -> None:
        super().__init__(wkb)
        self.structure = np.ones(len(wkb), bool)
        self._runs = [np.zeros(0, np.intp)]
        try:
            self.shape = json.dumps(self._walk(), separators=(",", ":"))
        except (struct.error, IndexError, RecursionError) as error:
            raise InputError("A geometry is not well-known binary (WKB).") from error
        self.vertex_bytes = np.concatenate(self._runs)

    def _walk(self) -> list[Any]:
        kind, width = self.header()
        if kind <= _LINE:
            return [kind, self._run(1 if kind == _POINT else self._count(), width)]
        if kind == _POLYGON:
            rings = range(self._count())
            return [kind, [self._run(self._count(), width, closed=True) for _ in rings]]
        return [kind, [self._walk() for _ in range(self._count())]]

    def _run(self, count: int, width: int, closed: bool = False) -> int:
        start, self._at = self._at, self._at + 8 * width * count
        if self._at > len(self._wkb):
            raise IndexError(self._at)
        self.structure[start : self._at] = False
        count = max(count - closed, 0)
        x_and_y = np.arange(16).reshape(2, 8)[:, :: 1 if self._order == "<" else -1].ravel()
        self._runs.append((start + 8 * width * np.arange(count)[:, None] + x_and_y).ravel())
        return count


def split_wkb(geometries: Sequence[bytes | None]) -> tuple[list[str | None], Vertices]:
    """Each geometry's shape, and all their vertices. An empty geometry counts as none."""
    shapes: list[str | None] = [None] * len(geometries)
    runs = [np.zeros((0, 2))] * len(geometries)
    by_length = defaultdict(list)
    for row, wkb in enumerate(geometries):
        if wkb:
            by_length[len(wkb)].append(row)
    for length, members in by_length.items():
        rows = np.array(members)
        data = np.frombuffer(b"".join(geometries[row] or b"" for row in members), np.uint8)
        data = data.reshape(-1, length)
        while len(rows):
            template = _Template(data[0].tobytes())
            alike = (data[:, template.structure] == data[0, template.structure]).all(axis=1)
            degrees = np.ascontiguousarray(data[alike][:, template.vertex_bytes]).view("<f8")
            located = (np.abs(degrees) < 1e9).all(axis=1) & (degrees.shape[1] > 0)
            for row, run in zip(rows[alike][located].tolist(), degrees[located], strict=True):
                shapes[row], runs[row] = template.shape, run.reshape(-1, 2)
            rows, data = rows[~alike], data[~alike]
    return shapes, np.concatenate(runs)


def pack_vertices(shapes: Sequence[str | None], vertices: Vertices) -> bytes:
    if not len(vertices):
        return b""
    is_point = np.repeat([s == _LONE_POINT for s in shapes], list(map(vertex_count, shapes)))
    steps = np.rint(vertices[~is_point] * _STEPS).astype(np.int64)
    moves = np.diff(steps, axis=0, prepend=0).T.ravel()
    zigzag = (moves << 1) ^ (moves >> 63)  # the sign goes last, so that high bytes are zero
    return zlib.compress(to_planes(vertices[is_point].T.ravel()) + to_planes(zigzag))


@lru_cache(maxsize=1024)
def vertex_count(shape: str | None) -> int:
    def count(kind: int, body: Any) -> int:
        if kind <= _LINE:
            return int(body)
        return sum(body if kind == _POLYGON else (count(*part) for part in body))

    return 0 if shape is None else count(*json.loads(shape))


@dataclass(frozen=True)
class Footprints:
    """The footprints of one block."""

    shapes: Texts
    vertices: Vertices
    starts: NDArray[np.int64]  # of each row's vertices, then their end

    @classmethod
    def unpack(cls, shapes: Texts, chunk: bytes) -> Footprints:
        distinct = shapes.distinct()
        counts = shapes.spread(list(map(vertex_count, distinct)), 0)
        is_point = np.repeat(shapes.spread([s == _LONE_POINT for s in distinct], False), counts)
        starts = np.concatenate([[0], np.cumsum(counts)])
        data, split = inflate(chunk) if chunk else b"", 16 * np.count_nonzero(is_point)
        if len(data) != 16 * starts[-1]:
            raise damaged("a block has the wrong number of vertices")
        points = from_planes(data[:split], "<f8").reshape(2, -1)
        zigzag = from_planes(data[split:], "<i8").reshape(2, -1)
        outlines = np.cumsum((zigzag >> 1) ^ -(zigzag & 1), axis=1) / _STEPS
        vertices = np.empty((2, len(is_point)))
        for axis, values in enumerate(vertices):
            values[is_point], values[~is_point] = points[axis], outlines[axis]
        return cls(shapes, vertices.T, starts)

    def geojson(self, position: int) -> dict[str, Any] | None:
        shape = self.shapes.get(position)
        if shape is None:
            return None
        run = self.vertices[self.starts[position] : self.starts[position + 1]]
        return _geojson(json.loads(shape), iter(run.tolist()))

    def footprint(self, position: int) -> Footprint | None:
        geometry = self.geojson(position)
        return None if geometry is None else Footprint.from_wkb(_wkb(geometry))

    def boxes(self) -> NDArray[np.float64]:
        """West, south, east and north of each row; NaN where there is no footprint."""
        located = self.shapes.present
        boxes = np.full((len(located), 4), np.nan)
        starts = self.starts[:-1][located]
        if len(starts) == len(self.vertices):  # only points, if anything
            boxes[located] = np.tile(self.vertices, 2)
        else:
            for side, extreme in enumerate((np.minimum, np.minimum, np.maximum, np.maximum)):
                boxes[located, side] = extreme.reduceat(self.vertices[:, side % 2], starts)
        west, east = boxes[:, 0], boxes[:, 2]
        for position in np.flatnonzero((east > 180) | ((west <= -180) & (east >= 180))).tolist():
            if footprint := self.footprint(position):  # it knows the antimeridian
                boxes[position] = footprint.bbox
        return boxes


def _geojson(shape: list[Any], points: Iterator[list[float]]) -> dict[str, Any]:
    kind, body = shape
    coordinates: Any
    if kind == _POINT:
        coordinates = next(points)
    elif kind == _LINE:
        coordinates = list(islice(points, body))
    elif kind == _POLYGON:
        rings = [list(islice(points, count)) for count in body]
        coordinates = [[*ring, list(ring[0])] for ring in rings if ring]
    else:
        parts = [_geojson(part, points) for part in body]
        if kind > len(_NAMES):
            return {"type": "GeometryCollection", "geometries": parts}
        coordinates = [part["coordinates"] for part in parts]
    return {"type": _NAMES[kind - 1], "coordinates": coordinates}


def parts_of(geometry: dict[str, Any]) -> list[dict[str, Any]]:
    """The members of a GeoJSON collection or multi-geometry."""
    if "geometries" in geometry:
        return list(geometry["geometries"])
    single = geometry["type"].removeprefix("Multi")
    return [{"type": single, "coordinates": part} for part in geometry["coordinates"]]


def _wkb(geometry: dict[str, Any]) -> bytes:
    def counted(items: list[bytes]) -> bytes:
        return struct.pack("<I", len(items)) + b"".join(items)

    def line(points: list[list[float]]) -> bytes:
        return counted([struct.pack("<2d", *point) for point in points])

    kind = (*_NAMES, "GeometryCollection").index(geometry["type"]) + 1
    header = struct.pack("<BI", 1, kind)
    if kind == _POINT:
        return header + struct.pack("<2d", *geometry["coordinates"])
    if kind == _LINE:
        return header + line(geometry["coordinates"])
    if kind == _POLYGON:
        return header + counted([line(ring) for ring in geometry["coordinates"]])
    return header + counted([_wkb(part) for part in parts_of(geometry)])
