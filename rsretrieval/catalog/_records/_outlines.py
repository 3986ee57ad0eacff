"""Footprints, stored as a shape (the nesting and the counts) and a run of vertices.

A shape is JSON, `[type, body]`, with WKB's type numbers. The body of a point or a line is its
count of vertices, that of a polygon the count of each ring, and that of any other its parts'
shapes. A ring's closing vertex is left out.

Outlines are rounded to steps. Points are not, since a box may be drawn exactly through one.
Vertices are stored by their distance from the row's box, which is kept apart (see _spatial).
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

STEPS = 10_000_000  # to a degree: a step is 1.1 cm at most
LONE_POINT = "[1,1]"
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
            shapes[row] = LONE_POINT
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
    boxes: NDArray[np.float64]  # west, south, east and north; NaN where there is no footprint

    @classmethod
    def rounded(cls, shapes: Texts, vertices: Vertices) -> Footprints:
        """As they will be stored."""
        counts, is_point = _layout(shapes)
        steps = np.rint(vertices * STEPS) / STEPS
        vertices = np.where(np.repeat(is_point, counts)[:, None], vertices, steps)
        return cls._with_boxes(shapes, vertices, counts, is_point)

    @classmethod
    def _with_boxes(
        cls, shapes: Texts, vertices: Vertices, counts: NDArray[Any], is_point: NDArray[Any]
    ) -> Footprints:
        starts = np.append(0, counts.cumsum())
        footprints = cls(shapes, vertices, starts, np.full((len(counts), 4), np.nan))
        boxes, located = footprints.boxes, shapes.present
        firsts = starts[:-1][located]
        for side, extreme in enumerate((np.minimum, np.minimum, np.maximum, np.maximum)):
            values = vertices[:, side % 2]
            only_points = len(firsts) == len(values)
            boxes[:, side][located] = values if only_points else extreme.reduceat(values, firsts)
        west, east = boxes[:, 0], boxes[:, 2]
        across = np.flatnonzero((east > 180) | ((west <= -180) & (east >= 180))).tolist()
        for position, given in zip(across, footprints.footprints(across), strict=True):
            if given and (footprint := Footprint.from_wkb(given.wkb)):  # it knows the antimeridian
                box = np.array(footprint.bbox)
                boxes[position] = box if is_point[position] else np.rint(box * STEPS) / STEPS
        return footprints

    def pack(self) -> bytes:
        """Each vertex by its distance from the nearer side of its box. A point is its box."""
        counts, is_point = _layout(self.shapes)
        if not (of_outline := np.repeat(~is_point, counts)).any():
            return b""
        low, high = _sides(self.boxes, counts, of_outline)
        steps = np.rint(self.vertices[of_outline] * STEPS).astype(np.int64)
        is_high = np.abs(high - steps) < np.abs(steps - low)
        away = np.where(is_high, high - steps, steps - low)
        zigzag = (away << 1) ^ (away >> 63)  # the sign goes last, so that high bytes are zero
        return zlib.compress(to_planes((zigzag << 1 | is_high).T.ravel()))

    @classmethod
    def unpack(cls, shapes: Texts, chunk: bytes, boxes: NDArray[np.float64]) -> Footprints:
        counts, is_point = _layout(shapes)
        data = inflate(chunk) if chunk else b""
        if len(data) != 16 * counts[~is_point].sum() or np.isnan(boxes[shapes.present]).any():
            raise damaged("a block has the wrong number of vertices")
        vertices, of_outline = np.repeat(boxes[:, :2], counts, 0), np.repeat(~is_point, counts)
        if data:
            codes = from_planes(data, "<i8").reshape(2, -1).T
            away, (low, high) = _unzigzag(codes >> 1), _sides(boxes, counts, of_outline)
            outlines = np.where(codes & 1, high - away, low + away) / STEPS
            vertices[slice(None) if of_outline.all() else of_outline] = outlines
        return cls(shapes, vertices, np.append(0, counts.cumsum()), boxes)

    @classmethod
    def unpack_version1(cls, shapes: Texts, chunk: bytes) -> Footprints:
        """Points as they are, then all other vertices, each less the one before."""
        counts, is_point = _layout(shapes)
        data, split = inflate(chunk) if chunk else b"", 16 * np.count_nonzero(is_point)
        if len(data) != 16 * counts.sum():
            raise damaged("a block has the wrong number of vertices")
        points = from_planes(data[:split], "<f8").reshape(2, -1)
        moves = _unzigzag(from_planes(data[split:], "<i8").reshape(2, -1))
        vertices, of_point = np.empty((2, len(data) // 16)), np.repeat(is_point, counts)
        for axis, values in enumerate(vertices):
            values[of_point], values[~of_point] = points[axis], moves[axis].cumsum() / STEPS
        return cls._with_boxes(shapes, vertices.T, counts, is_point)

    def geojson(self, at: Sequence[int]) -> list[dict[str, Any] | None]:
        runs = (self.vertices[self.starts[row] : self.starts[row + 1]] for row in at)
        return [
            None if shape is None else _geojson(_parsed(shape), iter(run.tolist()))
            for shape, run in zip(self.shapes.take(at), runs, strict=True)
        ]

    def footprints(self, at: Sequence[int]) -> list[Footprint | None]:
        """Points and plain polygons, which nearly all are, are written a kind at a time."""
        found: list[Footprint | None] = [None] * len(at)
        index = np.array(at, np.intp)
        codes, shapes = self.shapes.codes[index], self.shapes.distinct()
        for code in set(codes.tolist()) - {-1}:
            slots, (kind, body) = np.flatnonzero(codes == code), _parsed(shapes[code])
            rows = index[slots]
            if kind == _POINT or (kind == _POLYGON and len(body) == 1):
                count = vertex_count(shapes[code])
                wkbs = _plain_wkb(self.vertices[self.starts[rows, None] + np.arange(count)], kind)
            else:
                wkbs = [from_geojson(shape) for shape in self.geojson(rows.tolist()) if shape]
            boxes = map(tuple, self.boxes[rows].tolist())
            for slot, footprint in zip(slots.tolist(), map(Footprint, boxes, wkbs), strict=True):
                found[slot] = footprint
        return found


def _plain_wkb(runs: NDArray[np.float64], kind: int) -> list[bytes]:
    """Points, or polygons of one ring, from an array of (geometries, vertices, 2)."""
    import shapely

    if kind == _POINT:
        shapes = shapely.points(runs[:, 0])
    else:
        shapes = shapely.polygons(np.concatenate([runs, runs[:, :1]], axis=1))
    return list(shapely.to_wkb(shapes, byte_order=1))


def _layout(shapes: Texts) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each row's count of vertices, and whether it is one point."""
    distinct = shapes.distinct()
    counts = shapes.spread(list(map(vertex_count, distinct)), 0)
    if counts[shapes.present].min(initial=1) < 1:
        raise damaged("a footprint has no vertices")
    return counts, shapes.spread([shape == LONE_POINT for shape in distinct], False)


def _sides(boxes: NDArray[np.float64], counts: NDArray[Any], wanted: NDArray[Any]) -> list[Any]:
    """For the wanted vertices, the low and the high corner of their row's box, in steps."""
    steps = np.rint(np.nan_to_num(boxes) * STEPS).astype(np.int64).repeat(counts, 0)
    steps = steps if wanted.all() else steps[wanted]
    return [steps[:, :2], steps[:, 2:]]


def _unzigzag(codes: NDArray[np.int64]) -> NDArray[np.int64]:
    return (codes >> 1) ^ -(codes & 1)


_parsed = lru_cache(maxsize=1024)(json.loads)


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
