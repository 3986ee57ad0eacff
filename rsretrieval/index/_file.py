"""Reads an .rsr container: opening takes the header and the table, the rest is mapped."""

import logging
import math
import mmap
import os
import stat
import time
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rsretrieval._errors import FormatError, NotFoundError, StorageError
from rsretrieval.index import _format
from rsretrieval.index._format import HEADER_SIZE, MAGIC, VERSION, Header, Json, Section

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
            header, intact = _format.unpack_header(data)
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
            sections, meta = _format.unpack_table(table, header.sections)
        except ValueError as error:
            raise self.damaged("its section table is malformed") from error
        for name, (offset, size, _) in sections.items():
            if offset % 64 or not HEADER_SIZE <= offset <= header.table_offset - size:
                raise self.damaged(f"section {name!r} is out of place")
        return sections, meta
