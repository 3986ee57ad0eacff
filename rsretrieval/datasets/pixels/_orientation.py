"""EXIF orientation: between a picture as it is stored and as it is meant to be seen."""

import struct
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.datasets.pixels._header import Rectangle

ORIENTATION_TAG = 274
# What makes a stored picture upright, in order: mirror columns, mirror rows, swap the axes.
_STEPS = {
    2: (True, False, False),
    3: (True, True, False),
    4: (False, True, False),
    5: (False, False, True),
    6: (False, True, True),
    7: (True, True, True),
    8: (True, False, True),
}
_UPRIGHT = (False, False, False)


def upright_size(width: int, height: int, orientation: int) -> tuple[int, int]:
    return (height, width) if _STEPS.get(orientation, _UPRIGHT)[2] else (width, height)


def stored_window(window: Rectangle, width: int, height: int, orientation: int) -> Rectangle:
    """Where an upright window lies in a stored picture of this size."""
    mirror_columns, mirror_rows, swap = _STEPS.get(orientation, _UPRIGHT)
    column, row, across, down = window
    if swap:
        column, row, across, down = row, column, down, across
    if mirror_columns:
        column = width - column - across
    if mirror_rows:
        row = height - row - down
    return column, row, across, down


def stored_to_upright(window: Rectangle, orientation: int) -> NDArray[np.float64]:
    """The 3 x 3 matrix from stored (column, row, 1) to the pixels of a stored window, upright."""
    mirror_columns, mirror_rows, swap = _STEPS.get(orientation, _UPRIGHT)
    column, row, width, height = window
    across = (-1, 0, column + width) if mirror_columns else (1, 0, -column)
    down = (0, -1, row + height) if mirror_rows else (0, 1, -row)
    return np.array([*((down, across) if swap else (across, down)), (0, 0, 1)], np.float64)


def turn_upright(values: NDArray[Any], orientation: int) -> NDArray[Any]:
    """A view of an array whose last two axes are stored rows and columns."""
    if orientation not in _STEPS:
        return values
    mirror_columns, mirror_rows, swap = _STEPS[orientation]
    values = values[..., :: -1 if mirror_rows else 1, :: -1 if mirror_columns else 1]
    return values.swapaxes(-1, -2) if swap else values


def tiff_tags(file: IO[bytes]) -> dict[int, int]:
    """The tags of a TIFF's first image, as short numbers. GDAL does not report its orientation."""
    try:
        file.seek(0)
        start = file.read(16)
        order = "<" if start[:2] == b"II" else ">"
        big = 43 in start[2:4]
        (directory,) = struct.unpack_from(order + ("8xQ" if big else "4xI"), start)
        count = struct.Struct(order + ("Q" if big else "H"))
        entry = struct.Struct(order + ("H10xH6x" if big else "H6xH2x"))
        file.seek(directory)
        (entries,) = count.unpack(file.read(count.size))
        return dict(entry.iter_unpack(file.read(min(entries, 256) * entry.size)))
    except (struct.error, OSError, OverflowError, ValueError):
        return {}  # GDAL names the damage
