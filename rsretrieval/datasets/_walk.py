"""Finds the images in a folder or an archive without opening any, and counts what else is there."""

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import pyarrow as pa

from rsretrieval._errors import InputError
from rsretrieval.datasets import files
from rsretrieval.datasets._containers import ZARR_SUFFIXES
from rsretrieval.datasets._globs import Globs
from rsretrieval.datasets._manifest import Notation
from rsretrieval.datasets._shards import describe_parquet, describe_shard
from rsretrieval.datasets._stac import DOCUMENT_SUFFIXES
from rsretrieval.datasets.files._archives import TarArchive
from rsretrieval.datasets.files._image_columns import ParquetImages
from rsretrieval.datasets.pixels import IMAGE_SUFFIXES
from rsretrieval.datasets.scene import Skipped

IMAGE_ENDINGS = tuple(sorted({*IMAGE_SUFFIXES, *ZARR_SUFFIXES}))
_SYSTEM_FOLDERS = frozenset(
    {"__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"}
)
_HIDDEN_MEMBER = re.compile(rf"(?:^|/)(?:\.|(?:{'|'.join(map(re.escape, _SYSTEM_FOLDERS))})/)")
_IN_ZARR = re.compile(r"\.zarr(?=/)", re.IGNORECASE)
_SIDECAR = re.compile(r"[jptb][a-z2]w|(?:jpe?g|png|tiff?|jp2|bmp)w|wld|prj|aux|ovr|msk|rpb|cls")
_METADATA = re.compile(r"xml|xsd|xsl|gml|txt|csv|tsv|md|html?|ya?ml|jsonl|safe|met|imd|md5|\d{3}")
_NOT_TEXT = "its name is not valid UTF-8; rename it, with convmv for one"


@dataclass
class Found:
    """What lies below a root, by relative paths. The path "" is the root itself.

    Attributes:
        files: The images, sorted. Once products have been recognised, the scenes.
        documents: JSON files, which may be STAC items.
        labels: Labels, or None for no label, that go before the name of a scene's folder.
        details: Tables with a `path` and whatever else is known of some of the scenes.
        recognised: A phrase for each kind of product.
        passed_over: The number of files that are no scenes, by a singular noun for their kind.
    """

    files: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    documents: list[str] = field(default_factory=list)
    labels: dict[str, str | None] = field(default_factory=dict)
    details: list[pa.Table] = field(default_factory=list)
    recognised: list[str] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)


def find_images(root: Path, globs: Globs, notation: Notation) -> Found:
    """List a resolved folder, an archive or a folder in one, and the archives in it."""
    walk = _Walk(root, globs, notation)
    if root.is_dir():
        pending = [(root, "")]
        while pending:
            pending += reversed(walk.visit(*pending.pop()))
        walk.visit_archives()
    else:
        walk.found.files = walk.list_archive("")
    for names in walk.found.files, walk.found.skipped, walk.found.documents:
        names.sort()
    return walk.found


def is_text(name: str) -> bool:
    """Whether a name from the file system was valid UTF-8."""
    return name.isascii() or not any("\ud800" <= letter <= "\udfff" for letter in name)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in _SYSTEM_FOLDERS


def _is_archive(name: str) -> bool:
    return any(match.end() == len(name) for match in files.ARCHIVE_SUFFIX.finditer(name))


@lru_cache(maxsize=1024)
def _kind_of(suffix: str) -> str:
    if _SIDECAR.fullmatch(suffix):
        return "sidecar"
    if _METADATA.fullmatch(suffix):
        return "metadata file"
    return f".{suffix} file" if re.fullmatch(r"[a-z0-9]{1,8}", suffix) else "other file"


