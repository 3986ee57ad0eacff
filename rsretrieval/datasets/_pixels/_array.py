"""An array or a Pillow image in memory, as a source."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets._pixels._bands import RGB
from rsretrieval.datasets._pixels._picture import plain_mode
from rsretrieval.datasets._pixels._source import Block, Header
from rsretrieval.datasets._pixels._types import Rectangle


class ArraySource:
    """Takes (height, width), (height, width, bands) or (bands, height, width), masked or not."""

    def __init__(self, array: ArrayLike | Image.Image) -> None:
        if isinstance(array, Image.Image) and array.mode[0] not in "IF":
            array = np.asarray(array.convert(plain_mode(array)))
        try:
            given: Any = np.ma.asarray(array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"The query is not an image array ({error}).") from error
        self._array = _bands_first(given)
        count, height, width = self._array.shape
        dtype = self._array.dtype.newbyteorder("=")
        self.header = Header("The array", width, height, count, dtype, _colours(self._array.data))

    def read(self, window: Rectangle, indexes: tuple[int, ...]) -> Block:
        column, row, width, height = window
        part = self._array[list(indexes), row : row + height, column : column + width]
        valid = ~part.mask.any(axis=0) if np.ma.is_masked(part) else None
        return Block(part.data, valid)

    def close(self) -> None:
        pass


def _bands_first(array: Any) -> Any:
    if array.dtype.kind not in "uif" or array.ndim not in (2, 3) or not array.size:
        raise InputError(
            f"An image array holds numbers in the shape (height, width), (height, width, bands) or "
            f"(bands, height, width), not {array.dtype} in the shape {array.shape}."
        )
    if array.ndim == 2:
        return array[None]
    first, _, last = array.shape
    if first == last:
        raise InputError(
            f"In the shape {array.shape}, the bands could be the first axis or the last. "
            "Save the array as a GeoTIFF and give that."
        )
    return array if first < last else array.transpose(2, 0, 1)


def _colours(values: NDArray[Any]) -> tuple[str, ...]:
    if len(values) == 3:
        return RGB
    if values.dtype != np.uint8 or len(values) not in (2, 4):
        return ()
    # Alpha is mostly clear or opaque, or the same throughout; infrared is neither.
    last = values[-1]
    is_alpha = np.isin(last, (0, 255, last[0, 0])).mean() > 0.5
    return (*(RGB if len(values) == 4 else ("gray",)), "alpha" if is_alpha else "undefined")
