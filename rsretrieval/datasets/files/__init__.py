"""One way to list, stamp and open a file, wherever it lies. Other packages may import this.

A path is one string. An archive counts as a folder, so that paths join and move as usual:

    /data/forest/a.tif                    a file on disk
    /data/EuroSAT.zip/Forest/a.jpg        a member of a zip or tar archive, at any depth of nesting
    /data/train.parquet/000017_a.jpg      the image in row 17 of a Parquet file
    https://host/a.tif                    a remote file, without the query that may sign it

What cannot be read raises `OSError`. What is refused raises `InputError`: an unsafe member, or
a URL that the user has neither named as a source nor allowed with `network_allowed`.
"""

import errno
import io
import itertools
import os
import re
import stat
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from rsretrieval._errors import InputError
from rsretrieval._text import format_size
from rsretrieval.datasets.files import _http
from rsretrieval.datasets.files._archives import Archive, archive_kind, inflation_limit
from rsretrieval.datasets.files._http import (
    NetworkError,
    address_of,
    check_access,
    grant,
    grants,
    is_distrusted,
    is_granted,
    is_trusted,
    is_url,
    network_allowed,
    public_name,
    redact,
    request_settings,
    restore_grants,
)
from rsretrieval.datasets.files._streams import Bytes, DiskFile, Joined, Part, as_file

__all__ = [
    "ARCHIVE_SUFFIX",
    "GdalFile",
    "NetworkError",
    "address_of",
    "check_access",
    "file_stamp",
    "for_gdal",
    "grant",
    "grants",
    "is_distrusted",
    "is_file",
    "is_folder",
    "is_granted",
    "is_plain",
    "is_trusted",
    "is_url",
    "join",
    "join_all",
    "list_folder",
    "local_file",
    "locate",
    "network_allowed",
    "open_archive",
    "open_file",
    "public_name",
    "read_bytes",
    "redact",
    "request_settings",
    "restore_grants",
]

