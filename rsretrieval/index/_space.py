"""Carries vectors between the caller's numbers and the float32 space that layouts work in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import InputError
from rsretrieval.index import _kernels

Floats = NDArray[np.float32]

MAX_DIMENSION = 65_536
MAX_EXPONENT = 1000
_FLOAT32_EXPONENTS = 100  # beyond this scale, results would overflow or vanish in float32
_NATIVE = (np.dtype(np.float32), np.dtype(np.float64))


@dataclass(frozen=True)
class Space:
    dimension: int
    metric: str
    exponent: int = 0  # stored values are the caller's times 2**exponent, which is exact

    def inward(self, vectors: NDArray[Any], noun: str) -> Floats:
        """A checked copy of (n, d) numbers, scaled, or of unit length under cosine."""
        if vectors.shape[1] != self.dimension:
            raise InputError(
                f"The {noun} has dimension {vectors.shape[1]}, but the index has dimension "
                f"{self.dimension}. Use vectors from the encoder that made the index."
            )
        vectors = as_float(vectors)
        stored = np.empty(vectors.shape, np.float32)
        bad = _kernels.convert(vectors, stored, self.exponent, self.metric == "cosine")
        if bad < 0:
            return stored
        subject = f"The {noun}" if len(vectors) == 1 else f"{noun.capitalize()} {bad}"
        if not np.isfinite(vectors[bad]).all():
            raise not_finite(subject)
        raise out_of_scale(subject, float(np.abs(vectors[bad]).max()))

    def distances_outward(self, distances: Floats) -> Floats:
        """The caller's distances for a layout's, which may be overwritten."""
        if self.metric == "cosine":
            _kernels.chords_to_cosine(distances)
            return distances
        return self.outward(distances)

    def outward(self, values: Floats) -> Floats:
        """Undo the scale."""
        if not self.exponent:
            return values
        wide = abs(self.exponent) > _FLOAT32_EXPONENTS
        with np.errstate(over="ignore", under="ignore"):
            restored: Floats = np.ldexp(values.astype(float) if wide else values, -self.exponent)
        return restored


def as_numbers(values: ArrayLike, noun: str) -> NDArray[Any]:
    """An array of real numbers, not copied if it is one already."""
    if type(values) is np.ndarray:
        array = values
    elif np.ma.is_masked(values):
        raise InputError(f"The {noun} must have no masked values. Fill them or leave them out.")
    else:
        try:
            array = np.asarray(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"The {noun} must be numbers, in rows of one length.") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"The {noun} must be real numbers, not values of type {array.dtype}.")
    return array


def as_float(values: NDArray[Any]) -> NDArray[Any]:
    """The same values as native, aligned, C-contiguous float32 or float64."""
    flags = values.flags
    if values.dtype in _NATIVE and flags.c_contiguous and flags.aligned:
        return values
    narrow = np.can_cast(values.dtype, np.float32)
    with np.errstate(over="ignore"):
        return np.array(values, np.float32 if narrow else np.float64, order="C")


def not_finite(subject: str) -> InputError:
    return InputError(f"{subject} holds NaN or infinite values. Repair it or leave it out.")


def out_of_scale(subject: str, magnitude: float) -> InputError:
    return InputError(
        f"{subject} holds a value of size {magnitude:.3g}, too far beyond the indexed vectors "
        "to compare with them. Check it for a nodata value."
    )
