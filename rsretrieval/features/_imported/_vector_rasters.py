"""AlphaEarth rasters: an embedding for each pixel, which is pooled into one for each tile."""

import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._errors import FormatError, InputError, UsageError
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval.datasets.geometry import Point, place_shapes
from rsretrieval.datasets.scene import Window, scene_id, tile_windows
from rsretrieval.features._features import BATCH_ROWS, RECORD_SCHEMA, with_schema
from rsretrieval.features._imported import ImportedFeatures

logger = logging.getLogger(__name__)

RASTER_SUFFIXES = (".tif", ".tiff")
_DEFAULT_TILE = 64
ALPHAEARTH_BANDS = tuple(f"A{number:02}" for number in range(64))
_NODATA = -128
_LEAST_VALID = 0.5  # of a tile's pixels, as for imagery
_READ_SIDE = 1024  # Tiles that start in one square of this side are read together.
_CACHE_BYTES = 64 << 20
_YEAR = re.compile(r"(?<![0-9A-Za-z])20[1-9]\d(?![0-9A-Za-z])")


def is_alphaearth(path: Path) -> bool:
    """Whether a GeoTIFF has the bands A00 to A63, or their type and nodata without the names."""
    try:
        with _opened(path) as raster:
            return _has_the_bands(raster)
    except FormatError:
        return False


class RasterFeatures(ImportedFeatures):
    """A tile's vector is the mean of its pixels' vectors, brought to unit length."""

    dimension = len(ALPHAEARTH_BANDS)

    def __init__(self, path: Path, files: list[Path], tile: int | None, stride: int | None) -> None:
        tile = _DEFAULT_TILE if tile is None else tile
        self.tiling = {"tile": tile, "stride": tile if stride is None else stride}
        for name, value in self.tiling.items():
            if not isinstance(value, int) or value < 1:
                raise UsageError(f"--{name} must be a whole number from 1, not {value!r}.")
        self.path, self._top = path, path if path.is_dir() else path.parent
        self._sizes = {}
        for file in files:
            with _opened(file) as raster:
                if _has_the_bands(raster):
                    self._sizes[file] = raster.width, raster.height
        if others := len(files) - len(self._sizes):
            logger.warning("Passed over %s without AlphaEarth's bands.", counted(others, "raster"))
        dated = any(_year_of(file) for file in self._sizes)
        self.schema = RECORD_SCHEMA.append(pa.field("year", pa.int64())) if dated else RECORD_SCHEMA
        logger.info(
            "%s holds %s, pooled in tiles of %d px.",
            *(path, counted(len(self._sizes), "AlphaEarth raster"), tile),
        )

    def _groups(self, file: Path) -> list[list[Window]]:
        """A file's tiles, in groups that share the blocks in which it is stored."""
        width, height = self._sizes[file]
        tiles = tile_windows(width, height, self.tiling["tile"], self.tiling["stride"])
        groups = defaultdict(list)
        for tile in tiles or [Window(0, 0, width, height)]:
            groups[tile.row // _READ_SIDE, tile.column // _READ_SIDE].append(tile)
        return list(groups.values())

    def _all_vectors(self) -> Iterator[NDArray[np.float32]]:
        with Progress("Pooling", len(self._sizes), unit="rasters") as progress:
            for file in self._sizes:
                with _opened(file) as raster:
                    for tiles in self._groups(file):
                        yield _pooled(raster, tiles)
                progress.advance()

    def _all_records(self) -> Iterator[pa.RecordBatch]:
        for file, size in self._sizes.items():
            with _opened(file) as raster:
                transform, crs = raster.transform, raster.crs and raster.crs.to_wkt()
            name = file.relative_to(self._top).as_posix()
            every = [tile for group in self._groups(file) for tile in group]
            for start in range(0, len(every), BATCH_ROWS):
                tiles = every[start : start + BATCH_ROWS]
                windows = [None if tile[2:] == size else tile for tile in tiles]
                shapes = [[_outline(tile, transform)] for tile in tiles]
                columns = {
                    "id": [scene_id(name, window) for window in windows],
                    "path": [str(file)] * len(tiles),
                    "window": windows,
                    "geometry": place_shapes(shapes, [crs or None] * len(tiles)),
                    "year": [_year_of(file)] * len(tiles),
                }
                arrays = {
                    f.name: pa.array(columns[f.name], f.type)
                    for f in self.schema
                    if f.name in columns
                }
                yield from with_schema(arrays, len(tiles), self.schema).to_batches()

    def _nothing_but_nulls(self) -> InputError:
        return InputError(f"Every tile of {self.path} is mostly nodata. Choose a smaller --tile.")

    def _report_missing(self, rows: NDArray[np.intp]) -> None:
        logger.info("Skipped %s of %s.", counted(len(rows), "mostly empty tile"), self.path)


def _pooled(raster: Any, tiles: list[Window]) -> NDArray[np.float32]:
    (left, top, width, height), last = tiles[0], tiles[-1]
    area = raster.read(window=((top, last.row + height), (left, last.column + width)))
    vectors = np.full((len(tiles), len(ALPHAEARTH_BANDS)), np.nan, np.float32)
    for vector, (column, row, _, _) in zip(vectors, tiles, strict=True):
        stored = area[:, row - top : row - top + height, column - left : column - left + width]
        values = stored.reshape(len(ALPHAEARTH_BANDS), -1).astype(np.float32)
        valid = np.isfinite(values[0]) & values.any(axis=0) & (values[0] != _NODATA)
        if raster.nodata:
            valid &= values[0] != np.float32(raster.nodata)
        if valid.mean() < _LEAST_VALID:
            continue
        if not valid.all():
            values = values[:, valid]
        if area.dtype.kind != "f":  # sign(v) * (v / 127.5) ** 2, but for a factor that cancels
            values *= np.abs(values)
        total = values.sum(axis=1, dtype=np.float64)
        if 0 < (length := np.linalg.norm(total)) < np.inf:
            vector[:] = total / length
    return vectors


def _outline(tile: Window, transform: Any) -> list[Point]:
    left, top, right, bottom = *tile[:2], tile.column + tile.width, tile.row + tile.height
    a, b, c, d, e, f = transform[:6]
    corners = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
    return [(a * x + b * y + c, d * x + e * y + f) for x, y in corners]


def _year_of(file: Path) -> int | None:
    """From the file's name, or from `YEAR/ZONE/` above it."""
    matches = filter(None, map(_YEAR.search, file.parts[:-4:-1]))
    return next((int(match[0]) for match in matches), None)


def _has_the_bands(raster: Any) -> bool:
    if raster.count != len(ALPHAEARTH_BANDS):
        return False
    if raster.descriptions == ALPHAEARTH_BANDS:
        return raster.dtypes[0] in ("int8", "float32", "float64")
    return not any(raster.descriptions) and (raster.dtypes[0], raster.nodata) == ("int8", _NODATA)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import rasterio

    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            with warnings.catch_warnings(action="ignore"):  # of a raster without a place
                raster = rasterio.open(path, driver="GTiff")
            with raster:
                yield raster
    except rasterio.errors.RasterioError as error:
        reason = " ".join(str(error.__cause__ or error).split()).rstrip(".")
        raise FormatError(f"{path} cannot be read ({reason}). Fetch it again.") from error
