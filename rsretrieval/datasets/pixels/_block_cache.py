"""Sizes GDAL's cache of decoded blocks to the rasters that are being read row by row."""

import os
import threading
import time
from weakref import WeakKeyDictionary

import rasterio

from rsretrieval._memory import return_freed_memory
from rsretrieval.datasets.pixels._header import Rectangle

_LEAST_BYTES = 32 * 2**20
_MOST_BYTES = 192 * 2**20
_TIDY_SECONDS = 0.25


class CacheShare:
    """One raster's claim on the cache, for as long as it lives."""

    def __init__(self, row_bytes: int, block_rows: int) -> None:
        self._row_bytes, self._block_rows = row_bytes, block_rows
        self._last: Rectangle | None = None

    def before_read(self, window: Rectangle) -> None:
        """Scattered reads, such as samples and thumbnails, would only fill a larger cache."""
        last, self._last = self._last, window
        _limit.claim(self, self._bytes_for(window[3]) if last and _follows(window, last) else 0)
        _limit.tidy()

    def _bytes_for(self, height: int) -> int:
        # Two rows of windows: threads are still at the end of one when others start the next.
        rows = 2 * height + self._block_rows
        if self._block_rows >= 2 * height:  # Then one row of blocks, and its padding, serves both.
            rows = self._block_rows * 17 // 16
        return rows * self._row_bytes


def _follows(window: Rectangle, last: Rectangle) -> bool:
    """Whether it is next to the last window, or overlaps it."""
    column, row, width, height = last
    is_near = column - width <= window[0] <= column + width
    return is_near and row <= window[1] <= row + height and window != last


class _Limit:
    """The size of the one cache that all rasters share."""

    def __init__(self) -> None:
        self._claims: WeakKeyDictionary[CacheShare, int] = WeakKeyDictionary()
        self._lock = threading.Lock()
        self._total, self._tidied = 0, 0.0

    def claim(self, share: CacheShare, size: int) -> None:
        if "GDAL_CACHEMAX" in os.environ or size <= self._claims.get(share, -1):
            return
        with self._lock:
            self._claims[share] = size
            self._total = min(max(sum(self._claims.values()), _LEAST_BYTES), _MOST_BYTES)
            rasterio.env.set_gdal_config("GDAL_CACHEMAX", self._total)

    def tidy(self) -> None:
        """Blocks that come and go would leave holes in memory as large as the cache itself."""
        if self._total > _LEAST_BYTES and time.monotonic() > self._tidied + _TIDY_SECONDS:
            return_freed_memory()
            self._tidied = time.monotonic()


_limit = _Limit()
