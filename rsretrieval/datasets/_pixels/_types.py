"""What reading gives back."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval.datasets._footprint import Footprint

Units = Literal["picture", "reflectance", "unknown"]
Mask = NDArray[np.bool_]
Rectangle = tuple[int, int, int, int]  # column, row, width, height; a Window is one


class EmptyTileError(InputError):
    """Too little of a scene holds data. Jobs count these apart from unreadable files."""


@dataclass(frozen=True, slots=True, eq=False)
class Pixels:
    """A scene's values, the same whatever file held them.

    data: (bands, height, width), always finite. Where `valid` is false it holds each band's mean.
    bands: names in one fixed order: red, green, blue, other spectral bands by wavelength, other
        names alphabetically, then unnamed bands as band1, band2 ... A grey picture is RGB.
    units: "picture" is 0 to 255, "reflectance" is 0 to 10,000, and "unknown" has no set range.
    valid: (height, width), or None when every pixel holds data.
    """

    data: NDArray[np.float32]
    bands: tuple[str, ...]
    units: Units
    valid: Mask | None = None
    footprint: Footprint | None = None