ARCHIVE_SUFFIX = re.compile(
    r"\.(?:zip(?:\.001)?|tar(?:\.(?:gz|bz2?|xz))?|tgz|tbz2?|txz|parquet)(?=/|$)", re.IGNORECASE
)
_NO_ARCHIVE = "it is not a zip or tar archive, or its start is damaged; copy it again"
_DEEPEST_NESTING = 3
_KEPT_ARCHIVES, _KEPT_MEMBERS = 256, 2_000_000
_SMALL_BYTES = 4 * 2**20  # a member up to this size is read whole, and its checksum compared
_MOST_IN_MEMORY = 2**30
_SIDECAR = re.compile(r"\.(?:\w\ww|\w{3,4}w|wld|prj|aux\.xml|aux|msk|ovr|rpb|tab)$", re.IGNORECASE)
# The drivers of these go by content alone. Others want their file's name, or its neighbours.
_NEEDS_NO_NAME = (".tif", ".tiff", ".jp2", ".j2k", ".jpg", ".jpeg", ".png")
_NO_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
_READ_ONLY = {"CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}


def join(root: str | Path, path: str) -> str:
    """Where a path is that may be relative to a root, absolute, or a URL."""
    if is_url(path):
        return path
    return os.path.normpath(path if path.startswith("/") else f"{str(root).rstrip('/')}/{path}")


def join_all(root: str | Path, paths: list[str]) -> list[str]:
    """`join` for each path, many times as fast where all are plain and relative."""
    levels = f"/{'/'.join(paths)}/"
    if any(odd in levels for odd in ("//", "/./", "/../")):
        return [join(root, path) for path in paths]
    prefix = join(root, "_")[:-1]
    return [prefix + path for path in paths]


def is_plain(path: str) -> bool:
    """Whether a path is a regular file on disk."""
    status = _status(path)
    return status is not None and stat.S_ISREG(status.st_mode)


def is_file(path: str) -> bool:
    try:
        file_stamp(path)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False
    return True


def is_folder(path: str) -> bool:
    """Whether a path is a folder on disk, an archive, or a folder in an archive."""
    if is_url(path):
        return False
    status = _status(path)
    if status is not None and stat.S_ISDIR(status.st_mode):
        return True
    try:
        archive, inside = locate(f"{path}/")
    except (OSError, InputError):
        return False
    return not inside or bool(archive.starting_with(inside))


def local_file(path: str) -> str | None:
    """The file on disk that holds a path: itself, or its outermost archive."""
    while not is_url(path) and path not in ("", "/"):
        if status := _status(path):
            return path if stat.S_ISREG(status.st_mode) else None
        path = path.rpartition("/")[0]
    return None


def list_folder(path: str) -> tuple[list[str], list[str]]:
    """The names of the files in a folder and of the folders in it, each sorted."""
    if is_url(path):
        return [], []
    try:
        with os.scandir(path) as entries:
            kinds = sorted((entry.name, entry.is_dir()) for entry in entries)
        return [name for name, deeper in kinds if not deeper], [n for n, deeper in kinds if deeper]
    except NotADirectoryError:
        archive, inside = locate(f"{path.rstrip('/')}/")
    names = [name[len(inside) :] for name in archive.starting_with(inside)]
    if inside and not names:
        raise FileNotFoundError(errno.ENOENT, "No such folder in the archive", path)
    folders = {name.partition("/")[0] for name in names if "/" in name}
    return [name for name in names if "/" not in name], sorted(folders)


def file_stamp(path: str) -> tuple[int, int]:
    """A file's size, and a number that changes when it does: on disk, its time in ns."""
    if is_url(path):
        remote = _http.remote_file(path)
        return remote.size, zlib.crc32(remote.version.encode())
    try:
        status = os.stat(path)  # noqa: PTH116 (runs once a file, and Path doubles its cost)
    except NotADirectoryError:
        archive, name = locate(path)
        member = archive.member(name)
        return member.size, archive.version if member.crc is None else member.crc
    except ValueError:  # a null character
        raise FileNotFoundError(errno.ENOENT, "No such file", path) from None
    if not stat.S_ISREG(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, "Not a regular file", path)
    return status.st_size, status.st_mtime_ns


def open_file(path: str) -> IO[bytes]:
    """A seekable binary file."""
    if is_url(path):
        return as_file(_http.remote_file(path))
    try:
        return open(path, "rb")  # noqa: PTH123 (Path is slow for tiny files)
    except NotADirectoryError:
        archive, name = locate(path)
    member = archive.member(name)
    if member.size <= _SMALL_BYTES:
        return io.BytesIO(archive.read(member))
    return as_file(archive.bytes_of(member))


def read_bytes(path: str, limit: int = 64 * 2**20) -> bytes:
    """The whole of a small file, such as a product's metadata."""
    if is_url(path):
        return _http.fetch(path, limit)[0]
    with open_file(path) as file:
        if file.seek(0, os.SEEK_END) > limit:
            raise InputError(f"{path} is longer than the limit of {format_size(limit)}.")
        file.seek(0)
        return file.read()


@dataclass
class GdalFile:
    """A file as GDAL can open it. Keep this for as long as the dataset.

    Attributes:
        name: For `rasterio.open`. It may hold a secret, so it is never shown.
        settings: For `rasterio.Env`, when the file is opened and at each read.
    """

    name: str = field(repr=False)
    settings: dict[str, Any] = field(default_factory=dict)
    _copies: list[Any] = field(default_factory=list)

    def close(self) -> None:
        for copy in self._copies:
            copy.close()


def for_gdal(path: str) -> GdalFile:
    if is_url(path):
        return GdalFile(_http.gdal_name(path), _http.gdal_settings())
    if _status(path):
        return GdalFile(path)
    archive, name = locate(path)
    # GDAL searches an archive's whole index for each name, so it is given one only when needed.
    if name in archive.members and not name.lower().endswith(".vrt"):
        content = archive.bytes_of(archive.members[name])
        beside = archive.starting_with(f"{name.rpartition('.')[0] or name}.")
        sidecars = [
            other for other in beside if _SIDECAR.search(other) and "/" not in other[len(name) :]
        ]
        span = _span_on_disk(content)
        if span and not sidecars and name.lower().endswith(_NEEDS_NO_NAME):
            return GdalFile(f"/vsisubfile/{span[1]}_{content.size},{span[0]}", _NO_SIDECARS)
        if content.size <= _SMALL_BYTES or not (native := _gdal_name(path)):
            return _in_memory(archive, [name, *sidecars])
        if not sidecars and name.lower().endswith((".jp2", ".j2k")):
            return GdalFile(_with_page_cache(native, content.size), _NO_SIDECARS | _READ_ONLY)
    elif not archive.starting_with(f"{name}/"):  # which would make it a Zarr store
        archive.member(name)
    if native := _gdal_name(path):
        return GdalFile(native, _READ_ONLY)
    raise InputError(f"{path} cannot be read inside this kind of archive. Unpack it first.")


def open_archive(path: str) -> Archive:
    """The index of a zip, tar or Parquet file, which may itself lie in an archive."""
    archive, inside = locate(f"{path}/")
    if inside:
        archive.member(inside[:-1])
        raise NotADirectoryError(errno.ENOTDIR, _NO_ARCHIVE, path)
    return archive


def _status(path: str) -> os.stat_result | None:
    try:
        return None if is_url(path) else os.stat(path)  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def _span_on_disk(content: Bytes) -> tuple[str, int] | None:
    """The file and offset at which a member lies as it is, if it is not compressed."""
    offset = 0
    while isinstance(content, Part):
        offset += content.start
        content = content.whole
    return (content.path, offset) if isinstance(content, DiskFile) else None


def _gdal_name(path: str) -> str | None:
    """A member's name in GDAL's /vsizip/ and /vsitar/, if they can read it."""
    if is_plain(path):
        return None if re.search(r"[{}]|\.001$", path) else path
    archive, name = locate(path)
    outer = _gdal_name(archive.path)
    if outer is None or archive.gdal_system is None or name in archive.renamed:
        return None
    return f"/{archive.gdal_system}/{{{outer}}}/{name}"


def _with_page_cache(name: str, size: int) -> str:
    """For each tile, OpenJPEG visits the headers of all before it, which inflates half the file."""
    from urllib.parse import quote

    import rasterio.env

    if not rasterio.env.GDALVersion.runtime().at_least("3.8"):
        return name
    kilobytes = min(600 + size // 64_000, 3000)  # the headers, and a tile or two that pass through
    return f"/vsicached?chunk_size=4KB&cache_size={kilobytes}KB&file={quote(name, safe='')}"


def _in_memory(archive: Archive, names: list[str]) -> GdalFile:
    """A copy of the first member, with the others beside it."""
    import uuid

    import rasterio

    if sum(archive.members[name].size for name in names) > _MOST_IN_MEMORY:
        raise InputError(
            f"{archive.path}/{names[0]} is too large to read inside this kind of archive. "
            "Unpack it first."
        )
    folder = uuid.uuid4().hex
    copies = [
        rasterio.MemoryFile(archive.read(archive.members[name]), folder, name.rpartition("/")[2])
        for name in names
    ]
    return GdalFile(copies[0].name, {}, copies)


def locate(path: str) -> tuple[Archive, str]:
    """The innermost archive on a path, and the rest of the path."""
    outermost = local_file(path)
    if outermost is None or outermost == path:
        raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
    archive, inside = _archives.on_disk(outermost), path[len(outermost) + 1 :]
    for depth in itertools.count(1):
        ends = (match.end() for match in ARCHIVE_SUFFIX.finditer(inside))
        end = next((e for e in ends if e < len(inside) and inside[:e] in archive.members), None)
        if end is None:
            break
        if depth == _DEEPEST_NESTING:
            raise InputError(f"{path} lies in more than {depth} archives. Unpack the outer ones.")
        archive, inside = _archives.nested(archive, inside[:end]), inside[end + 1 :]
    return archive, inside


class _Archives:
    """The indexes that were used last. One is read again when its file changes."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[str, int], Archive] = OrderedDict()
        self.new_lock()

    def new_lock(self) -> None:
        self._lock = threading.Lock()

    def on_disk(self, path: str) -> Archive:
        volumes = [path]
        while path.endswith(".001") and is_plain(more := f"{path[:-3]}{len(volumes) + 1:03}"):
            volumes.append(more)
        stamps = list(map(file_stamp, volumes))
        parts = [DiskFile(name, size) for name, (size, _) in zip(volumes, stamps, strict=True)]
        content: Bytes = parts[0] if len(parts) == 1 else Joined(parts)
        version = sum(map(sum, stamps)) % 2**63
        return self._get(path, version, lambda: content, inflation_limit(content.size))

    def nested(self, outer: Archive, name: str) -> Archive:
        path, member = f"{outer.path}/{name}", outer.members[name]
        return self._get(path, outer.version, lambda: outer.bytes_of(member), outer.limit)

    def _get(
        self, path: str, version: int, get_content: Callable[[], Bytes], limit: int
    ) -> Archive:
        with self._lock:
            if (path, version) not in self._kept:
                content = get_content()
                if (kind := archive_kind(path, content)) is None:
                    raise NotADirectoryError(errno.ENOTDIR, _NO_ARCHIVE, path)
                self._kept[path, version] = kind(path, content, limit, version)
                while len(self._kept) > 1 and self._is_full():
                    self._kept.popitem(last=False)
            self._kept.move_to_end((path, version))
            return self._kept[path, version]

    def _is_full(self) -> bool:
        members = sum(len(archive.members) for archive in self._kept.values())
        return len(self._kept) > _KEPT_ARCHIVES or members > _KEPT_MEMBERS


_archives = _Archives()
os.register_at_fork(after_in_child=_archives.new_lock)
