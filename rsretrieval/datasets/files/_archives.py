"""Zip and tar archives, read in place. Members that are unsafe are refused from their headers."""

import bisect
import errno
import logging
import posixpath
import re
import stat
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import IO, Any, NamedTuple

from rsretrieval._errors import InputError
from rsretrieval._text import format_size
from rsretrieval.datasets.files import _streams
from rsretrieval.datasets.files._streams import Bytes, Inflated, Part, as_file, damaged

# Anything may inflate to the first size, and beyond it to so many times what it takes on disk.
FREE_INFLATION_BYTES = 64_000_000
MOST_INFLATION = 200

_ZIP_DECODERS = {8: _streams.deflate_decoder, 12: _streams.bzip2_decoder}
_TAR_DECODERS = {
    b"\x1f\x8b": _streams.gzip_decoder,
    b"BZh": _streams.bzip2_decoder,
    b"\xfd7zXZ": _streams.xz_decoder,
}
_ZIP_ENCRYPTED, _ZIP_UTF8 = 0x1, 0x800
_ZIP_HEADER = struct.Struct("<4s22xHH")
_TAR_BLOCK = 512
_LONGEST_TAR_HEADER = 2**20
_SLOW_TAR_BYTES = 100_000_000
_MOST_LINKS = 8
_ABSOLUTE = re.compile(r"/|[a-zA-Z]:/")
_UNPACK = "If you trust it, unpack it first."

logger = logging.getLogger(__name__)


class Member(NamedTuple):
    offset: int  # of a zip member's header, of a tar member's data, or a Parquet row
    size: int
    packed_size: int = 0
    method: int = 0
    crc: int | None = None


def inflation_limit(stored_bytes: int) -> int:
    return max(FREE_INFLATION_BYTES, MOST_INFLATION * stored_bytes)


def inflates(limit: int) -> str:
    return (
        f"it inflates past the limit of {format_size(limit)} ({MOST_INFLATION} times its stored "
        f"size, or {format_size(FREE_INFLATION_BYTES)} if that is more). {_UNPACK}"
    )


class Archive(ABC):
    """The members of a file that holds others, by their paths inside it."""

    gdal_system: str | None = None  # GDAL's own reader for this kind

    def __init__(self, path: str, content: Bytes, limit: int, version: int) -> None:
        self.path = path
        self.content = content
        self.limit = limit  # on any member's size, at any depth of nesting
        self.version = version  # changes whenever the archive does
        self.members: dict[str, Member] = {}
        self.refused: dict[str, str] = {}  # the reason, by name
        self.renamed: set[str] = set()  # members that GDAL would know by another name
        self._links: dict[str, str] = {}
        self._read_index()
        self._follow_links()

    @abstractmethod
    def _read_index(self) -> None: ...

    @abstractmethod
    def bytes_of(self, member: Member) -> Bytes: ...

    @cached_property
    def names(self) -> list[str]:
        return sorted(self.members)

    def starting_with(self, prefix: str) -> list[str]:
        start = bisect.bisect_left(self.names, prefix)
        return self.names[start : bisect.bisect_left(self.names, prefix + "\U0010ffff", start)]

    def member(self, name: str) -> Member:
        if name in self.members:
            return self.members[name]
        if name in self.refused:
            raise InputError(f"{self.path}/{name} is refused: {self.refused[name]}")
        raise FileNotFoundError(errno.ENOENT, "No such file in the archive", f"{self.path}/{name}")

    def read(self, member: Member) -> bytes:
        """A whole member, checked against its checksum if it has one."""
        content = self.bytes_of(member)
        data = content.read(0, content.size)
        if len(data) < member.size or member.crc not in (None, zlib.crc32(data)):
            raise damaged("a member does not match its checksum")
        return data

    def _add(self, written: str, member: Member | str, refusal: str | None = None) -> None:
        """Record a member, or a link to one, under the name that unpacking would give it."""
        name = written.replace("\\", "/")
        if _ABSOLUTE.match(name) or (".." in name and ".." in name.split("/")):
            self.refused[written] = "its name climbs out of the archive."
            return
        if "\0" in name:  # A tar's long names are not cut off there, as all others are.
            self.refused[written.replace("\0", "?")] = "its name is damaged."
            return
        name = posixpath.normpath(name)
        if name in self.members or name != written.removeprefix("./"):
            self.renamed.add(name)
        self.members.pop(name, None)
        if refusal:
            self.refused[name] = refusal
        elif isinstance(member, str):
            self._links[name] = posixpath.normpath(member)
        elif name != ".":
            self.members[name] = member

    def _follow_links(self) -> None:
        for name, target in self._links.items():
            for _ in range(_MOST_LINKS):
                target = self._links.get(target, target)
            if target in self.members:
                self.members[name] = self.members[target]
                self.renamed.add(name)
            elif target.startswith(("/", "../")) or target == "..":
                self.refused[name] = "it is a link that climbs out of the archive."
            else:
                self.refused[name] = "it is a link to no file of the archive."
        self._links.clear()


