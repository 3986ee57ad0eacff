"""Turns windows of one open file into Pixels: masked, calibrated and shrunk.

Shrinking takes area means over the valid pixels, a strip at a time. No file's own overviews are
used, so the result depends on the values alone and not on the format.
"""

import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets._sensors import RGB, SENSORS, SPECTRAL_BANDS
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.pixels._bands import select_bands
from rsretrieval.datasets.pixels._header import (
    Block,
    EmptyTileError,
    Header,
    Mask,
    Pixels,
    Rectangle,
    Source,
)
from rsretrieval.datasets.pixels._orientation import stored_window, turn_upright, upright_size
from rsretrieval.datasets.pixels._pillow import PictureSource
from rsretrieval.datasets.pixels._read_options import ReadOptions
from rsretrieval.datasets.pixels._units import calibrate

_LARGEST_SIDE = 4096
_MIN_VALID_TILE, _MIN_VALID_IMAGE = 0.5, 0.2
_LARGEST_VALUE = 1e30  # floats beyond it are fill values, declared or not
_PATCH, _PATCHES_ACROSS, _SAMPLE_PIXELS = 64, 4, 4096

Floats = NDArray[np.float32]
ReadValues = Callable[[Rectangle], tuple[Floats, Mask | None]]  # zero where not valid

_STRIP_PIXELS = 2**19
_LARGEST_FACTOR = 32  # a strip is at least this high, however small the result


