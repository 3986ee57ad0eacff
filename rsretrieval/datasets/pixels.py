"""For the other packages."""

from rsretrieval.datasets._pixels import (
    MAX_PIXELS,
    RGB,
    SENSORS,
    UNIT_CHOICES,
    EmptyTileError,
    ReadOptions,
    Units,
    pixels_from_array,
    pixels_from_upload,
    read_pixels,
    thumbnail,
)

__all__ = [
    "MAX_PIXELS",
    "RGB",
    "SENSORS",
    "UNIT_CHOICES",
    "EmptyTileError",
    "ReadOptions",
    "Units",
    "pixels_from_array",
    "pixels_from_upload",
    "read_pixels",
    "thumbnail",
]
