"""Reads pixels: any supported file, window or array becomes Pixels with named bands and units.

This is the door through which the other packages read imagery. A read passes through these
modules in turn:

    _reading     the calls below, and the cache of open files
    _decoders    picks the decoder: _pillow, _gdal or _band_stack
    _windows     masks, calibrates and shrinks, as _bands and _units decide

`_option_scope` keeps options from files that they were not meant for, `_references` keeps GDAL
off the network, and `_rendering` writes thumbnails and tiles.
"""

from rsretrieval.datasets._sensors import RGB, SENSORS, SPECTRAL_BANDS
from rsretrieval.datasets.pixels._comparing import (
    bind_options,
    ground_size_warning,
    inherit_options,
    reading_change,
)
from rsretrieval.datasets.pixels._header import EmptyTileError, Pixels, Units
from rsretrieval.datasets.pixels._read_options import MAX_PIXELS, UNIT_CHOICES, ReadOptions
from rsretrieval.datasets.pixels._reading import (
    ImageInfo,
    pixels_from_array,
    pixels_from_upload,
    probe,
    read_pixels,
    stored_header,
)
from rsretrieval.datasets.pixels._rendering import export_tile, thumbnail

IMAGE_SUFFIXES = frozenset(
    {".bmp", ".j2k", ".jp2", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".vrt", ".webp"}
    | {".gpkg", ".mbtiles", ".nc", ".nc4", ".zarr"}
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
    "bind_options",
    "export_tile",
    "ground_size_warning",
    "inherit_options",
    "pixels_from_array",
    "pixels_from_upload",
    "probe",
    "read_pixels",
    "reading_change",
    "stored_header",
    "thumbnail",
]
