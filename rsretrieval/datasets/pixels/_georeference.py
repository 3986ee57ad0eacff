"""From pixels to WGS84, by a grid, control points or rational polynomials."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.transform import GCPTransformer, RPCTransformer
from rasterio.warp import transform as reproject_points

from rsretrieval._errors import UsageError
from rsretrieval.datasets import files
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.pixels._header import Rectangle
from rsretrieval.datasets.pixels._orientation import stored_to_upright

Floats = NDArray[np.float64]

_WGS84 = CRS.from_epsg(4326)
_WEB_MERCATOR = CRS.from_epsg(3857)
_STEPS = 16  # points to an edge, so that its curve is followed
_RISE = np.arange(_STEPS) / _STEPS
_ACROSS = np.concatenate([_RISE, np.ones(_STEPS), 1 - _RISE, np.zeros(_STEPS)])
_DOWN = np.roll(_ACROSS, _STEPS)
_STRAIGHT = 1e-3  # an outline within this share of its size from its four corners is just those
_POLE_OVERSHOOT = 1.0  # degrees: global grids often centre their first row on the pole


@dataclass(frozen=True)
class Georeference:
    """One of `transform`, `gcps` and `rpcs`, in stored pixels. Without a CRS it locates nothing."""

    crs: Any
    transform: Any = None
    gcps: tuple[Any, ...] = ()
    rpcs: Any = None

    @classmethod
    def of(cls, dataset: Any, path: str) -> Self | None:
        if not dataset.transform.is_identity and not dataset.transform.is_degenerate:
            return cls(dataset.crs or _sidecar_crs(path), transform=dataset.transform)
        gcps, crs = dataset.gcps
        if len(gcps) >= 3:
            return cls(crs or _sidecar_crs(path), gcps=tuple(gcps))
        return cls(_WGS84, rpcs=dataset.rpcs) if dataset.rpcs else None

    @classmethod
    def of_web_map(cls, grid: tuple[float, ...]) -> Self:
        return cls(_WEB_MERCATOR, transform=rasterio.Affine(*grid))

    def assuming(self, crs: str | None) -> Self:
        return replace(self, crs=parse_crs(crs)) if crs and not self.crs else self

    def footprint(self, window: Rectangle) -> Footprint | None:
        if not self.crs:
            return None
        column, row, width, height = window
        try:
            with rasterio.Env():
                xs, ys = self._to_map(column + width * _ACROSS, row + height * _DOWN)
                if self.crs != _WGS84:
                    xs, ys = np.array(reproject_points(self.crs, _WGS84, xs, ys))
        except Exception:  # off the Earth's disc, or a local system; GDAL's errors have no base
            return None
        if not np.isfinite(xs + ys).all() or np.abs(ys).max() > 90 + _POLE_OVERSHOOT:
            return None
        if np.abs(xs).max() > 540:  # a projected grid that calls itself geographic
            return None
        return _outline(xs, ys.clip(-90, 90))

    def profile(self, window: Rectangle, orientation: int) -> dict[str, Any]:
        """What rasterio needs to write a stored window, turned upright, as a file of its own."""
        to_tile = stored_to_upright(window, orientation)
        if self.transform is not None:
            grid = np.reshape(self.transform[:6], (2, 3)) @ np.linalg.inv(to_tile)
            return {"crs": self.crs, "transform": rasterio.Affine(*grid.ravel())}
        if self.rpcs and orientation == 1:
            line, sample = self.rpcs.line_off - window[1], self.rpcs.samp_off - window[0]
            moved = self.rpcs.to_dict() | {"line_off": line, "samp_off": sample}
            return {"rpcs": type(self.rpcs)(**moved)}
        places = [(to_tile @ (point.col, point.row, 1), point) for point in self.gcps]
        gcps = [GroundControlPoint(row, column, p.x, p.y) for (column, row, _), p in places]
        return {"crs": self.crs or CRS(), "gcps": gcps} if gcps else {}

    def _to_map(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        if self.transform is not None:
            a, b, c, d, e, f = self.transform[:6]
            return a * columns + b * rows + c, d * columns + e * rows + f
        if self.rpcs:
            transformer, heights = RPCTransformer(self.rpcs), self.rpcs.height_off
        else:
            transformer, heights = GCPTransformer(self._continuous_gcps()), 0
        with transformer:
            xs, ys = transformer.xy(rows, columns, heights, offset="ul")
        return np.asarray(xs), np.asarray(ys)

    def _continuous_gcps(self) -> list[Any]:
        """A polynomial cannot fit longitudes that jump from 180 to -180."""
        xs = [point.x for point in self.gcps]
        jumps = min(xs) < -90 and max(xs) > 90 and all(abs(x) > 90 for x in xs)
        if not self.crs.is_geographic or not jumps or all(abs(x) == 180 for x in xs):
            return list(self.gcps)
        return [GroundControlPoint(p.row, p.col, p.x % 360, p.y) for p in self.gcps]


def parse_crs(text: str) -> Any:
    try:
        with rasterio.Env():
            return CRS.from_user_input(text)
    except ValueError as error:
        raise UsageError(f"--crs {text} is not known. Give a code such as EPSG:4326.") from error


def _sidecar_crs(path: str) -> Any:
    """GDAL reads a world file, but not the .prj that comes with it."""
    for suffix in () if files.is_url(path) else (".prj", ".PRJ"):
        try:
            return CRS.from_wkt(
                files.read_bytes(str(Path(path).with_suffix(suffix))).decode("utf-8-sig")
            )
        except (OSError, ValueError):
            continue
    return None


def _outline(longitudes: Floats, latitudes: Floats) -> Footprint:
    closed = np.unwrap(np.append(longitudes, longitudes[0]), period=360)
    if abs(closed[-1] - closed[0]) > 180:  # it winds round a pole
        if latitudes.mean() > 0:
            return Footprint.from_bbox(-180, float(latitudes.min()), 180, 90)
        return Footprint.from_bbox(-180, -90, 180, float(latitudes.max()))
    ring = np.column_stack([closed[:-1], latitudes])
    corners = ring[::_STEPS]
    chords = corners[:, None] + _RISE[:, None] * (np.roll(corners, -1, 0) - corners)[:, None]
    straight = np.abs(chords.reshape(-1, 2) - ring).max() <= _STRAIGHT * np.ptp(ring, axis=0).min()
    return Footprint.from_ring([(x, y) for x, y in (corners if straight else ring).tolist()])
