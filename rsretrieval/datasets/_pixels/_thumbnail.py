"""Small pictures of scenes, for people to look at."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval.datasets._pixels._bands import RGB
from rsretrieval.datasets._pixels._options import DEFAULT_OPTIONS, ReadOptions
from rsretrieval.datasets._pixels._read import AnyPath, read_pixels
from rsretrieval.datasets._pixels._types import Pixels, Rectangle

_EMPTY_COLOUR = (40, 40, 40)
_LAND_WHITE = 3000  # reflectance x 10,000; one white for most scenes lets them be compared
_GAMMA = 0.8


def thumbnail(
    image: AnyPath | Pixels,
    window: Rectangle | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    side: int = 256,
) -> Image.Image:
    """An RGB picture at most `side` px long: in true colour if the bands allow, else grey."""
    if not isinstance(image, Pixels):
        image = read_pixels(image, window, replace(options, min_valid=0), side)
    # Three or four bands of other names make a false-colour picture.
    if image.bands[:3] == RGB or len(image.bands) in (3, 4):
        shown = image.data[:3]
    else:
        shown = image.data.mean(axis=0, keepdims=True).repeat(3, axis=0)
    if image.units != "picture":
        shown = 255 * _stretch(shown, image)
    colours = np.rint(shown.clip(0, 255)).astype(np.uint8).transpose(1, 2, 0).copy()
    if image.valid is not None:
        colours[~image.valid] = _EMPTY_COLOUR
    picture = Image.fromarray(colours)
    picture.thumbnail((side, side))
    return picture


def _stretch(shown: NDArray[np.float32], pixels: Pixels) -> NDArray[np.float32]:
    values = shown.reshape(3, -1) if pixels.valid is None else shown[:, pixels.valid]
    true_colour = pixels.bands[:3] == RGB
    if true_colour and pixels.units == "reflectance":
        white = max(_LAND_WHITE, float(np.percentile(values, 98)))
        return np.asarray((shown / white).clip(0, 1) ** _GAMMA)
    # True colours share one range, which keeps their balance.
    ranges = np.percentile(values, (2, 98), axis=None if true_colour else 1)
    low, high = ranges.reshape(2, -1, 1, 1)
    flat = high <= low
    stretched = np.where(flat, 0.5, (shown - low) / np.where(flat, 1, high - low))
    return np.asarray(stretched, np.float32)
