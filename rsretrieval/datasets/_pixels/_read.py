"""The ways in: a file, a window of one, an array, or uploaded bytes."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from numpy.typing import ArrayLike
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets._footprint import Footprint
from rsretrieval.datasets._pixels._array import ArraySource
from rsretrieval.datasets._pixels._cache import cached_reader
from rsretrieval.datasets._pixels._open import open_source, open_upload
from rsretrieval.datasets._pixels._options import DEFAULT_OPTIONS, ReadOptions
from rsretrieval.datasets._pixels._orientation import stored_window
from rsretrieval.datasets._pixels._reader import Reader
from rsretrieval.datasets._pixels._source import Header
from rsretrieval.datasets._pixels._types import Pixels, Rectangle, Units

AnyPath = str | os.PathLike[str]


@dataclass(frozen=True)
class ImageInfo:
    """An image as it would be read, upright. It keeps no file open."""

    width: int
    height: int
    bands: tuple[str, ...]
    units: Units
    _header: Header = field(repr=False)

    @property
    def dtype(self) -> str:
        return self._header.dtype.name

    @property
    def georeferenced(self) -> bool:
        return bool(self._header.georeference and self._header.georeference.crs)

    def footprint(self, window: Rectangle | None = None) -> Footprint | None:
        header = self._header
        if header.georeference is None:
            return None
        area = window or (0, 0, self.width, self.height)
        stored = stored_window(area, header.width, header.height, header.orientation)
        return header.georeference.footprint(stored)


def read_pixels(
    path: AnyPath,
    window: Rectangle | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    max_side: int | None = None,
) -> Pixels:
    """Read an image or a window of it, from any thread.

    What is longer than `max_side` (4,096 unless given) is shrunk to it, keeping its shape.
    """
    with open_reader(path, options, whole=window is None) as reader:
        return reader.read(window, max_side)


def probe(path: AnyPath, options: ReadOptions = DEFAULT_OPTIONS) -> ImageInfo:
    """Read the header, and a few values where only they can tell the units."""
    with open_reader(path, options, whole=True) as reader:
        _, _, width, height = reader.whole
        header = replace(reader.header, georeference=reader.georeference)
        return ImageInfo(width, height, reader.bands, reader.calibration.units, header)


def pixels_from_array(
    array: ArrayLike | Image.Image,
    options: ReadOptions = DEFAULT_OPTIONS,
    max_side: int | None = None,
) -> Pixels:
    """Read an array as if it were a file. Its bands are the shorter of its first and last axes."""
    return Reader(ArraySource(array), options).read(None, max_side)


def pixels_from_upload(
    data: bytes,
    max_pixels: int,
    options: ReadOptions = DEFAULT_OPTIONS,
    max_side: int | None = None,
) -> Pixels:
    """Read untrusted bytes. Nothing in them can make a decoder open a file or a URL."""
    with closing(open_upload(data, max_pixels)) as source:
        width, height = source.header.width, source.header.height
        if width * height > max_pixels:
            raise InputError(
                f"The upload is {width:,} x {height:,} px, over the limit of {max_pixels:,} "
                "pixels. Upload a smaller part of it."
            )
        return Reader(source, options).read(None, max_side)


@contextmanager
def open_reader(path: AnyPath, options: ReadOptions, *, whole: bool) -> Iterator[Reader]:
    """A reader for one pass over the whole image, or else a shared one for its windows."""
    absolute = os.fspath(path)
    if not absolute.startswith(os.sep):
        absolute = str(Path(path).absolute())
    if whole:
        with closing(open_source(absolute, options, whole=True)) as source:
            yield Reader(source, options)
    else:
        yield cached_reader(absolute, options)
