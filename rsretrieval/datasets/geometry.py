"""Where scenes lie on the Earth: footprints, WKB, GeoJSON and coordinate systems.

Other packages may import this module. Coordinates are WGS84 longitude and latitude unless a
function takes a coordinate system. Shapely and rasterio are imported on first use. A point and a
plain polygon, which nearly every scene has, need neither, so a search does not wait for them.
"""

import json
import math
import struct
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice, pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError

Point = tuple[float, float]
Box = tuple[float, float, float, float]
Shape = list[list[Point]]  # the rings or lines of one geometry

WGS84 = "OGC:CRS84"
_POINT_HEADER = struct.pack("<BI", 1, 1)
_POLYGON_HEADER = struct.pack("<BII", 1, 3, 1)  # of one ring
_ROUNDING = 1e-9  # degrees by which a grid may overshoot the antimeridian without crossing it


@dataclass(frozen=True, slots=True)
class Footprint:
    """A scene's place on the Earth.

    Attributes:
        bbox: West, south, east and north in degrees, with west > east across the antimeridian.
        wkb: The outline as well-known binary, cut in two at the antimeridian.
    """

    bbox: Box
    wkb: bytes = field(repr=False)

    @classmethod
    def from_point(cls, longitude: float, latitude: float) -> Self:
        """The footprint of a scene of which only one point is known."""
        if abs(longitude) > 180:
            longitude = _wrap(longitude)
        wkb = _POINT_HEADER + struct.pack("<2d", longitude, latitude)
        return cls((longitude, latitude, longitude, latitude), wkb)

    @classmethod
    def from_bbox(cls, west: float, south: float, east: float, north: float) -> Self:
        """From a box, which crosses the antimeridian if east < west."""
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
        wkb = _cut_at_antimeridian(points)
        if east - west >= 360 - _ROUNDING:
            return cls((-180.0, south, 180.0, north), wkb)
        return cls((west, south, east - 360, north), wkb)

    @classmethod
    def from_wkb(cls, wkb: bytes) -> Self | None:
        """From any geometry in WGS84. An empty one gives None."""
        parts = outlines(wkb)
        return cls(_union([_bounds(part) for part in parts]), wkb) if parts else None


def parse_wkb(geometries: Sequence[bytes | None]) -> NDArray[np.object_]:
    """Shapely's geometries, with None for None. Rings that were left open are closed."""
    import shapely

    values = np.array(geometries, object)
    with np.errstate(invalid="ignore"):
        try:
            parsed = shapely.from_wkb(values, on_invalid="fix")
        except NotImplementedError as error:
            raise InputError("A geometry is curved. Convert it to straight lines.") from error
    if (shapely.is_missing(parsed) & np.array([wkb is not None for wkb in geometries], bool)).any():
        raise InputError("A geometry is not well-known binary (WKB).")
    return np.asarray(parsed)


def outlines(wkb: bytes) -> Shape:
    """A geometry's rings, lines and points, without heights and without points that are NaN."""
    if len(wkb) == 21 and wkb.startswith(_POINT_HEADER):
        runs = [[struct.unpack_from("<2d", wkb, 5)]]
    elif wkb.startswith(_POLYGON_HEADER) and len(wkb) == 13 + 16 * _vertex_count(wkb):
        runs = [list(struct.iter_unpack("<2d", wkb[13:]))]
    else:
        import shapely

        runs = [shapely.get_coordinates(part).tolist() for part in _runs(parse_wkb([wkb])[0])]
    finite = ([(x, y) for x, y in run if math.isfinite(x + y)] for run in runs)
    return [run for run in finite if run]


def to_geojson(wkb: bytes) -> dict[str, Any]:
    import shapely

    return dict(json.loads(shapely.to_geojson(parse_wkb([wkb])[0])))


def from_geojson(geometry: Mapping[str, Any]) -> bytes:
    """A GeoJSON geometry as little-endian WKB without heights."""
    import shapely.geometry

    try:
        shape = shapely.geometry.shape(geometry)
    except (shapely.errors.ShapelyError, AttributeError, LookupError, TypeError, ValueError) as e:
        raise InputError(f"A geometry is not valid GeoJSON ({e}).") from e
    return bytes(shapely.to_wkb(shape, output_dimension=2, byte_order=1))


def covers(wkb: bytes, longitude: float, latitude: float) -> bool:
    """Whether a geometry covers a place that lies within its box.

    The outline counts as inside. Points and lines have no inside, so they stand for their box.
    """
    import shapely

    shape = parse_wkb([wkb])[0]
    if shapely.get_dimensions(shape) < 2:
        return True
    longitudes = [longitude, longitude + 360, longitude - 360]
    return bool(shapely.intersects_xy(shape, longitudes, latitude).any())


def geo_metadata() -> dict[str, str]:
    """GeoParquet 1.1 metadata for a `geometry` column of WKB in WGS84."""
    column = {"encoding": "WKB", "geometry_types": []}
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    return {"geo": json.dumps(geo)}


