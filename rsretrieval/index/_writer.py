"""Writes the sections of an .rsr container, to a new file or after a committed one."""

import math
import mmap
import os
import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rsretrieval.index import _format
from rsretrieval.index._file import IndexFile
from rsretrieval.index._format import HEADER_SIZE, VERSION, Header, Json, Section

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
        self._append(bytes(-self.size % _format.alignment(size)))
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
        table = _format.pack_table(self.sections, meta)
        header = Header(
            VERSION, len(self.sections), self.size, len(table), zlib.crc32(table), self.body_crc
        )
        self._append(table)
        self._file.flush()
        return _format.pack_header(header)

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
