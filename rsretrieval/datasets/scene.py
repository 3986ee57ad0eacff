"""A scene: one image, or one window of it, that gets one embedding.

Other packages may import this module. A scene's path may stand for several files, as a product's
does, so ask `scene_exists` and `scene_stamp` about it and not the file system.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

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
    """An image or a tile, and what is known of it without reading its pixels."""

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


def scene_exists(path: str) -> bool:
    """Whether there is an image, or a set of band files, at a scene's path."""
    from rsretrieval.datasets import _band_files

    return _band_files.scene_exists(path)


def scene_stamp(path: str) -> tuple[int, int]:
    """Two numbers that change when any file of a scene does."""
    from rsretrieval.datasets import _band_files

    return _band_files.file_stamp(path)
