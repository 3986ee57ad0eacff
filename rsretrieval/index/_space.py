"""Checks the caller's numbers, and carries them to and from the float32 space of the layouts."""

import mmap
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import InputError
from rsretrieval.index import _core

Floats = NDArray[np.float32]

MAX_DIMENSION = 65_536
MAX_EXPONENT = 1000
_FLOAT32_EXPONENTS = 100  # beyond this scale, results would overflow or vanish in float32
_NATIVE = (np.dtype(np.float32), np.dtype(np.float64))
_LARGEST_GAIN = 1e4
MAX_ROWS = 2**31 - 1
_CHUNK_VALUES = 1 << 20

# Powers of two. Data is left as it is if its typical row is within _ORDINARY of 1. The other two
# keep sums of squared differences within float32, with room for a larger query.
_ORDINARY = 10
_LARGEST = 50
_SMALLEST_TYPICAL = -40

_LARGE_MAP = 1 << 25  # bytes from which a memory map's pages are let go after reading
_FAULT_AROUND = 1 << 16  # bytes that the system maps around the one that is read
_GATHERED = 256  # scattered rows that are read at a time


class LinearMap(NamedTuple):
    """A learned map: subtract `offset`, then stretch along each axis by its gain.

    The axes are orthonormal, so the map can be undone. Under cosine, vectors are brought to unit
    length before and after it, and the offset must be zero.
    """

    offset: Floats  # (d,)
    axes: Floats  # (r, d)
    gains: Floats  # (r,)

    def apply(self, vectors: ArrayLike) -> Floats:
        """Map (..., d) vectors, without any change to unit length."""
        given = as_numbers(vectors, "vectors")
        largest = max(float(np.abs(part, dtype=float).max(initial=0)) for part in (given, self[0]))
        exponent = int(np.clip(-np.frexp(largest)[1], -MAX_EXPONENT, MAX_EXPONENT))
        d = len(self.offset)
        space = Space(d, "euclidean", exponent, self.checked(d, "euclidean", exponent))
        mapped = space.inward(given.reshape(-1, given.shape[-1]), "vector")
        return space.unscaled(mapped).reshape(given.shape)

    def checked(self, dimension: int, metric: str, exponent: int = 0) -> "LinearMap":
        """As an index stores it: in float32, with the offset times 2**exponent; or InputError."""
        offset, axes, gains = (np.asarray(part, float) for part in self)
        if (offset.shape, axes.shape, gains.ndim) != ((dimension,), (gains.size, dimension), 1):
            raise InputError(f"The learned map does not fit vectors of dimension {dimension}.")
        if not (
            np.isfinite(offset).all()
            and np.allclose(axes @ axes.T, np.eye(len(axes)), atol=1e-4)
            and ((gains >= 1 / _LARGEST_GAIN) & (gains <= _LARGEST_GAIN)).all()
        ):
            raise InputError(
                "The learned map could not be undone. It needs a finite offset, orthonormal axes, "
                f"and gains from {1 / _LARGEST_GAIN:g} to {_LARGEST_GAIN:g}."
            )
        if metric == "cosine" and offset.any():
            raise InputError("Under the cosine metric, a learned map must have an offset of zero.")
        parts = np.ldexp(offset, exponent), axes, gains
        return LinearMap(*(np.ascontiguousarray(part, np.float32) for part in parts))


class Space:
    """Stored values are the caller's times 2**exponent, which is exact, after any learned map."""

    def __init__(
        self,
        dimension: int,
        metric: str,
        exponent: int = 0,
        linear_map: LinearMap | None = None,
        kernel: int | None = None,
    ) -> None:
        self.dimension, self.metric, self.exponent = dimension, metric, exponent
        self.linear_map = linear_map
        self.converts = metric == "cosine" or exponent != 0 or linear_map is not None
        kernel = _core.checked_kernel() if kernel is None else kernel
        self._converter = _core.Converter(
            dimension, metric == "cosine", exponent, linear_map, kernel
        )

    def check_dimension(self, vectors: NDArray[Any], noun: str) -> None:
        if vectors.shape[1] != self.dimension:
            raise InputError(
                f"The {noun} has dimension {vectors.shape[1]}, but the index has dimension "
                f"{self.dimension}. Use vectors from the encoder that made the index."
            )

    def inward(self, vectors: NDArray[Any], noun: str) -> Floats:
        """A checked copy of (n, d) numbers, as they are stored."""
        self.check_dimension(vectors, noun)
        vectors = as_float(vectors)
        stored, bad = self._converter.to_stored(vectors)
        if bad < 0:
            return stored
        subject = f"The {noun}" if len(vectors) == 1 else f"{noun.capitalize()} {bad}"
        if not np.isfinite(vectors[bad]).all():
            raise not_finite(subject)
        raise out_of_scale(subject, float(np.abs(vectors[bad]).max()))

    def outward(self, stored: Floats) -> Floats:
        """The caller's vectors for (n, d) stored ones, which may be overwritten."""
        if self.linear_map is not None:
            self._converter.undo_map(stored)
        return self.unscaled(stored)

    def unscaled(self, values: Floats) -> Floats:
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