def on_earth(points: Sequence[Point]) -> bool:
    """Whether coordinates can be degrees."""
    return all(abs(x) <= 360 and abs(y) <= 90.001 for x, y in points)


@lru_cache(maxsize=256)
def is_wgs84(crs: str) -> bool:
    # GeoParquet stores longitude first, whatever order the system itself declares.
    return crs == WGS84 or _parse_crs(crs).to_authority() in (("EPSG", "4326"), ("OGC", "CRS84"))


def place_shapes(shapes: Sequence[Shape], systems: Sequence[str | None]) -> list[bytes | None]:
    """Shapes, each in its own coordinate system, as WKB in WGS84.

    A point or a simple polygon keeps its outline, and any other shape becomes the box around it.
    A shape that is empty, or cannot be placed on the Earth, gives None.
    """
    rows_in = defaultdict(list)
    for row, shape in enumerate(shapes):
        if shape:
            rows_in[systems[row]].append(row)
    placed: list[bytes | None] = [None] * len(shapes)
    for crs, rows in rows_in.items():
        rings = [_simple_outline(shapes[row]) for row in rows]
        points = iter(_to_wgs84([point for ring in rings for point in ring], crs))
        for row, ring in zip(rows, rings, strict=True):
            placed[row] = _outline_wkb(list(islice(points, len(ring))))
    return placed


def _wrap(longitude: float) -> float:
    return (longitude + 180) % 360 - 180


def _area(ring: Sequence[Point]) -> float:
    edges = pairwise([*ring, ring[0]])
    return sum((x0 - x1) * (y0 + y1 - 2 * ring[0][1]) for (x0, y0), (x1, y1) in edges) / 2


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


def _polygon(ring: Sequence[Point]) -> bytes:
    values = [value for point in (*ring, ring[0]) for value in point]
    return _POLYGON_HEADER + struct.pack(f"<I{len(values)}d", len(ring) + 1, *values)


def _vertex_count(polygon: bytes) -> int:
    return int.from_bytes(polygon[9:13], "little")


def _runs(shape: Any) -> list[Any]:
    """The points, lines and rings that a shapely geometry is made of."""
    if hasattr(shape, "geoms"):
        return [run for part in shape.geoms for run in _runs(part)]
    return [shape.exterior, *shape.interiors] if shape.geom_type == "Polygon" else [shape]


def _cut_at_antimeridian(ring: Sequence[Point]) -> bytes:
    """An outline that runs past 180 degrees east, as parts on either side."""
    import shapely.affinity

    whole = shapely.make_valid(shapely.Polygon([*ring, ring[0]]))
    parts = []
    for shift in (0, 360):
        side = shapely.intersection(whole, shapely.box(shift - 180, -360, shift + 180, 360))
        parts += list(shapely.get_parts(shapely.affinity.translate(side, -shift)))
    areas = [shapely.geometry.polygon.orient(part) for part in parts if part.geom_type == "Polygon"]
    cut = shapely.MultiPolygon(areas) if whole.area else shapely.GeometryCollection(parts)
    return bytes(shapely.to_wkb(cut, byte_order=1))


def _simple_outline(shape: Shape) -> list[Point]:
    first = shape[0]
    if len(shape) == 1 and first[0] == first[-1]:
        return first[:-1] or first
    west, south, east, north = _bounds([point for ring in shape for point in ring])
    return [(west, south), (east, south), (east, north), (west, north)]


def _outline_wkb(points: list[Point]) -> bytes | None:
    if not on_earth(points):
        return None
    if len(points) < 3:
        return Footprint.from_point(*points[0]).wkb
    start = points[0][0]
    return Footprint.from_ring([(x - 360 * round((x - start) / 360), y) for x, y in points]).wkb


def _to_wgs84(points: list[Point], crs: str | None) -> list[Point]:
    """Points that cannot be transformed come back as NaN."""
    if crs is None:
        return [(math.nan, math.nan)] * len(points)
    if is_wgs84(crs):
        return points
    import rasterio.warp
    from rasterio._err import CPLE_BaseError

    try:
        with rasterio.Env():
            xs, ys = rasterio.warp.transform(_parse_crs(crs), WGS84, *zip(*points, strict=True))
        return list(zip(xs, ys, strict=True))
    except CPLE_BaseError:  # One point outside the projection fails the whole call.
        if (half := len(points) // 2) == 0:
            return _to_wgs84(points, None)
        return _to_wgs84(points[:half], crs) + _to_wgs84(points[half:], crs)


@lru_cache(maxsize=256)
def _parse_crs(crs: str) -> Any:
    import rasterio.crs

    try:
        with rasterio.Env():
            return rasterio.crs.CRS.from_user_input(crs)
    except ValueError as error:
        raise InputError(f"The coordinate system {crs[:80]} is not known.") from error
