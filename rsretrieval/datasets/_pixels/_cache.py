"""Keeps the last few images open, so that their tiles cost no second opening or decoding."""

import os
import threading
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from pathlib import Path

from rsretrieval.datasets._pixels._open import open_source, sidecars
from rsretrieval.datasets._pixels._options import ReadOptions
from rsretrieval.datasets._pixels._reader import Reader

_MOST_IMAGES = 6
_MOST_BYTES = 160 * 2**20
# A mosaic can have thousands of files; so many are looked at once a second, not for each tile.
_FEW_FILES, _RECHECK_SECONDS = 32, 1.0

_Stamp = tuple[int, int, int, int] | None


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    reader: Reader | None = None
    own: list[_Stamp] = field(default_factory=list)
    others: list[_Stamp] = field(default_factory=list)
    checked: float = 0.0

    def current(self, path: str, options: ReadOptions) -> Reader:
        own = [_stamp(file) for file in (path, *sidecars(path))]
        with self.lock:
            if self.reader is None or own != self.own or self._others_changed(self.reader):
                self.reader = None
                self.reader = Reader(open_source(path, options, whole=False), options)
                self.own, self.others = own, [_stamp(file) for file in self.reader.header.files]
            return self.reader

    def _others_changed(self, reader: Reader) -> bool:
        files, now = reader.header.files, time.monotonic()
        if len(files) > _FEW_FILES and now - self.checked < _RECHECK_SECONDS:
            return False
        self.checked = now
        return [_stamp(file) for file in files] != self.others


class _Cache:
    """An evicted reader closes when the last thread that uses it lets go."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[tuple[str, ReadOptions], _Entry] = OrderedDict()
        self._inherited: list[_Entry] = []

    def after_fork(self) -> None:
        """File positions are shared with the parent, and even closing a file can move one."""
        self._inherited += self._entries.values()
        self._lock, self._entries = threading.Lock(), OrderedDict()

    def reader(self, path: str, options: ReadOptions) -> Reader:
        with self._lock:
            entry = self._entries.setdefault((path, options), _Entry())
            self._entries.move_to_end((path, options))
        try:
            return entry.current(path, options)
        finally:
            with self._lock:
                while len(self._entries) > 1 and self._is_over():
                    self._entries.popitem(last=False)

    def _is_over(self) -> bool:
        readers = [entry.reader for entry in self._entries.values()]
        held = sum(reader.header.held_bytes for reader in readers if reader)
        return len(readers) > _MOST_IMAGES or held > _MOST_BYTES


def _stamp(path: str) -> _Stamp:
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


_cache = _Cache()
cached_reader = _cache.reader
os.register_at_fork(after_in_child=_cache.after_fork)
