"""Sizes GDAL's block cache by what the open files need. GDAL's own limit is 5% of all memory."""

import os
import threading
from weakref import WeakKeyDictionary

import rasterio

_LEAST_BYTES = 32 * 2**20
_MOST_BYTES = 192 * 2**20  # room for a row of blocks across a whole Sentinel-2 scene

_needs: WeakKeyDictionary[object, int] = WeakKeyDictionary()
_lock = threading.Lock()


def reserve(source: object, size: int) -> None:
    """Make room for `size` bytes of a source's blocks, for as long as it lives."""
    if "GDAL_CACHEMAX" in os.environ or size <= _needs.get(source, 0):
        return
    with _lock:
        _needs[source] = size
        total = min(max(sum(_needs.values()), _LEAST_BYTES), _MOST_BYTES)
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", total)
