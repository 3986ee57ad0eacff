"""The .rsr container: a header, named sections and a table. docs/format.md gives the bytes.

The C library reads and checks it (core/file.c). This module shows it to Python, and writes it.
"""

import json
import logging
import math
import mmap
import os
import struct
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rsretrieval._errors import FormatError, StorageError
from rsretrieval.index import _core

logger = logging.getLogger(__name__)

Json = dict[str, Any]
Data = bytes | NDArray[Any]

MAGIC = b"\x89RSR\r\n\x1a\n"
HEADER_SIZE = 64
PAGE = 4096
_LINE = 64
_PAGED_FROM = 1 << 16  # smaller sections are not worth a page of padding

_HEADER = struct.Struct("<8sIIQQII20x")
_CRC = struct.Struct("<I")
_ENTRY = struct.Struct("<QQIH")

_CHUNK = 1 << 22
_SYNC_EVERY = 1 << 25
_SCRATCH_IN_MEMORY = 1 << 25


class Header(NamedTuple):
    version: int
    sections: int
    table_offset: int
    table_size: int
    table_crc: int
    body_crc: int  # of every byte between the header and the table

    @property
    def end(self) -> int:
        return self.table_offset + self.table_size


class Section(NamedTuple):
    offset: int
    size: int
    crc: int


def pack_header(header: Header) -> bytes:
    fields = _HEADER.pack(MAGIC, *header)
    return fields + _CRC.pack(zlib.crc32(fields))


def pack_table(sections: Mapping[str, Section], meta: Json) -> bytes:
    entries = (
        _ENTRY.pack(*section, len(name.encode())) + name.encode()
        for name, section in sections.items()
    )
    return b"".join(entries) + pack_json(meta)


def pack_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def alignment(size: int) -> int:
    return PAGE if size >= _PAGED_FROM else _LINE


def section_cost(name: str, size: int) -> int:
    """The most that a section of `size` bytes adds to a file, with its padding and table entry."""
    return size + alignment(size) + _ENTRY.size + len(name.encode())