class _Walk:
    def __init__(self, root: Path, globs: Globs, notation: Notation) -> None:
        self.found = Found()
        self._root, self._globs, self._notation = root, globs, notation
        self._archives: list[str] = []
        self._linked: set[Path] = set()

    def visit(self, folder: Path, prefix: str) -> list[tuple[Path, str]]:
        """Record a folder's files, and return its subfolders."""
        images: list[str] = []
        folders: list[str] = []
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    if not _is_hidden(entry.name):
                        self._sort_entry(entry, prefix, images, folders)
        except OSError as error:
            self._skip(str(folder), f"the folder cannot be listed: {error.strerror}")
            return []
        self.found.files += images
        # Links are judged in sorted order, so that the same one of two always wins.
        new = [name for name in sorted(folders) if self._is_new(folder / name)]
        return [(folder / name, f"{prefix}{name}/") for name in new]

    def _sort_entry(
        self, entry: os.DirEntry[str], prefix: str, images: list[str], folders: list[str]
    ) -> None:
        name = entry.name
        is_image = name.lower().endswith(IMAGE_ENDINGS)
        try:
            is_file = entry.is_file()
            is_folder = not is_file and entry.is_dir()
        except OSError:  # A link that leads to itself.
            is_folder = is_file = False
        if not (is_image or is_folder or _is_archive(name)):
            if is_file:
                self._pass_over(prefix + name)
        elif not is_text(name):
            self._skip(entry.path, _NOT_TEXT)
        elif is_file:
            (images if is_image else self._archives).append(prefix + name)
        elif not is_folder:
            self._skip(entry.path, "it is a broken link, or not a regular file")
        elif name.lower().endswith(".zarr"):
            images.append(prefix + name)
        else:
            folders.append(name)

    def _is_new(self, folder: Path) -> bool:
        """Follow a link only to images that are not listed under another name."""
        if not folder.is_symlink():
            return not self._linked or folder.resolve() not in self._linked
        target = folder.resolve()
        if self._root.is_relative_to(target):
            return False
        for listed in (target, *target.parents):
            if listed == self._root or listed in self._linked:
                return False
            if _is_hidden(listed.name):
                break
        self._linked.add(target)
        return True

    def visit_archives(self) -> None:
        """Add the archives' images, but for those that have been unpacked beside them."""
        on_disk = set(self.found.files) if self._archives else set()
        for archive in sorted(self._archives):
            documents = len(self.found.documents)
            passed_over = self.found.passed_over.copy()
            images = self.list_archive(archive)
            if images and on_disk and self._is_unpacked(archive, images, on_disk):
                del self.found.documents[documents:]
                self.found.passed_over = passed_over + Counter(["already unpacked archive"])
            else:
                self.found.files += images

    def _is_unpacked(self, archive: str, images: list[str], on_disk: set[str]) -> bool:
        def is_copy(image: str, place: str) -> bool:
            copy = place + image[len(archive) + 1 :]
            return copy in on_disk and self._size(copy) == self._size(image)

        beside = archive[: archive.rfind("/") + 1]
        named = f"{files.ARCHIVE_SUFFIX.sub('', archive)}/"
        return any(all(is_copy(image, place) for image in images) for place in (beside, named))

    def _size(self, path: str) -> int | None:
        try:
            return files.file_stamp(files.join(self._root, path))[0]
        except OSError:  # a Zarr store
            return None

    def list_archive(self, name: str) -> list[str]:
        """The images in an archive, or in a folder of one, and in the archives inside it."""
        path = files.join(self._root, name)
        if name and self._globs.excludes(name):
            self.found.passed_over["excluded archive"] += 1
            return []
        try:
            return self._list_members(path, f"{name}/" if name else "")
        except InputError as error:
            self._skip(path, str(error))
        except OSError as error:
            self._skip(path, error.strerror or str(error))
        return []

    def _list_members(self, path: str, prefix: str) -> list[str]:
        archive, inside = files.locate(f"{path}/")
        names = archive.starting_with(inside)
        if isinstance(archive, ParquetImages):
            if names:
                self._add_details(describe_parquet(archive, names, self._notation), prefix, inside)
            else:
                self._pass_over(prefix[:-1])
            return [prefix + name[len(inside) :] for name in names]
        for name, reason in archive.refused.items():
            if name.startswith(inside):
                self._skip(f"{archive.path}/{name}", f"refused: {reason}")
        images, nested = self._sort_members(names, prefix, inside, archive.path)
        if isinstance(archive, TarArchive):
            self._add_details(describe_shard(archive.path, images, self._notation), prefix, inside)
        found = [prefix + name[len(inside) :] for name in images]
        return found + [image for name in nested for image in self.list_archive(name)]

    def _sort_members(
        self, names: list[str], prefix: str, inside: str, archive: str
    ) -> tuple[list[str], list[str]]:
        """The images, by their names in the archive, and the archives, by their paths."""
        images: dict[str, None] = {}
        nested = []
        for name in names:
            if store := _IN_ZARR.search(name):
                name = name[: store.end()]
            if _HIDDEN_MEMBER.search(name[len(inside) :]):
                continue
            is_image = name.lower().endswith(IMAGE_ENDINGS)
            if not is_image and not _is_archive(name):
                self._pass_over(prefix + name[len(inside) :])
            elif not is_text(name):
                self._skip(f"{archive}/{name}", _NOT_TEXT)
            elif is_image:
                images[name] = None
            else:
                nested.append(prefix + name[len(inside) :])
        return list(images), nested

    def _add_details(self, table: pa.Table | None, prefix: str, inside: str) -> None:
        if table is not None:
            paths = [prefix + name[len(inside) :] for name in table["path"].to_pylist()]
            self.found.details.append(table.set_column(0, "path", pa.array(paths, pa.string())))

    def _pass_over(self, path: str) -> None:
        name = path.rpartition("/")[2].lower()
        if name.endswith(DOCUMENT_SUFFIXES) and is_text(path):
            self.found.documents.append(path)
        else:
            self.found.passed_over[_kind_of(name.rpartition(".")[2] if "." in name else "")] += 1

    def _skip(self, path: str, reason: str) -> None:
        readable = [
            os.fsencode(text).decode("utf-8", "backslashreplace") for text in (path, reason)
        ]
        self.found.skipped.append(Skipped(*readable))
