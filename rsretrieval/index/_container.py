"""The .rsr container: a header, named sections and a table. docs/format.md gives the bytes."""

import json
import logging
import math
import mmap
import os
import stat
import struct
import tempfile
import time
import weakref
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rsretrieval._errors import FormatError, NotFoundError, StorageError

Json = dict[str, Any]

MAGIC = b"\x89RSR\r\n\x1a\n"
VERSION = 1
HEADER_SIZE = 64
PAGE = 4096
_LINE = 64
_PAGED_FROM = 1 << 16  # smaller sections are not worth a page of padding

_HEADER = struct.Struct("<8sIIQQII20x")
_CRC = struct.Struct("<I")
_ENTRY = struct.Struct("<QQIH")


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


def unpack_header(data: bytes) -> tuple[Header, bool]:
    """The header, and whether it matches its checksum."""
    _, *fields = _HEADER.unpack_from(data)
    (crc,) = _CRC.unpack_from(data, _HEADER.size)
    return Header(*fields), crc == zlib.crc32(data[: _HEADER.size])


def pack_table(sections: Mapping[str, Section], meta: Json) -> bytes:
    entries = (
        _ENTRY.pack(*section, len(name.encode())) + name.encode()
        for name, section in sections.items()
    )
    return b"".join(entries) + pack_json(meta)


def unpack_table(data: bytes, count: int) -> tuple[dict[str, Section], Json]:
    """Raises ValueError if the table is malformed."""
    sections, at = {}, 0
    try:
        for _ in range(count):
            *fields, length = _ENTRY.unpack_from(data, at)
            at += _ENTRY.size + length
            sections[data[at - length : at].decode()] = Section(*fields)
        meta = json.loads(data[at:].decode())
    except (struct.error, RecursionError) as error:
        raise ValueError(error) from error
    if not isinstance(meta, dict) or len(sections) != count:
        raise ValueError("a repeated section, or metadata that is no object")
    return sections, meta


def pack_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def alignment(size: int) -> int:
    return PAGE if size >= _PAGED_FROM else _LINE


def section_cost(name: str, size: int) -> int:
    """The most that a section of `size` bytes adds to a file, with its padding and table entry."""
    return size + alignment(size) + _ENTRY.size + len(name.encode())


logger = logging.getLogger(__name__)

_CHUNK = 1 << 20
_ALWAYS_CHECKED = 1 << 16  # bytes; a section this small costs next to nothing to check on use
_REMEDY = "Copy or build it again."