class IndexFile(_core.File):
    """One committed state of a file. Later updates and rebuilds of the path do not show in it.

    There is no close(): the mapping lasts as long as this object or any array from it, so a
    search can never lose its memory to another thread.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        fields, entries, text = self.read_table()
        self.header = Header(*fields)
        self.size = self.header.end
        try:
            entries.sort(key=lambda entry: entry[1:3])
            self.sections = {name.decode(): Section(*entry) for name, *entry in entries}
            self.meta: Json = json.loads(text.decode())
        except (ValueError, RecursionError) as error:
            raise self.damaged("its section table is malformed") from error

    def array(
        self, name: str, dtype: DTypeLike, shape: tuple[int, ...] = (-1,), *, check: bool = False
    ) -> NDArray[Any]:
        """Map a section, read-only, or raise FormatError if it is not of that type and shape.

        The first extent may be -1. Small sections are compared with their checksums here;
        `check` asks for that on a large one, which reads all of it.
        """
        size, dtype = self._section(name).size, np.dtype(dtype)
        if shape[:1] == (-1,) and (step := math.prod(shape[1:]) * dtype.itemsize) > 0:
            shape = (size // step, *shape[1:])
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != size:
            raise self.damaged(f"section {name!r} has the wrong size")
        return np.frombuffer(self.section(name, size, check), dtype).reshape(shape)

    def chunks(self, name: str) -> Iterator[bytes]:
        """Read a section piece by piece, and raise at its end if it does not match its checksum."""
        offset, size, expected = self._section(name)
        crc = 0
        for at in range(offset, offset + size, _CHUNK):
            try:
                chunk = os.pread(self.descriptor, min(_CHUNK, offset + size - at), at)
            except OSError as error:
                raise StorageError(f"Cannot read {self.path}: {error.strerror}.") from error
            crc = zlib.crc32(chunk, crc)
            yield chunk
        if crc != expected:
            raise self.damaged(f"section {name!r} does not match its checksum")

    def prefetch(self, name: str, start: int = 0, size: int | None = None) -> None:
        """Start reading a byte range of a section, all of it by default, in large requests."""
        section = self._section(name)
        stop = section.size if size is None else min(start + size, section.size)
        self.read_ahead(section.offset + start, section.offset + stop)

    def verify(self) -> None:
        """Read every byte again, and name the first part that does not match its checksum."""
        if spare := self.check_all():
            logger.warning(
                "%s is whole, but is followed by %s bytes, as an unfinished update leaves. "
                "The next update drops them.",
                *(self.path, f"{spare:,}"),
            )

    def damaged(self, what: str) -> FormatError:
        """The error to raise for content that cannot be right."""
        return FormatError(f"{self.path} is damaged: {what}. Copy or build it again.")

    def _section(self, name: str) -> Section:
        if name not in self.sections:
            raise self.damaged(f"section {name!r} is missing")
        return self.sections[name]


class SectionWriter:
    """Sections follow each other. A name that is written again supersedes the earlier section."""

    def __init__(self, file: BinaryIO, path: Path, after: IndexFile | None = None) -> None:
        self._folder = path.resolve().parent
        self._file = file
        self._unsynced = 0
        if after is None:
            self.sections: dict[str, Section] = {}
            self.size, self.body_crc, self.version = HEADER_SIZE, 0, 1
        else:
            self.sections, self.version = dict(after.sections), after.header.version
            # The old table becomes part of the body.
            table = os.pread(after.descriptor, after.header.table_size, after.header.table_offset)
            self.size, self.body_crc = after.size, zlib.crc32(table, after.header.body_crc)
        file.seek(self.size)

    def require_version(self, version: int) -> None:
        """Have readers of earlier format versions refuse the file, which they would misread."""
        self.version = max(self.version, version)

    def write(self, name: str, data: Data) -> None:
        """Write a whole array, in C order, or bytes."""
        view = _bytes_of(data)
        self.stream(name, [view], view.size)

    def stream(self, name: str, chunks: Iterable[Data], size: int) -> None:
        """Write a section of `size` bytes piece by piece."""
        self._append(bytes(-self.size % alignment(size)))
        offset, crc = self.size, 0
        for chunk in chunks:
            view = _bytes_of(chunk).data
            for at in range(0, len(view), _CHUNK):
                crc = zlib.crc32(view[at : at + _CHUNK], crc)
                self._append(view[at : at + _CHUNK])
        if self.size - offset != size:
            raise RuntimeError(f"section {name!r} has {self.size - offset} bytes, not {size}")
        self.sections[name] = Section(offset, size, crc)

    def mapped(self, name: str, dtype: DTypeLike, shape: tuple[int, ...]) -> NDArray[Any]:
        """Map a section that was written, to work on it without holding it in memory."""
        self._file.flush()
        mapping = mmap.mmap(self._file.fileno(), self.size, prot=mmap.PROT_READ)
        offset = self.sections[name].offset
        return np.frombuffer(mapping, dtype, math.prod(shape), offset).reshape(shape)

    def scratch(self, dtype: DTypeLike, shape: tuple[int, ...]) -> NDArray[Any]:
        """Zeros to work in. A large array lies in a nameless file, so it need not fit in memory."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size <= _SCRATCH_IN_MEMORY:
            return np.zeros(shape, dtype)
        # Beside the output, since the usual temporary folder is often in memory.
        with tempfile.TemporaryFile(dir=self._folder) as file:
            # Claim the blocks now: under a mapping, a full disk would be SIGBUS and no error.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.writelines(bytes(min(_CHUNK, size - at)) for at in range(0, size, _CHUNK))
                file.flush()
            return np.asarray(np.memmap(file, dtype, "r+", shape=shape))

    def finish(self, meta: Json) -> bytes:
        """Write the table. Returns the header, which commits the file once it is at offset 0."""
        table = pack_table(self.sections, meta)
        header = Header(
            self.version,
            len(self.sections),
            self.size,
            len(table),
            zlib.crc32(table),
            self.body_crc,
        )
        self._append(table)
        self._file.flush()
        return pack_header(header)

    def _append(self, data: bytes | memoryview) -> None:
        self._file.write(data)
        self.body_crc = zlib.crc32(data, self.body_crc)
        self.size += len(data)
        self._unsynced += len(data)
        # Ctrl-C cannot interrupt a sync, so none may have gigabytes to do.
        if self._unsynced >= _SYNC_EVERY:
            os.fsync(self._file.fileno())
            self._unsynced = 0


def _bytes_of(data: Data) -> NDArray[np.uint8]:
    if isinstance(data, np.ndarray):
        return np.ascontiguousarray(data).reshape(-1).view(np.uint8)
    return np.frombuffer(data, np.uint8)
