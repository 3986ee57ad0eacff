"""A chunk is one column's values for one block of rows, compressed on its own.

There are two sorts, numbers and texts. A chunk without any value takes no bytes.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import FormatError, RSRetrievalError

BLOCK_ROWS = 1024

END = b"\xff"  # UTF-8 never holds this byte
_TINY = 64  # bytes
_MOST_INFLATED = 1 << 30  # bytes
_MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RecursionError)
_MISSING, _NEW, _SEEN = 0, 1, 2  # a text's code; _SEEN + i repeats the block's i-th distinct text


def damaged(cause: object) -> FormatError:
    return FormatError(
        f"The index's scene records are damaged ({cause}). "
        "Check the file with `rsretrieval verify`, then copy or build it again."
    )


class _Decoding:
    """A context in which whatever stored bytes make Python raise is reported as damage."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        malformed = isinstance(error, (*_MALFORMED, StopIteration, struct.error))
        if malformed and not isinstance(error, RSRetrievalError):
            raise damaged("a value cannot be read") from error


decoding = _Decoding()


def text_of(data: bytes) -> str:
    return data.decode("utf-8", "surrogatepass")


def utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def to_planes(values: NDArray[Any]) -> bytes:
    """All first bytes, then all second bytes, and so on: the high ones compress to nothing."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return little.view(np.uint8).reshape(-1, values.itemsize).T.tobytes()


def from_planes(data: bytes, dtype: str) -> NDArray[Any]:
    size = np.dtype(dtype).itemsize
    if len(data) % size:
        raise damaged("a chunk has the wrong length")
    planes = np.frombuffer(data, np.uint8).reshape(size, -1)
    values = np.empty((planes.shape[1], size), np.uint8)
    for byte, plane in enumerate(planes):  # several times faster than one transposed copy
        values[:, byte] = plane
    return values.view(dtype).ravel()


def inflate(chunk: bytes | memoryview) -> bytes:
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(chunk, _MOST_INFLATED)
    except zlib.error as error:
        raise damaged(error) from error
    if stream.unused_data or not stream.eof:  # a damaged offset may point at another stream
        raise damaged("a chunk has the wrong length")
    return data


@dataclass(frozen=True)
class Numbers:
    values: NDArray[Any]
    present: NDArray[np.bool_]

    @classmethod
    def unpack(cls, chunk: bytes, rows: int, dtype: str) -> Numbers:
        if not chunk:
            return cls(np.zeros(rows, dtype), np.zeros(rows, bool))
        data = inflate(chunk)
        if len(data) != rows * (1 + np.dtype(dtype).itemsize):
            raise damaged("a chunk has the wrong length")
        return cls(from_planes(data[rows:], dtype), np.frombuffer(data, np.uint8, rows) != 0)

    def pack(self) -> bytes:
        if not self.present.any():
            return b""
        values = self.values.copy()
        values[~self.present] = 0
        return zlib.compress(self.present.tobytes() + to_planes(values))

    @property
    def has_value(self) -> NDArray[np.bool_]:
        """NaN is stored, but counts as no value."""
        return np.asarray(self.present & (self.values == self.values))

    def take(self, at: Sequence[int]) -> list[Any]:
        if len(at) == 1:
            return [self.values.item(at[0]) if self.present[at[0]] else None]
        index = np.array(at, np.intp)
        pairs = zip(self.values[index].tolist(), self.present[index].tolist(), strict=True)
        return [value if present else None for value, present in pairs]


@dataclass(frozen=True)
class Texts:
    """Each row's code among the block's distinct texts (-1 for none), which stay one blob."""

    codes: NDArray[np.int16]
    blob: bytes

    @classmethod
    def of(cls, texts: Sequence[str | None]) -> Texts:
        distinct = [text for text in dict.fromkeys(texts) if text is not None]
        numbers = {None: -1} | dict(zip(distinct, range(len(distinct)), strict=True))
        codes = np.fromiter(map(numbers.__getitem__, texts), np.int16, len(texts))
        return cls(codes, END.join([*map(utf8, distinct), b""]))

    @classmethod
    def unpack(cls, chunk: bytes, rows: int) -> Texts:
        # A column with one value gives the same few bytes in block after block.
        return (_unpack_tiny if len(chunk) < _TINY else cls._unpack)(chunk, rows)

    @classmethod
    def _unpack(cls, chunk: bytes, rows: int) -> Texts:
        if not chunk:
            return cls(np.full(rows, -1, np.int16), b"")
        data = inflate(chunk)
        stored, blob = from_planes(data[: 2 * rows], "<i2"), data[2 * rows :]
        is_new = stored == _NEW
        codes = np.where(is_new, is_new.cumsum(dtype=np.int16) - 1, stored - _SEEN)
        texts = cls(np.maximum(codes, -1), blob)
        if len(codes) != rows or codes.max() >= len(texts._ends):
            raise damaged("a chunk has the wrong length")
        return texts

    @cached_property
    def _ends(self) -> NDArray[np.int32]:
        return np.flatnonzero(np.frombuffer(self.blob, np.uint8) == END[0]).astype(np.int32)

    def pack(self) -> bytes:
        if not self.blob:
            return b""
        is_new = np.diff(np.maximum.accumulate(self.codes), prepend=-1) > 0
        stored = np.where(is_new, _NEW, np.where(self.present, self.codes + _SEEN, _MISSING))
        return zlib.compress(to_planes(stored.astype(np.int16)) + self.blob)

    @property
    def present(self) -> NDArray[np.bool_]:
        return self.codes >= 0

    has_value = present

    def distinct(self) -> list[str]:
        with decoding:
            return list(map(text_of, self.blob.split(END)[:-1]))

    def take(self, at: Sequence[int]) -> list[str | None]:
        if not self.blob:
            return [None] * len(at)
        if len(at) == 1:  # a hit's, which is not worth an array
            return [self._text(self.codes.item(at[0]))]
        codes = self.codes[np.array(at, np.intp)].tolist()
        known = {code: self._text(code) for code in set(codes)}
        return list(map(known.__getitem__, codes))

    def _text(self, code: int) -> str | None:
        if code < 0:
            return None
        start = self._ends.item(code - 1) + 1 if code else 0
        try:
            return text_of(self.blob[start : self._ends.item(code)])
        except ValueError as error:
            raise damaged("a text is not UTF-8") from error

    def tolist(self) -> list[str | None]:
        return self.take(range(len(self.codes)))

    def spread(self, of_distinct: Sequence[Any], missing: Any) -> NDArray[Any]:
        """Turn one value for each distinct text into one value for each row."""
        return np.array([*of_distinct, missing])[self.codes]


_unpack_tiny = lru_cache(maxsize=32)(Texts._unpack)


def summary_of(values: Numbers | Texts) -> bytes:
    """Sixteen bytes by which a filter can pass over a block: a range, or a bit for each text."""
    if isinstance(values, Texts):
        return text_bits(values.blob.split(END)[:-1])
    known = values.values[values.has_value]
    ends = [known.min(), known.max()] if len(known) else [0, 0]
    return np.array(ends, summary_type(known.dtype.str)).tobytes()


def summary_type(dtype: str) -> str:
    return f"<{np.dtype(dtype).kind}8"


def text_bits(texts: Iterable[bytes]) -> bytes:
    bits = {zlib.crc32(text) % 128 for text in texts}
    return sum(1 << bit for bit in bits).to_bytes(16, "little")