class Rows:
    """Rows in the layouts' space. What they give may be the source's own memory: do not write."""

    def __init__(self, source: NDArray[Any], space: Space, has_zeros: bool = False) -> None:
        self._source = source
        self.space = space
        self._fills = has_zeros and space.metric == "cosine"
        self.shape: tuple[int, int] = (len(source), space.dimension)

    @classmethod
    def of_stored(cls, vectors: Floats) -> Self:
        """Rows that are in the layouts' space already."""
        return cls(vectors, Space(vectors.shape[1], "euclidean"))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, which: slice | NDArray[np.integer[Any]]) -> Floats:
        """C-contiguous (m, d) float32."""
        part = read_rows(self._source, which)
        if not self.space.converts:
            return np.require(part, np.float32, ["C", "A"])
        vectors = self.space.inward(part, "vector")
        if self._fills:
            fill_blanks(vectors)
        return vectors

    def chunks(self) -> Iterator[Floats]:
        """All rows in order, about 4 MB at a time."""
        return (self[span] for span in spans(*self.shape))


def read_rows(source: NDArray[Any], which: slice | NDArray[np.integer[Any]]) -> NDArray[Any]:
    """source[which], without leaving the pages of a large memory map in this process."""
    if _shared_mapping(source) is None:
        return source[which]
    if isinstance(which, slice):
        rows = source[which].copy()
        release_pages(source[which])
        return rows
    rows = np.empty((len(which), *source.shape[1:]), source.dtype)
    order = np.argsort(which)
    for start in range(0, len(order), _GATHERED):
        places = order[start : start + _GATHERED]
        rows[places] = source[which[places]]
        release_pages(source[which[places[0]] : which[places[-1]] + 1])
    return rows


def release_pages(part: NDArray[Any]) -> None:
    """Let go of the pages under a contiguous part of a large memory map. Nothing is lost."""
    if part.size and (mapping := _shared_mapping(part)) is not None:
        offset = part.ctypes.data - np.frombuffer(mapping, np.uint8).ctypes.data
        start = max(0, offset // _FAULT_AROUND - 1) * _FAULT_AROUND
        mapping.madvise(mmap.MADV_DONTNEED, start, offset - start + part.nbytes + _FAULT_AROUND)


def _shared_mapping(array: NDArray[Any]) -> mmap.mmap | None:
    """The large mapping under an array, unless it is private and so would lose its changes."""
    owner: Any = array
    shared = False
    while isinstance(owner, np.ndarray | memoryview):
        shared |= isinstance(owner, np.memmap) and owner.mode in ("r", "r+", "w+")
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    if isinstance(owner, mmap.mmap) and len(owner) >= _LARGE_MAP and array.flags.c_contiguous:
        return owner if shared or memoryview(owner).readonly else None
    return None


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


def validate_vectors(
    vectors: ArrayLike, metric: str, linear_map: LinearMap | None = None
) -> tuple[Rows, NDArray[np.int64]]:
    """Check a build's vectors in one pass. Returns their view, and under cosine the zero rows."""
    source = as_numbers(vectors, "vectors")
    _check_shape(source.shape)
    exponents: Counter[int] = Counter()  # of each row's largest value
    zeros, largest = [np.empty(0, np.int64)], (0.0, 0)
    for span in spans(*source.shape):
        part = as_float(read_rows(source, span))
        peaks = np.maximum(part.max(axis=1), -part.min(axis=1))
        if not (finite := np.isfinite(peaks)).all():
            raise not_finite(f"Vector {span.start + finite.argmin()}")
        if metric == "cosine":
            zeros.append(span.start + np.flatnonzero(peaks == 0))
        else:
            found, counts = np.unique(np.frexp(peaks[peaks > 0])[1], return_counts=True)
            exponents.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
            if peaks.max() > largest[0]:
                largest = float(peaks.max()), span.start + int(peaks.argmax())
    dimension, blank = source.shape[1], np.concatenate(zeros)
    exponent = _exponent(exponents, *largest)
    if linear_map is not None:
        linear_map = linear_map.checked(dimension, metric, exponent)
    return Rows(source, Space(dimension, metric, exponent, linear_map), len(blank) > 0), blank


def _check_shape(shape: tuple[int, ...]) -> None:
    if shape[:1] == (0,):
        raise InputError("There are no vectors to index. Give at least one.")
    if len(shape) != 2:
        raise InputError(f"The vectors must have the shape (rows, dimension), not {shape}.")
    if not 1 <= shape[1] <= MAX_DIMENSION:
        raise InputError(f"The dimension must be from 1 to {MAX_DIMENSION:,}, not {shape[1]:,}.")
    if shape[0] > MAX_ROWS:
        raise InputError(f"An index holds at most {MAX_ROWS:,} rows. Split the vectors.")


def _exponent(exponents: Counter[int], peak: float, peak_row: int) -> int:
    """Scale by the median row: by the largest, one stray row would flush the rest to zero."""
    if not exponents:
        return 0
    values, counts = np.array(sorted(exponents.items())).T
    middle = np.searchsorted(counts.cumsum(), [(counts.sum() - 1) // 2, counts.sum() // 2], "right")
    typical, largest = int(values[middle].mean()), int(values[-1])
    exponent = min(0 if abs(typical) <= _ORDINARY else -typical, _LARGEST - largest)
    if typical + exponent < _SMALLEST_TYPICAL:
        raise out_of_scale(f"Vector {peak_row}", peak)
    return max(-MAX_EXPONENT, min(exponent, MAX_EXPONENT))
