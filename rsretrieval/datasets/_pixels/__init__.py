"""Reads pixels: any supported file, window or array becomes Pixels with named bands and units."""

from rsretrieval.datasets._pixels._bands import RGB, SPECTRAL_BANDS
from rsretrieval.datasets._pixels._export import export_tile
from rsretrieval.datasets._pixels._options import MAX_PIXELS, UNIT_CHOICES, ReadOptions
from rsretrieval.datasets._pixels._read import (
    ImageInfo,
    pixels_from_array,
    pixels_from_upload,
    probe,
    read_pixels,
)
from rsretrieval.datasets._pixels._sensors import SENSORS
from rsretrieval.datasets._pixels._thumbnail import thumbnail
from rsretrieval.datasets._pixels._types import EmptyTileError, Pixels, Units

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
