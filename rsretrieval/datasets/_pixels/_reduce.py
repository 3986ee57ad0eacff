"""Shrinks a scene by area means over its valid pixels, a strip at a time.

Every format goes through this and no file's own overviews do, so the result depends on the
values alone.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval.datasets._pixels._types import Mask, Rectangle

Floats = NDArray[np.float32]
ReadValues = Callable[[Rectangle], tuple[Floats, Mask | None]]  # zero where not valid

_STRIP_PIXELS = 2**19
_LARGEST_FACTOR = 32  # a strip is at least this high, however small the result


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
