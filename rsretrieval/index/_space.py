"""Checks the caller's numbers, and carries them to and from the float32 space of the layouts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import InputError
from rsretrieval.index import _core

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
        bad = _core.convert(vectors, stored, self.exponent, self.metric == "cosine")
        if bad < 0:
            return stored
        subject = f"The {noun}" if len(vectors) == 1 else f"{noun.capitalize()} {bad}"
        if not np.isfinite(vectors[bad]).all():
            raise not_finite(subject)
        raise out_of_scale(subject, float(np.abs(vectors[bad]).max()))

    def distances_outward(self, distances: Floats) -> Floats:
        """The caller's distances for a layout's, which may be overwritten."""
        if self.metric == "cosine":
            _core.chords_to_cosine(distances)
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


MAX_ROWS = 2**31 - 1
_CHUNK_VALUES = 1 << 20

# Powers of two. Data is left as it is if its typical row is within _ORDINARY of 1. The other two
# keep sums of squared differences within float32, with room for a larger query.
_ORDINARY = 10
_LARGEST = 50
_SMALLEST_TYPICAL = -40


class Rows:
    """Rows in the layouts' space. What they give may be the source's own memory: do not write."""

    def __init__(self, source: NDArray[Any], space: Space, has_zeros: bool = False) -> None:
        self._source = source
        self.space = space
        self._fills = has_zeros and space.metric == "cosine"
        self.shape: tuple[int, int] = (len(source), space.dimension)
        self._converts = space.metric == "cosine" or space.exponent != 0

    @classmethod
    def of_stored(cls, vectors: Floats) -> Self:
        """Rows that are in the layouts' space already."""
        return cls(vectors, Space(vectors.shape[1], "euclidean"))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, which: slice | NDArray[np.integer[Any]]) -> Floats:
        """C-contiguous (m, d) float32."""
        part = self._source[which]
        if not self._converts:
            return np.require(part, np.float32, ["C", "A"])
        vectors = self.space.inward(part, "vector")
        if self._fills:
            fill_blanks(vectors)
        return vectors

    def chunks(self) -> Iterator[Floats]:
        """All rows in order, about 4 MB at a time."""
        return (self[span] for span in spans(*self.shape))


def fill_blanks(vectors: Floats) -> NDArray[np.int64]:
    """Give zero vectors a stand-in of unit length, and return where they are.

    Under cosine a search never sees these rows. Left at the centre of the sphere, they would be
    near every other row, and so spoil the recall that a layout measures.
    """
    blank = np.flatnonzero(~vectors.any(axis=1))
    vectors[blank, 0] = 1
    return blank


def spans(count: int, dimension: int) -> Iterator[slice]:
    step = max(1, _CHUNK_VALUES // dimension)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def validate_vectors(vectors: ArrayLike, metric: str) -> tuple[Rows, NDArray[np.int64]]:
    """Check a build's vectors in one pass. Returns their view, and the rows that are all zero."""
    source = as_numbers(vectors, "vectors")
    _check_shape(source.shape)
    peaks = np.empty(len(source))
    for span in spans(*source.shape):
        part = as_float(source[span])
        peaks[span] = np.maximum(part.max(axis=1), -part.min(axis=1))
        if not (finite := np.isfinite(peaks[span])).all():
            raise not_finite(f"Vector {span.start + finite.argmin()}")
    exponent = 0 if metric == "cosine" else _exponent(peaks)
    zeros = np.flatnonzero(peaks == 0)
    return Rows(source, Space(source.shape[1], metric, exponent), len(zeros) > 0), zeros


def _check_shape(shape: tuple[int, ...]) -> None:
    if shape[:1] == (0,):
        raise InputError("There are no vectors to index. Give at least one.")
    if len(shape) != 2:
        raise InputError(f"The vectors must have the shape (rows, dimension), not {shape}.")
    if not 1 <= shape[1] <= MAX_DIMENSION:
        raise InputError(f"The dimension must be from 1 to {MAX_DIMENSION:,}, not {shape[1]:,}.")
    if shape[0] > MAX_ROWS:
        raise InputError(f"An index holds at most {MAX_ROWS:,} rows. Split the vectors.")


def _exponent(peaks: NDArray[np.float64]) -> int:
    """Scale by the typical row: by the largest, one stray row would flush the rest to zero."""
    exponents = np.frexp(peaks[peaks > 0])[1]
    if not exponents.size:
        return 0
    typical, largest = int(np.median(exponents)), int(exponents.max())
    exponent = min(0 if abs(typical) <= _ORDINARY else -typical, _LARGEST - largest)
    if typical + exponent < _SMALLEST_TYPICAL:
        raise out_of_scale(f"Vector {peaks.argmax()}", peaks.max())
    return max(-MAX_EXPONENT, min(exponent, MAX_EXPONENT))
