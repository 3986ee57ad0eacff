"""Reads pixels: any supported file, window or array becomes Pixels with named bands and units.

This is the door through which the other packages read imagery. A read passes through these
modules in turn:

    _reading     the calls below, and the cache of open files
    _decoders    picks the decoder: _pillow, _gdal or _band_stack
    _windows     masks, calibrates and shrinks, as _bands and _units decide
"""

from rsretrieval.datasets._sensors import SENSORS
from rsretrieval.datasets.pixels._bands import RGB, SPECTRAL_BANDS
from rsretrieval.datasets.pixels._header import EmptyTileError, Pixels, Units
from rsretrieval.datasets.pixels._read_options import MAX_PIXELS, UNIT_CHOICES, ReadOptions
from rsretrieval.datasets.pixels._reading import (
    ImageInfo,
    pixels_from_array,
    pixels_from_upload,
    probe,
    read_pixels,
)
from rsretrieval.datasets.pixels._rendering import export_tile, thumbnail

IMAGE_SUFFIXES = frozenset(
    {".bmp", ".j2k", ".jp2", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".vrt", ".webp"}
)

__all__ = [
    "IMAGE_SUFFIXES",
    "MAX_PIXELS",
    "RGB",
    "SENSORS",
    "SPECTRAL_BANDS",
    "UNIT_CHOICES",
    "EmptyTileError",
    "ImageInfo",
    "Pixels",
    "ReadOptions",
    "Units",
    "export_tile",
    "pixels_from_array",
    "pixels_from_upload",
    "probe",
    "read_pixels",
    "thumbnail",
]
