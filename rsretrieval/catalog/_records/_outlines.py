"""Footprints, stored as a shape (the nesting and the counts) and a run of vertices.

A shape is JSON, `[type, body]`, with WKB's type numbers. The body of a point or a line is its
count of vertices, that of a polygon the count of each ring, and that of any other its parts'
shapes. A ring's closing vertex is left out.

Outlines are rounded to steps. Points are not, since a box may be drawn exactly through one.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._records._chunks import Texts, damaged, from_planes, inflate, to_planes
from rsretrieval.datasets.geometry import Footprint, from_geojson, parse_wkb

Vertices = NDArray[np.float64]  # (count, 2), in degrees

_STEPS = 10_000_000  # to a degree: a step is 1.1 cm at most
_LONE_POINT = "[1,1]"
_POINT, _LINE, _POLYGON = 1, 2, 3
_SINGLE = ("Point", "LineString", "Polygon")
_NAMES = (*_SINGLE, *(f"Multi{name}" for name in _SINGLE), "GeometryCollection")


def split_wkb(geometries: Sequence[bytes | None]) -> tuple[list[str | None], Vertices]:
    """Each geometry's shape, and all their vertices. An empty geometry counts as none."""
    shapes: list[str | None] = [None] * len(geometries)
    if not any(geometries):
        return shapes, np.zeros((0, 2))
    import shapely

    parsed = parse_wkb([wkb or None for wkb in geometries])
    vertices, owners = shapely.get_coordinates(parsed, return_index=True)
    counts = np.bincount(owners, minlength=len(parsed))
    located = counts > 0
    located[owners[~(np.abs(vertices) < 1e9).all(axis=1)]] = False
    kept, ends = located[owners], np.cumsum(counts).tolist()
    kinds, holes = shapely.get_type_id(parsed), shapely.get_num_interior_rings(parsed)
    is_point = kinds == shapely.GeometryType.POINT
    is_ring = (kinds == shapely.GeometryType.POLYGON) & (holes == 0)
    for row in np.flatnonzero(located).tolist():
        if is_point[row]:
            shapes[row] = _LONE_POINT
        elif is_ring[row]:
            shapes[row], kept[ends[row] - 1] = f"[{_POLYGON},[{counts[row] - 1}]]", False
        else:
            flags: list[bool] = []
            shapes[row] = json.dumps(_shape(parsed[row], flags), separators=(",", ":"))
            kept[ends[row] - len(flags) : ends[row]] = flags
    return shapes, vertices[kept]


def _shape(geometry: Any, kept: list[bool]) -> list[Any]:
    """A shapely geometry's shape. Notes in `kept` which of its vertices are stored."""
    kind = _NAMES.index(geometry.geom_type) + 1
    if kind <= _LINE:
        kept += [True] * len(geometry.coords)
        return [kind, len(geometry.coords)]
    if kind > _POLYGON:
        return [kind, [_shape(part, kept) for part in geometry.geoms if not part.is_empty]]
    rings = (geometry.exterior, *geometry.interiors)
    counts = [len(ring.coords) - 1 for ring in rings if not ring.is_empty]
    for count in counts:
        kept += [True] * count + [False]
    return [kind, counts]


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
        return None if geometry is None else Footprint.from_wkb(from_geojson(geometry))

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
        if kind == len(_NAMES):
            return {"type": "GeometryCollection", "geometries": parts}
        coordinates = [part["coordinates"] for part in parts]
    return {"type": _NAMES[kind - 1], "coordinates": coordinates}
