"""Finds the images under a folder without opening any."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from rsretrieval.datasets._band_files import band_files, holds_bands, is_safe, merge_band_files
from rsretrieval.datasets.pixels import IMAGE_SUFFIXES
from rsretrieval.datasets.scene import Skipped

_SUFFIXES = tuple(IMAGE_SUFFIXES)
_SYSTEM_FOLDERS = frozenset(
    {"__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"}
)


@dataclass
class Found:
    """Images by their sorted paths below the root. The path "" is the root itself."""

    files: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)


def find_images(root: Path) -> Found:
    """List a resolved folder. A scene delivered as one file a band counts as one image."""
    walk = _Walk(root)
    pending = [(root, "")]
    while pending:
        pending += reversed(walk.visit(*pending.pop()))
    walk.found.files.sort()
    walk.found.skipped.sort()
    return walk.found


def is_text(name: str) -> bool:
    """Whether a name from the file system was valid UTF-8."""
    return name.isascii() or not any("\ud800" <= letter <= "\udfff" for letter in name)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in _SYSTEM_FOLDERS


class _Walk:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.found = Found()
        self._linked: set[Path] = set()

    def visit(self, folder: Path, prefix: str) -> list[tuple[Path, str]]:
        """Record a folder's images, and return its subfolders."""
        if is_safe(folder.name) and band_files(str(folder)):
            self.found.files.append(prefix[:-1])
            return []
        files, folders = self._scan(folder)
        resolutions = list(filter(holds_bands, folders))
        inner = [f"{name}/{file}" for name in resolutions for file in self._scan(folder / name)[0]]
        if merge_band_files(inner) != inner:
            files += inner
            folders = [name for name in folders if name not in resolutions]
        self.found.files += (
            prefix + name if name else prefix[:-1] for name in merge_band_files(files)
        )
        return [(folder / name, f"{prefix}{name}/") for name in folders]

    def _scan(self, folder: Path) -> tuple[list[str], list[str]]:
        files: list[str] = []
        folders: list[str] = []
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    if not _is_hidden(entry.name):
                        self._sort_entry(entry, files, folders)
        except OSError as error:
            self._skip(str(folder), f"the folder cannot be listed: {error.strerror}")
            return [], []
        # Links are judged in sorted order, so that the same one of two always wins.
        return files, [name for name in sorted(folders) if self._is_new(folder / name)]

    def _sort_entry(self, entry: os.DirEntry[str], files: list[str], folders: list[str]) -> None:
        is_image = entry.name.lower().endswith(_SUFFIXES)
        try:
            is_folder, is_file = entry.is_dir(), entry.is_file()
        except OSError:  # A link that leads to itself.
            is_folder = is_file = False
        if not is_folder and not is_image:
            return
        if not is_text(entry.name):
            self._skip(entry.path, "its name is not valid UTF-8; rename it, with convmv for one")
        elif is_folder:
            folders.append(entry.name)
        elif is_file:
            files.append(entry.name)
        else:
            self._skip(entry.path, "it is a broken link, or not a regular file")

    def _is_new(self, folder: Path) -> bool:
        """Follow a link only to images that are not listed under another name."""
        if not folder.is_symlink():
            return not self._linked or folder.resolve() not in self._linked
        target = folder.resolve()
        if self.root.is_relative_to(target):
            return False
        for listed in (target, *target.parents):
            if listed == self.root or listed in self._linked:
                return False
            if _is_hidden(listed.name):
                break
        self._linked.add(target)
        return True

    def _skip(self, path: str, reason: str) -> None:
        readable = os.fsencode(path).decode("utf-8", "backslashreplace")
        self.found.skipped.append(Skipped(readable, reason))