class IndexFile:
    """One committed state of a file. Later updates and rebuilds of the path do not show in it.

    There is no close(): the mapping lasts as long as this object or any array from it, so a
    search can never lose its memory to another thread.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a pipe must not hang
            weakref.finalize(self, os.close, self.descriptor)
            if not stat.S_ISREG(os.fstat(self.descriptor).st_mode):
                raise FormatError(f"{path} is not a file. Give the .rsr file of an index.")
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(self.descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            self.header = self._read_header()
            self.size = self.header.end
            self.sections, self.meta = self._read_table(self.header)
            self._map = mmap.mmap(self.descriptor, self.size, prot=mmap.PROT_READ)
            # Read-ahead would turn a few scattered reads into a read of the whole file.
            self._map.madvise(mmap.MADV_RANDOM)
        except (FileNotFoundError, NotADirectoryError) as error:
            raise NotFoundError(f"There is no index at {path}. Check the path.") from error
        except OSError as error:
            raise StorageError(f"Cannot read {path}: {error.strerror}.") from error

    def array(
        self, name: str, dtype: DTypeLike, shape: tuple[int, ...] = (-1,), *, check: bool = False
    ) -> NDArray[Any]:
        """Map a section, read-only, or raise FormatError if it is not of that type and shape.

        The first extent may be -1. Small sections are compared with their checksums here;
        `check` asks for that on a large one, which reads all of it.
        """
        section = self._section(name)
        dtype = np.dtype(dtype)
        if shape[:1] == (-1,) and (step := math.prod(shape[1:]) * dtype.itemsize) > 0:
            shape = (section.size // step, *shape[1:])
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != section.size:
            raise self.damaged(f"section {name!r} has the wrong size")
        if check or section.size <= _ALWAYS_CHECKED:
            self._check(name, section)
        return np.frombuffer(self._map, dtype, math.prod(shape), section.offset).reshape(shape)

    def prefetch(self, name: str, start: int = 0, size: int | None = None) -> None:
        """Start reading a byte range of a section, all of it by default, in large requests."""
        section = self._section(name)
        first = section.offset + start
        last = section.offset + (section.size if size is None else min(start + size, section.size))
        # The kernel cuts one request down to the device's read-ahead, often 128 KiB.
        for at in range(first - first % mmap.PAGESIZE, last, 1 << 17):
            self._map.madvise(mmap.MADV_WILLNEED, at, min(1 << 17, last - at))

    def check_length(self) -> None:
        """Touching a page past the end of a file that was cut short would raise SIGBUS."""
        if (size := self._map.size()) < self.size:
            raise self._truncated(size, self.size)

    def verify(self) -> None:
        """Read every byte again, and name the first part that does not match its checksum."""
        self.check_length()
        header = self._read_header()  # the newest, which covers all earlier states too
        sections, _ = self._read_table(header)
        if self._crc(HEADER_SIZE, header.table_offset) != header.body_crc:
            for name, section in sections.items():
                self._check(name, section)
            raise self.damaged("its padding or a superseded section does not match its checksum")
        if (spare := self._map.size() - header.end) > 0:
            logger.warning(
                "%s is whole, but is followed by %s bytes, as an unfinished update leaves. "
                "The next update drops them.",
                *(self.path, f"{spare:,}"),
            )

    def damaged(self, what: str) -> FormatError:
        """The error to raise for content that cannot be right."""
        return FormatError(f"{self.path} is damaged: {what}. {_REMEDY}")

    def _section(self, name: str) -> Section:
        if name not in self.sections:
            raise self.damaged(f"section {name!r} is missing")
        return self.sections[name]

    def _check(self, name: str, section: Section) -> None:
        offset, size, crc = section
        if self._crc(offset, offset + size) != crc:
            raise self.damaged(f"section {name!r} does not match its checksum")

    def _crc(self, start: int, stop: int) -> int:
        crc = 0
        for chunk in self._chunks(start, stop):
            crc = zlib.crc32(chunk, crc)
        return crc

    def _chunks(self, start: int, stop: int) -> Iterator[bytes]:
        for at in range(start, stop, _CHUNK):
            try:
                yield os.pread(self.descriptor, min(_CHUNK, stop - at), at)
            except OSError as error:
                raise StorageError(f"Cannot read {self.path}: {error.strerror}.") from error

    def _truncated(self, size: int, expected: int) -> FormatError:
        return FormatError(
            f"{self.path} is truncated: it has {size:,} of {expected:,} bytes. {_REMEDY}"
        )

    def _read_header(self) -> Header:
        for _ in range(3):  # a read that overlaps a commit can see half of each header
            data = os.pread(self.descriptor, HEADER_SIZE, 0)
            self._check_kind(data)
            header, intact = unpack_header(data)
            if intact:
                break
            time.sleep(0.001)
        if header.version > VERSION:
            raise FormatError(
                f"{self.path} has format version {header.version}, newer than the version "
                f"{VERSION} that this release reads{'' if intact else ', or a damaged header'}. "
                "Upgrade rsretrieval."
            )
        if not intact:
            raise self.damaged("its header does not match its checksum")
        if header.version < 1 or header.table_offset < HEADER_SIZE:
            raise self.damaged("its header is malformed")
        if (size := os.fstat(self.descriptor).st_size) < header.end:
            raise self._truncated(size, header.end)
        return header

    def _check_kind(self, data: bytes) -> None:
        wrong = sum(found != expected for found, expected in zip(data, MAGIC, strict=False))
        if not data:
            raise FormatError(f"{self.path} is empty: it is truncated or not an index. {_REMEDY}")
        if wrong == 1 and len(data) == HEADER_SIZE:
            raise self.damaged("the signature in its header is wrong")
        if wrong:
            raise FormatError(f"{self.path} is not an rsretrieval index. Give an .rsr file.")
        if len(data) < HEADER_SIZE:
            raise FormatError(f"{self.path} is truncated within its header. {_REMEDY}")

    def _read_table(self, header: Header) -> tuple[dict[str, Section], Json]:
        # Checked in chunks first, so that a wrong size cannot cause a huge allocation.
        if self._crc(header.table_offset, header.end) != header.table_crc:
            raise self.damaged("its section table does not match its checksum")
        table = b"".join(self._chunks(header.table_offset, header.end))
        try:
            sections, meta = unpack_table(table, header.sections)
        except ValueError as error:
            raise self.damaged("its section table is malformed") from error
        for name, (offset, size, _) in sections.items():
            if offset % 64 or not HEADER_SIZE <= offset <= header.table_offset - size:
                raise self.damaged(f"section {name!r} is out of place")
        return sections, meta


Data = bytes | NDArray[Any]
_CHUNK = 1 << 22
_SYNC_EVERY = 1 << 25
_SCRATCH_IN_MEMORY = 1 << 25


class SectionWriter:
    """Sections follow each other. A name that is written again supersedes the earlier section."""

    def __init__(self, file: BinaryIO, path: Path, after: IndexFile | None = None) -> None:
        self._folder = path.resolve().parent
        self._file = file
        self._unsynced = 0
        if after is None:
            self.sections: dict[str, Section] = {}
            self.size, self.body_crc = HEADER_SIZE, 0
        else:
            self.sections = dict(after.sections)
            # The old table becomes part of the body.
            table = os.pread(after.descriptor, after.header.table_size, after.header.table_offset)
            self.size, self.body_crc = after.size, zlib.crc32(table, after.header.body_crc)
        file.seek(self.size)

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
            return np.frombuffer(mmap.mmap(file.fileno(), size), dtype).reshape(shape)

    def finish(self, meta: Json) -> bytes:
        """Write the table. Returns the header, which commits the file once it is at offset 0."""
        table = pack_table(self.sections, meta)
        header = Header(
            VERSION, len(self.sections), self.size, len(table), zlib.crc32(table), self.body_crc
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
