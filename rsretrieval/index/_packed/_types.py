"""The arrays that the packed layout is made of."""

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._space import Floats

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint32]
HalfBits = NDArray[np.uint16]  # float16, which Cython cannot take by its own type

_LARGEST_HALF = 65_504


def to_halves(values: Floats, unit: float = 1) -> HalfBits:
    limit = _LARGEST_HALF * unit
    scaled: Floats = values.clip(-limit, limit) / np.float32(unit)
    return scaled.astype(np.float16).view(np.uint16)


def from_halves(bits: HalfBits, unit: float = 1) -> Floats:
    return np.multiply(bits.view(np.float16), unit, dtype=np.float32)
