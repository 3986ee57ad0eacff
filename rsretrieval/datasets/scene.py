"""A scene: one image, or one window of it, that gets one embedding.

Other packages may import this module. A scene's path may stand for several files, as a product's
does, so ask `scene_exists` and `scene_stamp` about it and not the file system.
"""

from __future__ import annotations

import errno
import hashlib
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from rsretrieval.datasets import _stac, files

if TYPE_CHECKING:
    from rsretrieval.datasets.geometry import Footprint


class Window(NamedTuple):
    """A rectangle of an image, in pixels from its top left corner."""

    column: int
    row: int
    width: int
    height: int


@dataclass(frozen=True, slots=True)
class Scene:
    """An image or a tile, and what is known of it without reading its pixels.

    Attributes:
        id: Its path below the source's root, with `@column,row,width,height` for a tile.
        path: Where it is read from. This may lead into an archive, or name a product or a URL.
        window: The part of the image that it covers, or None for all of it.
        label: Its class, if it has one.
        footprint: Where it lies, if the source says so without the image being opened.
        attributes: Further values, such as `date` and `split`, by which searches can filter.
    """

    id: str
    path: str
    window: Window | None = None
    label: str | None = None
    footprint: Footprint | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict, hash=False)


class Skipped(NamedTuple):
    """A file or folder that gave no scene, and why."""

    path: str
    reason: str

    def __str__(self) -> str:
        return self.reason if self.path in self.reason else f"{self.path}: {self.reason}"


def scene_id(relative_path: str, window: Window | None) -> str:
    """Name a scene: `forest/a.tif`, or `forest/a.tif@256,0,256,256` for a tile."""
    if window is None:
        return relative_path
    return f"{relative_path}@{window[0]},{window[1]},{window[2]},{window[3]}"


def tile_windows(width: int, height: int, tile: int, stride: int) -> list[Window]:
    """Windows in row-major order. An image that fits in one tile has none.

    The last column and row are moved back to end on the edge, so that no tile is a sliver.
    """
    if width <= tile and height <= tile:
        return []
    return [
        Window(column, row, min(tile, width), min(tile, height))
        for row in _starts(height, tile, stride)
        for column in _starts(width, tile, stride)
    ]


def _starts(length: int, tile: int, stride: int) -> list[int]:
    last = max(length - tile, 0)
    return [*range(0, last, stride), last]


def scene_exists(path: str) -> bool:
    """Whether there is a scene at a path. One on a server is taken to be there."""
    try:
        scene_stamp(path)
    except (OSError, ValueError):
        return False
    return True


def scene_stamp(path: str) -> tuple[int, int]:
    """Two numbers that change when any file of a scene does. No server is asked.

    Raises:
        FileNotFoundError: The scene is gone. Any other `OSError` or `InputError` means that it
            may be there, but cannot be reached.
    """
    if files.is_url(path):
        return 0, 0
    if _stac.is_item_path(path):
        # Not the document's own stamp: a search that is saved again has new signatures only.
        assets = _stac.read_item(path).assets
        size, changed = _summed(file for asset in assets for file in _local_files(asset.path))
        stated = [(a.path if files.is_url(a.path) else a.key, a.bands) for a in assets]
        return size, changed ^ zlib.crc32(repr(stated).encode())
    try:
        return files.file_stamp(path)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return _summed(_parts(path))


def scene_fingerprint(path: str, full: bool = True) -> bytes | None:
    """A SHA-256 digest of all that a scene is read from, wherever and whenever it was written.

    None for what leads to files that cannot be read here: a VRT, and remote imagery.
    """
    from rsretrieval.datasets.pixels._decoders import sidecars

    if files.is_url(path):
        return None
    digest, paths = hashlib.sha256(), [path]
    if _stac.is_item_path(path):
        assets = _stac.read_item(path).assets
        digest.update(repr([(asset.key, asset.bands) for asset in assets]).encode())
        paths = [asset.path for asset in assets]
    if any(files.is_url(each) or each.lower().endswith(".vrt") for each in paths):
        return None
    for each in paths:
        is_one = files.is_file(each)
        for part in [each] if is_one else _parts(each):
            for name in (part, *sidecars(part)):
                with files.open_file(name) as file:
                    content = hashlib.sha256()
                    while piece := file.read(2**20):
                        content.update(piece)
                # A band's name says which band it is, and a sidecar's suffix what it holds.
                named = name.rpartition("/")[2] if not is_one else name.rpartition(".")[2]
                digest.update(os.fsencode(named) + content.digest())
    return digest.digest()


def _local_files(path: str) -> list[str]:
    return [] if files.is_url(path) else [path] if files.is_file(path) else _parts(path)


def _parts(path: str) -> list[str]:
    """The files of a scene that is not one file: a product, or a Zarr store."""
    from rsretrieval.datasets._products import scene_files

    is_store = path.lower().endswith(".zarr") and files.is_folder(path)
    if parts := (list(_all_files(path)) if is_store else scene_files(path)):
        return parts
    raise FileNotFoundError(errno.ENOENT, "No such image", path)


def _all_files(folder: str) -> Iterator[str]:
    names, folders = files.list_folder(folder)
    yield from (f"{folder}/{name}" for name in names)
    for name in folders:
        yield from _all_files(f"{folder}/{name}")


def _summed(paths: Iterable[str]) -> tuple[int, int]:
    """Summed, since a band may be replaced by a file that is older than the newest one."""
    stamps = list(map(files.file_stamp, paths))
    return sum(size for size, _ in stamps), sum(changed for _, changed in stamps) % 2**63