class ZipArchive(Archive):
    gdal_system = "vsizip"

    def _read_index(self) -> None:
        import zipfile

        try:
            with zipfile.ZipFile(as_file(self.content)) as archive:
                entries = archive.infolist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError, struct.error) as error:
            raise damaged(error) from error
        # Members that share their bytes multiply a small archive without any one being large.
        if sum(entry.compress_size for entry in entries) > self.content.size:
            raise damaged("its members overlap, or are cut off")
        # Taken from the end, so that a million entries are freed as they are converted.
        entries.reverse()
        while entries:
            entry = entries.pop()
            if not entry.filename.endswith(("/", "\\")):
                self._add_entry(entry)

    def _add_entry(self, entry: Any) -> None:
        name, method = entry.filename, entry.compress_type
        if not name.isascii() and not entry.flag_bits & _ZIP_UTF8:
            try:  # macOS and Info-ZIP write UTF-8 without saying so.
                name = name.encode("cp437").decode()
                self.renamed.add(name)
            except UnicodeError:
                pass
        member = Member(
            entry.header_offset, entry.file_size, entry.compress_size, method, entry.CRC
        )
        limit = min(self.limit, inflation_limit(member.packed_size))
        if entry.flag_bits & _ZIP_ENCRYPTED:
            self._add(name, member, "it is encrypted. Unpack it with its password.")
        elif method and method not in _ZIP_DECODERS:
            self._add(name, member, f"its compression method ({method}) is not read. Unpack it.")
        elif member.size > limit:
            self._add(name, member, inflates(limit))
        elif stat.S_ISLNK(entry.external_attr >> 16):
            target = self.bytes_of(member).read(0, 4096).decode(errors="replace")
            self._add(name, posixpath.join(posixpath.dirname(name), target))
        else:
            self._add(name, member)

    def bytes_of(self, member: Member) -> Bytes:
        inside = 0 <= member.offset < self.content.size
        header = self.content.read(member.offset, _ZIP_HEADER.size) if inside else b""
        if len(header) < _ZIP_HEADER.size or not header.startswith(b"PK\3\4"):
            raise damaged("a member's header is missing")
        start = member.offset + _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(header)[1:])
        if not member.method:
            return Part(self.content, start, min(member.size, member.packed_size))
        packed = Part(self.content, start, member.packed_size)
        return Inflated(packed, _ZIP_DECODERS[member.method], member.size)


class _TarHeaders:
    """What `tarfile` reads from. A header can claim any length, and would be read whole."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.seek, self.tell = file.seek, file.tell

    def read(self, count: int) -> bytes:
        if not 0 <= count <= _LONGEST_TAR_HEADER:
            raise damaged("a header is too long")
        return self._file.read(count)


class TarArchive(Archive):
    gdal_system: str | None = "vsitar"

    def _read_index(self) -> None:
        import tarfile

        self._data, limit = self.content, self.limit
        if decoder := _tar_decoder(self.content.read(0, 8)):
            self._unpack_with(decoder)
        headers: Any = _TarHeaders(as_file(self._data))
        try:
            archive = tarfile.TarFile(fileobj=headers, encoding="utf-8")
            while entry := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                # Before the next header is sought, which would inflate all that lies between.
                if decoder and archive.offset + _TAR_BLOCK > limit:
                    raise InputError(f"{self.path} is refused at {entry.name}: {inflates(limit)}")
                if entry.size < 0 or archive.offset > self._data.size:
                    raise damaged(f"{entry.name} is cut off")
                self._add_entry(entry)
        except InputError:
            raise
        except (tarfile.TarError, ValueError, LookupError, OverflowError, RecursionError) as error:
            raise damaged(error) from error
        # `tarfile` takes a damaged or missing header for the end, and would hide what follows.
        if self._data.read(archive.offset, _TAR_BLOCK) != bytes(_TAR_BLOCK):
            raise damaged("its end is missing")
        if decoder:  # Reading on to the end makes the decoder compare its checksum.
            self._data.read(archive.offset, _LONGEST_TAR_HEADER)

    def _unpack_with(self, decoder: Callable[[], Any]) -> None:
        self._data = Inflated(self.content, decoder, self.limit, repeats=True)
        if decoder is not _streams.gzip_decoder or not self.path.lower().endswith(
            (".tar.gz", ".tgz")
        ):
            self.gdal_system = None
        if decoder is not _streams.gzip_decoder and self.content.size > _SLOW_TAR_BYTES:
            logger.warning(
                "%s can only be read from its start, which is slow. Unpack it to save time.",
                self.path,
            )

    def _add_entry(self, entry: Any) -> None:
        member = Member(entry.offset_data, entry.size)
        if entry.issparse():
            self._add(entry.name, member, f"it is a sparse file, which may be huge. {_UNPACK}")
        elif entry.issym():
            self._add(entry.name, posixpath.join(posixpath.dirname(entry.name), entry.linkname))
        elif entry.islnk():
            self._add(entry.name, entry.linkname)
        elif entry.isreg():
            self._add(entry.name, member)

    def bytes_of(self, member: Member) -> Bytes:
        return Part(self._data, member.offset, member.size)


def _tar_decoder(start: bytes) -> Callable[[], Any] | None:
    return next((make for mark, make in _TAR_DECODERS.items() if start.startswith(mark)), None)


def archive_kind(path: str, content: Bytes) -> type[Archive] | None:
    """The reader for a file, by its first bytes."""
    start = content.read(0, _TAR_BLOCK)
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return ZipArchive
    if start[257:262] == b"ustar" or _tar_decoder(start) or path.lower().endswith(".tar"):
        return TarArchive
    if start.startswith(b"PAR1"):
        from rsretrieval.datasets.files._image_columns import ParquetImages

        return ParquetImages
    return None
