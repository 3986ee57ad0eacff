"""A file's pages in the page cache: counting, loading and evicting them without privileges.

Linux only. Nothing here touches another file or a setting of the kernel.
"""

import ctypes
import mmap
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PAGE = mmap.PAGESIZE
_MADV_POPULATE_READ = 22
# The kernel drops a large folio only as a whole, so a failed eviction is retried ever wider.
# Read-ahead that was still in flight can then keep adding pages for a while.
_EVICTION_SPANS = (1, 4, 16, 64, *[512] * 200)

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mincore.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)
_libc.madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)


class EvictionError(OSError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"pages of {path} stay in memory: keep the work folder on a disk, not on tmpfs, "
            "and close other readers of the file"
        )


class _Mapping(NamedTuple):
    address: int
    first_page: int
    pages: int


class FilePages:
    """Make this after the file's reader has opened it, so that its mappings are known."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._mappings = _mappings(self.path)
        self._file = self.path.open("rb", buffering=0)
        os.fsync(self._file)  # Dirty pages cannot be evicted.
        self._view = np.frombuffer(mmap.mmap(self._file.fileno(), 0, prot=mmap.PROT_READ), np.uint8)
        self.count = -(-len(self._view) // PAGE)

    def __enter__(self) -> "FilePages":
        return self

    def __exit__(self, *error: object) -> None:
        del self._view
        self._file.close()

    def resident(self) -> NDArray[np.bool_]:
        flags = np.empty(self.count, np.uint8)
        if _libc.mincore(self._view.ctypes.data, len(self._view), flags.ctypes.data):
            raise OSError(ctypes.get_errno(), "mincore failed", str(self.path))
        return (flags & 1).view(np.bool_)

    def advise(self, advice: int) -> None:
        for mapping in self._mappings:
            _libc.madvise(mapping.address, mapping.pages * PAGE, advice)

    def load(self) -> None:
        """Cache the whole file and map it in, as a long run with ample memory would have."""
        self._file.seek(0)
        while self._file.read(1 << 20):
            pass
        self.advise(_MADV_POPULATE_READ)

    def evict(self, pages: NDArray[np.bool_]) -> None:
        edges = np.flatnonzero(np.diff(pages, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            # fadvise passes over mapped pages, so they are unmapped first.
            for address, first, count in self._mappings:
                low, high = max(start, first), min(stop, first + count)
                if low < high:
                    size = (high - low) * PAGE
                    _libc.madvise(address + (low - first) * PAGE, size, mmap.MADV_DONTNEED)
            offset, size = start * PAGE, (stop - start) * PAGE
            os.posix_fadvise(self._file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)

    def evict_all(self) -> None:
        Budget(self).trim(0)


class Budget:
    """Holds a file to a number of resident pages, and keeps those that its reader needs most.

    mincore does not tell which pages were used. So the oldest go first, but a page lasts longer
    for every time that it had to be read again, much as under the kernel's refault detection.
    """

    def __init__(self, pages: FilePages) -> None:
        self._pages = pages
        self._held = np.zeros(pages.count, np.bool_)
        self._reads = np.zeros(pages.count, np.int32)
        self._worth = np.zeros(pages.count, np.int32)
        self._clock = 0

    def trim(self, allowed: int) -> bool:
        """Evict down to `allowed` pages, checking that it worked. Says if there were more."""
        self._observe()
        over = bool(self._held.sum() > allowed)
        for span in _EVICTION_SPANS:
            held = np.flatnonzero(self._held)
            if len(held) <= allowed:
                return over
            ranked = held[np.argsort(self._worth[held], kind="stable")]
            victims = ranked[: len(held) - allowed]
            self._clock = max(self._clock, int(self._worth[victims[-1]]))
            spans = np.zeros(-(-self._pages.count // span), np.bool_)
            spans[victims // span] = True
            self._pages.evict(spans.repeat(span)[: self._pages.count])
            self._observe()
        raise EvictionError(self._pages.path)

    def _observe(self) -> None:
        resident = self._pages.resident()
        new = np.flatnonzero(resident & ~self._held)
        self._reads[new] += 1
        self._worth[new] = self._clock + self._reads[new]
        self._held[:] = resident


def _mappings(path: Path) -> list[_Mapping]:
    found = []
    for line in Path("/proc/self/maps").read_text().splitlines():
        span, _, offset, _, _, *name = line.split(maxsplit=5)
        if name == [str(path)]:
            start, stop = (int(address, 16) for address in span.split("-"))
            found.append(_Mapping(start, int(offset, 16) // PAGE, (stop - start) // PAGE))
    return found


def bytes_read() -> int:
    """What this process has had read from storage, read-ahead included."""
    lines = Path("/proc/self/io").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("read_bytes:"))


def read_ahead_kb(path: Path) -> int | None:
    device = path.stat().st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    # A partition has the setting of its disk, one folder up.
    for setting in (f"class/bdi/{number}", f"dev/block/{number}/../queue"):
        file = Path("/sys", setting, "read_ahead_kb")
        if file.exists():
            return int(file.read_text())
    return None
