"""A chunk is one column's values for one block of rows, compressed on its own.

There are two sorts, numbers and texts. A chunk without any value takes no bytes.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import FormatError

BLOCK_ROWS = 1024

_END = b"\xff"  # UTF-8 never holds this byte
_MISSING, _NEW, _SEEN = 0, 1, 2  # a text's code; _SEEN + i repeats the block's i-th distinct text


def damaged(cause: object) -> FormatError:
    return FormatError(
        f"The index's scene records are damaged ({cause}). "
        "Check the file with `rsretrieval verify`, then copy or build it again."
    )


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


def inflate(chunk: bytes) -> bytes:
    try:
        return zlib.decompress(chunk)
    except zlib.error as error:
        raise damaged(error) from error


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

    def get(self, position: int) -> Any:
        return self.values[position] if self.present[position] else None


@dataclass(frozen=True)
class Texts:
    """Each row's code among the block's distinct texts (-1 for none), which stay one blob."""

    codes: NDArray[np.int16]
    blob: bytes
    ends: NDArray[np.int32]

    @classmethod
    def unpack(cls, chunk: bytes, rows: int) -> Texts:
        if not chunk:
            return cls(np.full(rows, -1, np.int16), b"", np.zeros(0, np.int32))
        data = inflate(chunk)
        stored, blob = from_planes(data[: 2 * rows], "<i2"), data[2 * rows :]
        ends = np.flatnonzero(np.frombuffer(blob, np.uint8) == _END[0]).astype(np.int32)
        codes = np.where(stored == _NEW, np.cumsum(stored == _NEW) - 1, stored - _SEEN)
        if len(codes) != rows or codes.max() >= len(ends):
            raise damaged("a chunk has the wrong length")
        return cls(np.maximum(codes, -1).astype(np.int16), blob, ends)

    @property
    def present(self) -> NDArray[np.bool_]:
        return self.codes >= 0

    def distinct(self) -> list[str]:
        return [text.decode("utf-8", "surrogatepass") for text in self.blob.split(_END)[:-1]]

    def get(self, position: int) -> str | None:
        code = self.codes[position]
        if code < 0:
            return None
        start = self.ends[code - 1] + 1 if code else 0
        return self.blob[start : self.ends[code]].decode("utf-8", "surrogatepass")

    def tolist(self) -> list[str | None]:
        texts = [*self.distinct(), None]
        return [texts[code] for code in self.codes.tolist()]

    def spread(self, of_distinct: Sequence[Any], missing: Any) -> NDArray[Any]:
        """Turn one value for each distinct text into one value for each row."""
        return np.array([*of_distinct, missing])[self.codes]


def pack_texts(texts: Iterable[str | None]) -> bytes:
    seen: dict[str, int] = {}
    codes = []
    for text in texts:
        if text is None:
            codes.append(_MISSING)
        elif text in seen:
            codes.append(seen[text])
        else:
            codes.append(_NEW)
            seen[text] = _SEEN + len(seen)
    if not seen:
        return b""
    blob = _END.join(map(utf8, seen)) + _END
    return zlib.compress(to_planes(np.array(codes, np.int16)) + blob)
