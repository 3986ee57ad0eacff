"""The ways in: a file, a window of one, an array or uploaded bytes. Open files are cached."""

import os
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from numpy.typing import ArrayLike
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets import files
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.pixels._decoders import (
    open_file,
    open_plain,
    open_source,
    open_upload,
    sidecars,
)
from rsretrieval.datasets.pixels._header import Header, Pixels, Rectangle, Units
from rsretrieval.datasets.pixels._option_scope import options_for
from rsretrieval.datasets.pixels._orientation import stored_window
from rsretrieval.datasets.pixels._pillow import ArraySource
from rsretrieval.datasets.pixels._read_options import DEFAULT_OPTIONS, ReadOptions
from rsretrieval.datasets.pixels._windows import Reader

AnyPath = str | os.PathLike[str]

_MOST_IMAGES = 6
_MOST_BYTES = 160 * 2**20
# A mosaic can have thousands of files; so many are looked at once a second, not for each tile.
_FEW_FILES, _RECHECK_SECONDS = 32, 1.0

_Stamp = tuple[int, int, int, int] | None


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
    *,
    plain: bool = False,
) -> Pixels:
    """Read an image or a window of it, from any thread.

    What is longer than `max_side` (4,096 unless given) is shrunk to it, keeping its shape.
    `plain` is for a path that someone else has written: only a JPEG, PNG, TIFF, JPEG 2000, WebP
    or BMP file on disk is read, and nothing that it or a file beside it refers to.
    """
    if plain:
        with closing(open_plain(_absolute(path))) as source:
            return Reader(source, options).read(window, max_side)
    with open_reader(path, options, whole=window is None) as reader:
        return reader.read(window, max_side)


def probe(path: AnyPath, options: ReadOptions = DEFAULT_OPTIONS) -> ImageInfo:
    """Read the header, and a few values where only they can tell the units."""
    with open_reader(path, options, whole=True) as reader:
        _, _, width, height = reader.whole
        header = replace(reader.header, georeference=reader.georeference)
        return ImageInfo(width, height, reader.bands, reader.calibration.units, header)


def stored_header(path: str) -> Header:
    """What one file says about itself, whatever its name and any options."""
    with closing(open_file(path, whole=True, locate=False)) as source:
        return source.header


def pixels_from_array(
    array: ArrayLike | Image.Image,
    options: ReadOptions = DEFAULT_OPTIONS,
    max_side: int | None = None,
) -> Pixels:
    """Read an array as if it were a file. Its bands are the shorter of its first and last axes."""
    source = ArraySource(array)
    return Reader(source, options_for(source, options)).read(None, max_side)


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
        return Reader(source, options_for(source, options)).read(None, max_side)


@contextmanager
def open_reader(path: AnyPath, options: ReadOptions, *, whole: bool) -> Iterator[Reader]:
    """A reader for one pass over the whole image, or else a shared one for its windows."""
    if whole:
        with closing(_new_reader(_absolute(path), options, whole=True)) as reader:
            yield reader
    else:
        yield cached_reader(_absolute(path), options)


def _absolute(path: AnyPath) -> str:
    text = os.fspath(path)
    return text if text.startswith(os.sep) or files.is_url(text) else str(Path(text).absolute())


def _new_reader(path: str, options: ReadOptions, *, whole: bool) -> Reader:
    source = open_source(path, options, whole=whole)
    try:
        own = options_for(source, options)
        if own is not options:  # Those that were withheld may have hidden the product's metadata.
            source.close()
            source = open_source(path, own, whole=whole)
        return Reader(source, own)
    except BaseException:
        source.close()
        raise


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    reader: Reader | None = None
    own: list[_Stamp] = field(default_factory=list)
    others: list[_Stamp] = field(default_factory=list)
    remote: list[str] = field(default_factory=list)
    checked: float = 0.0

    def current(self, path: str, options: ReadOptions) -> Reader:
        own = [_stamp(file) for file in (path, *sidecars(path))]
        if files.is_url(path):
            files.check_access(path)
        with self.lock:
            if self.reader is None or own != self.own or self._others_changed(self.reader):
                self.reader = None
                self.reader = _new_reader(path, options, whole=False)
                self.own, self.others = own, [_stamp(file) for file in self.reader.header.files]
                self.remote = [f for f in self.reader.header.files if "://" in f or "/vsi" in f]
            # A reader that was opened while the network was allowed must not keep it open.
            for file in self.remote if files.is_url(path) or not files.is_trusted(path) else ():
                files.check_access(file)
            return self.reader

    def _others_changed(self, reader: Reader) -> bool:
        others, now = reader.header.files, time.monotonic()
        if len(others) > _FEW_FILES and now - self.checked < _RECHECK_SECONDS:
            return False
        self.checked = now
        return [_stamp(file) for file in others] != self.others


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
        status = Path(files.local_file(path) or path).stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


_cache = _Cache()
cached_reader = _cache.reader
os.register_at_fork(after_in_child=_cache.after_fork)