class Reader:
    """Thread-safe. Windows are in upright pixels."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._options, self._lock = source, options, threading.Lock()
        self._sampled: NDArray[np.float64] | None = None
        header = source.header
        if header.sequential:
            self._check_size(header.width, header.height)
        place = header.georeference
        self.georeference = place.assuming(options.crs) if place else None
        sensor = SENSORS[options.sensor] if options.sensor else None
        if sensor is None and not options.bands and options.rules > 1 and self._alpha_is_infrared():
            sensor = SENSORS["naip"]
        self.selection = select_bands(header, sensor, options.bands or (), options.rules)
        self.nodata = self._nodata()
        self.calibration = calibrate(header, self.selection, options, self._sample)
        self.bands = self.selection.names
        if self.calibration.units == "picture":
            self.bands = (
                RGB if self.bands in (("band1",), ("band1", "band2", "band3")) else self.bands
            )

    @property
    def header(self) -> Header:
        return self._source.header

    @property
    def whole(self) -> Rectangle:
        return 0, 0, *upright_size(self.header.width, self.header.height, self.header.orientation)

    def read(self, window: Rectangle | None, max_side: int | None) -> Pixels:
        side = _LARGEST_SIDE if max_side is None else max_side
        area = self.checked(window)
        footprint = self.footprint(area)
        if window is None and isinstance(self._source, PictureSource):
            self._source.shrink(side)
            area = self.whole
        data, valid, share = read_reduced(self._values, area, side, self.header.block_rows)
        self._check_share(share, window)
        if len(data) < len(self.bands):
            data = data.repeat(len(self.bands), axis=0)
        return Pixels(data, self.bands, self.calibration.units, valid, footprint)

    def close(self) -> None:
        self._source.close()

    def checked(self, window: Rectangle | None) -> Rectangle:
        """The window as plain integers, if it lies in the image and within the pixel limit."""
        _, _, right, bottom = self.whole
        try:
            column, row, width, height = map(
                operator.index, self.whole if window is None else window
            )
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A window is four whole numbers (column, row, width, height), not {window}."
            ) from error
        if not (0 <= column < column + width <= right and 0 <= row < row + height <= bottom):
            raise InputError(
                f"The window {column},{row},{width},{height} (column, row, width, height) does not "
                f"lie within {self.header.name}, which is {right} x {bottom} px."
            )
        self._check_size(width, height)
        return column, row, width, height

    def footprint(self, window: Rectangle) -> Footprint | None:
        return self.georeference.footprint(self.stored(window)) if self.georeference else None

    def stored(self, window: Rectangle) -> Rectangle:
        return stored_window(window, self.header.width, self.header.height, self.header.orientation)

    def block(self, window: Rectangle, indexes: tuple[int, ...]) -> Block:
        """Stored values, turned upright."""
        with self._lock:
            values, valid = self._source.read(self.stored(window), indexes)
        turn = self.header.orientation
        return Block(
            turn_upright(values, turn), None if valid is None else turn_upright(valid, turn)
        )

    def _values(self, window: Rectangle) -> tuple[NDArray[np.float32], Mask | None]:
        values, valid = self._masked(window)
        if valid is None:
            return self.calibration.apply(values), None
        data = self.calibration.apply(np.where(valid, values, 0))
        np.copyto(data, 0, where=~valid)  # an offset has moved the zeros
        return data, valid

    def _masked(self, window: Rectangle) -> Block:
        """The selected bands, with all that marks a pixel as empty gathered in one mask."""
        indexes, alpha = self.selection.indexes, self.selection.alpha
        values, own = self.block(window, indexes if alpha is None else (*indexes, alpha))
        masks = [] if own is None else [own]
        if alpha is not None:
            masks.append(values[-1] > 0)
            values = values[:-1]
        if values.dtype.kind == "f":
            masks.append((np.abs(values) < np.float32(_LARGEST_VALUE)).all(axis=0))  # NaN too
        if (holds_data := self._holds_data(values)) is not None:
            masks.append(holds_data)
        valid = np.logical_and.reduce(masks) if masks else None
        return Block(values, None if valid is None or valid.all() else valid)

    def _holds_data(self, values: NDArray[Any]) -> Mask | None:
        fills = [self.nodata[index] for index in self.selection.indexes]
        with np.errstate(over="ignore"):  # a fill value may not fit the band's type
            differs = [
                band != fill for band, fill in zip(values, fills, strict=True) if fill is not None
            ]
        if not differs:
            return None
        # One band of a colour or of a mixed stack can truly be 0 or 255; reflectance cannot.
        names = self.selection.names
        spectral = self.selection.declared and all(name in SPECTRAL_BANDS for name in names)
        may_be_data = self.header.dtype == np.uint8 or (0 in fills and not spectral)
        return np.asarray((np.logical_or if may_be_data else np.logical_and).reduce(differs))

    def _alpha_is_infrared(self) -> bool:
        """GDAL marks the fourth of four 8-bit bands as alpha unasked. True alpha is 0 or 255."""
        header = self.header
        if header.colours != (*RGB, "alpha") or header.dtype != np.uint8 or header.sensor:
            return False
        if header.is_picture or header.indexed or header.georeference is None:
            return False
        fourth = np.concatenate([self.block(p, (3,)).values.ravel() for p in self._patches()])
        fourth = fourth[fourth > 0]  # A border of nodata is 0 in either.
        return bool(fourth.size and np.bincount(fourth).max() < fourth.size / 2)

    def _nodata(self) -> list[float | None]:
        fallback, sensor = self._options.nodata, self.selection.sensor
        if fallback is None and sensor:
            fallback = sensor.nodata
        declared = self.header.nodata or (None,) * self.header.count
        # A file that declares NaN may still be filled with a number.
        return [fallback if fill is None or np.isnan(fill) else fill for fill in declared]

    def _sample(self) -> NDArray[np.float64]:
        if self._sampled is None:
            found = [self._valid_values(patch) for patch in self._patches()]
            remaining = strips(self.whole)
            while not any(part.any() for part in found) and (strip := next(remaining, None)):
                found = [self._valid_values(strip)]
            self._sampled = np.concatenate(found, axis=1, dtype=np.float64)
        return self._sampled

    def _patches(self) -> Iterator[Rectangle]:
        _, _, width, height = self.whole
        if max(width, height) <= 2 * _PATCH * _PATCHES_ACROSS:
            yield self.whole
            return
        across, down = min(_PATCH, width), min(_PATCH, height)
        shares = (np.arange(_PATCHES_ACROSS) + 0.5) / _PATCHES_ACROSS
        for y in shares:
            for x in shares:
                yield int(x * (width - across)), int(y * (height - down)), across, down

    def _valid_values(self, window: Rectangle) -> NDArray[Any]:
        values, valid = self._masked(window)
        flat = values.reshape(len(values), -1) if valid is None else values[:, valid]
        return flat[:, :: flat.shape[1] // _SAMPLE_PIXELS | 1]  # odd, so not one column only

    def _check_size(self, width: int, height: int) -> None:
        limit = self._options.max_pixels
        if width * height > limit:
            remedy = "Convert it to a tiled GeoTIFF and use" if self.header.sequential else "Use"
            raise InputError(
                f"{self.header.name}: {width:,} x {height:,} px is over the limit of {limit:,} "
                f"pixels. {remedy} --tile, or raise --max-pixels."
            )

    def _check_share(self, share: float, window: Rectangle | None) -> None:
        least = self._options.min_valid
        if least is None:
            least = _MIN_VALID_IMAGE if window is None else _MIN_VALID_TILE
        if share and share >= least:
            return
        place = "" if window is None else f" at {','.join(map(str, window))}"
        fault = f"is mostly empty: {share:.0%} of it holds data. Lower --min-valid to keep it"
        fault = fault if share else "holds no data: every pixel is nodata"
        error = EmptyTileError(f"{self.header.name}{place} {fault}.")
        error.share = share
        raise error


class Reduced(NamedTuple):
    data: Floats
    valid: Mask | None
    valid_share: float  # of the pixels before shrinking


def strips(window: Rectangle, multiple: int = 1) -> Iterator[Rectangle]:
    column, row, width, height = window
    step = max(1, _STRIP_PIXELS // (width * multiple)) * multiple
    for top in range(row, row + height, step):
        yield column, top, width, min(step, row + height - top)


def _pieces(strip: Rectangle, multiple: int) -> Iterator[Rectangle]:
    column, row, width, height = strip
    for top, left, down, across in strips((row, column, height, width), multiple):
        yield left, top, across, down


def read_reduced(read: ReadValues, window: Rectangle, side: int, block_rows: int) -> Reduced:
    """The window at most `side` px long, with invalid pixels set to the bands' means."""
    _, _, width, height = window
    if max(width, height) <= side:
        data, valid = read(window)
        return _filled(data, valid, 1.0 if valid is None else float(valid.mean()))
    factor = min(max(width, height) // side, _LARGEST_FACTOR)
    # Strips as high as the file's blocks, or a wide file's blocks would leave the cache half used.
    rows = [
        np.concatenate([_block_sums(*read(piece), factor) for piece in _pieces(strip, factor)], 2)
        for strip in strips(window, factor * -(-block_rows // factor))
    ]
    sums = np.concatenate(rows, axis=1)
    share = float(sums[-1].sum(dtype=np.float64)) / (width * height)
    ratio = side / max(width, height)
    size = max(1, round(width * ratio)), max(1, round(height * ratio))
    # The last plane counts valid pixels, so dividing by it also mends the blocks at the edges.
    extent = (0, 0, width / factor, height / factor)
    resized = np.stack([_resize(plane, size, extent) for plane in sums])
    valid = resized[-1] > 0
    data = resized[:-1]
    np.divide(data, resized[-1], out=data, where=valid)
    return _filled(data, valid, share)


def _block_sums(data: Floats, valid: Mask | None, factor: int) -> Floats:
    """Sums over squares of `factor` pixels: one plane a band, then one of valid pixels."""
    counted = np.ones(data.shape[1:], np.bool_) if valid is None else valid
    return np.concatenate([_sum_squares(data, factor), _sum_squares(counted[None], factor)])


def _sum_squares(planes: Floats | Mask, factor: int) -> Floats:
    rows = planes[:, ::factor].astype(np.float32)
    for start in range(1, factor):
        more = planes[:, start::factor]
        rows[:, : more.shape[1]] += more
    if factor == 1:
        return rows
    return np.asarray(np.add.reduceat(rows, np.arange(0, rows.shape[2], factor), axis=2))


def _resize(plane: Floats, size: tuple[int, int], extent: tuple[float, ...]) -> Floats:
    left, top, right, bottom = extent
    if (right, bottom) == size:
        return plane
    image = Image.fromarray(plane)
    return np.asarray(image.resize(size, Image.Resampling.BILINEAR, (left, top, right, bottom)))


def _filled(data: Floats, valid: Mask | None, share: float) -> Reduced:
    if valid is None or valid.all():
        return Reduced(data, None, share)
    if share:
        means = data.sum(axis=(1, 2), dtype=np.float64) / np.count_nonzero(valid)
        np.copyto(data, means[:, None, None], where=~valid, casting="same_kind")
    return Reduced(data, np.ascontiguousarray(valid), share)
