"""Runs of bytes that can be read at any offset: files, parts of them, and compressed streams.

None keeps a file open, so they can be shared by threads and survive a fork.
"""

import bisect
import copy
import errno
import io
import itertools
import os
import threading
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import IO, Any, Protocol

_INPUT_BYTES = 2**16
_OUTPUT_BYTES = 2**18
_FIRST_SPACING = 2**20
_MOST_CHECKPOINTS = 512  # of about 100 kB each
_MOST_CURSORS = 8


class Bytes(Protocol):
    @property
    def size(self) -> int:
        """The length, or an upper limit where that is not known."""

    def read(self, offset: int, count: int) -> bytes:
        """Fewer than `count` only at the end."""


def damaged(cause: object) -> OSError:
    return OSError(errno.EIO, f"the archive is truncated or damaged ({cause}); copy it again")


@dataclass(frozen=True)
class DiskFile:
    path: str
    size: int

    def read(self, offset: int, count: int) -> bytes:
        with open(self.path, "rb") as file:  # noqa: PTH123 (runs for every member)
            file.seek(offset)
            return file.read(max(min(count, self.size - offset), 0))


@dataclass(frozen=True)
class Part:
    whole: Bytes
    start: int
    size: int

    def read(self, offset: int, count: int) -> bytes:
        count = max(min(count, self.size - offset), 0)
        data = self.whole.read(self.start + offset, count) if count else b""
        if len(data) < count:
            raise damaged("a member ends early")
        return data


class Joined:
    """The volumes of a split archive, end to end."""

    def __init__(self, parts: Sequence[Bytes]) -> None:
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.size for part in parts)]
        self.size = self._starts.pop()

    def read(self, offset: int, count: int) -> bytes:
        pieces = []
        for part, start in zip(self._parts, self._starts, strict=True):
            if start < offset + count and offset < start + part.size:
                first = max(offset, start)
                pieces.append(part.read(first - start, offset + count - first))
        return b"".join(pieces)


@dataclass
class _Cursor:
    decoder: Any
    position: int = 0  # in the output
    consumed: int = 0  # of the input

    def copy(self) -> "_Cursor":
        return _Cursor(copy.copy(self.decoder), self.position, self.consumed)


class Inflated:
    """A compressed stream. Reading goes on from the nearest place where it has been before.

    Deflate's state can be copied, so a stream of it gets checkpoints and any offset is cheap.
    bzip2 and xz only go forward, from where earlier reads stopped.
    """

    def __init__(
        self, packed: Bytes, make_decoder: Callable[[], Any], size: int, *, repeats: bool = False
    ) -> None:
        """`repeats` lets one stream follow another, as parallel gzip and bzip2 write them."""
        self.size = size
        self._packed, self._make_decoder, self._repeats = packed, make_decoder, repeats
        self._checkpoints: list[_Cursor] = []
        self._cursors: list[_Cursor] = []
        self._spacing = _FIRST_SPACING
        self._lock, self._process = threading.Lock(), os.getpid()

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        if offset >= end:
            return b""
        cursor, pieces = self._take_cursor(offset), []
        while cursor.position < end:
            wanted = cursor.position >= offset
            piece = self._advance(cursor, (end if wanted else offset) - cursor.position)
            if not piece:
                break
            if wanted:
                pieces.append(piece)
            self._add_checkpoint(cursor)
        with self._lock:
            self._cursors = [*self._cursors[1 - _MOST_CURSORS :], cursor]
        return b"".join(pieces)

    def _take_cursor(self, offset: int) -> _Cursor:
        if self._process != os.getpid():  # A thread of the parent may have held the lock.
            self._lock, self._process = threading.Lock(), os.getpid()
        with self._lock:
            before = bisect.bisect_right(self._checkpoints, offset, key=lambda c: c.position)
            checkpoint = self._checkpoints[before - 1] if before else None
            floor = checkpoint.position if checkpoint else 0
            if near := [c for c in self._cursors if floor <= c.position <= offset]:
                cursor = max(near, key=lambda c: c.position)
                self._cursors = [c for c in self._cursors if c is not cursor]
                return cursor
            return checkpoint.copy() if checkpoint else _Cursor(self._make_decoder())

    def _add_checkpoint(self, cursor: _Cursor) -> None:
        if not hasattr(cursor.decoder, "copy"):
            return
        with self._lock:
            last = self._checkpoints[-1].position if self._checkpoints else 0
            if cursor.position >= last + self._spacing:
                self._checkpoints.append(cursor.copy())
            if len(self._checkpoints) > _MOST_CHECKPOINTS:
                self._checkpoints, self._spacing = self._checkpoints[::2], 2 * self._spacing

    def _advance(self, cursor: _Cursor, most: int) -> bytes:
        """The next output, which is empty only at the end."""
        while True:
            decoder = cursor.decoder
            if decoder.eof:
                rest = decoder.unused_data or self._next_input(cursor)
                if not self._repeats or not rest.strip(b"\0"):
                    return b""
                decoder, data = self._make_decoder(), rest
                cursor.decoder = decoder
            else:
                data = getattr(decoder, "unconsumed_tail", b"")
                if not data and getattr(decoder, "needs_input", True):
                    data = self._next_input(cursor)
            try:
                piece = decoder.decompress(data, min(most, _OUTPUT_BYTES))
            except Exception as error:  # The three decoders' errors share no base.
                raise damaged(error) from error
            if piece:
                cursor.position += len(piece)
                return bytes(piece)
            if not data and not decoder.eof and cursor.consumed >= self._packed.size:
                raise damaged("the compressed data end early")

    def _next_input(self, cursor: _Cursor) -> bytes:
        data = self._packed.read(cursor.consumed, _INPUT_BYTES)
        cursor.consumed = cursor.consumed + len(data) if data else self._packed.size
        return data


def deflate_decoder() -> Any:
    return zlib.decompressobj(-zlib.MAX_WBITS)


def gzip_decoder() -> Any:
    return zlib.decompressobj(16 + zlib.MAX_WBITS)


def bzip2_decoder() -> Any:
    import bz2

    return bz2.BZ2Decompressor()


def xz_decoder() -> Any:
    import lzma

    return lzma.LZMADecompressor(memlimit=2**28)


class _Stream(io.RawIOBase):
    def __init__(self, content: Bytes) -> None:
        self._content, self._position = content, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._content.size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "a position lies before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._content.read(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        data = self._content.read(self._position, self._content.size - self._position)
        self._position += len(data)
        return data


def as_file(content: Bytes) -> IO[bytes]:
    return io.BufferedReader(_Stream(content), _INPUT_BYTES)
