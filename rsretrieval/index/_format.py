"""The bytes of the .rsr container: its header and its table. docs/format.md describes them."""

import json
import struct
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

Json = dict[str, Any]

MAGIC = b"\x89RSR\r\n\x1a\n"
VERSION = 1
HEADER_SIZE = 64
PAGE = 4096
_LINE = 64
_PAGED_FROM = 1 << 16  # smaller sections are not worth a page of padding

_HEADER = struct.Struct("<8sIIQQII20x")
_CRC = struct.Struct("<I")
_ENTRY = struct.Struct("<QQIH")


class Header(NamedTuple):
    version: int
    sections: int
    table_offset: int
    table_size: int
    table_crc: int
    body_crc: int  # of every byte between the header and the table

    @property
    def end(self) -> int:
        return self.table_offset + self.table_size


class Section(NamedTuple):
    offset: int
    size: int
    crc: int


def pack_header(header: Header) -> bytes:
    fields = _HEADER.pack(MAGIC, *header)
    return fields + _CRC.pack(zlib.crc32(fields))


def unpack_header(data: bytes) -> tuple[Header, bool]:
    """The header, and whether it matches its checksum."""
    _, *fields = _HEADER.unpack_from(data)
    (crc,) = _CRC.unpack_from(data, _HEADER.size)
    return Header(*fields), crc == zlib.crc32(data[: _HEADER.size])


def pack_table(sections: Mapping[str, Section], meta: Json) -> bytes:
    entries = (
        _ENTRY.pack(*section, len(name.encode())) + name.encode()
        for name, section in sections.items()
    )
    return b"".join(entries) + pack_json(meta)


def unpack_table(data: bytes, count: int) -> tuple[dict[str, Section], Json]:
    """Raises ValueError if the table is malformed."""
    sections, at = {}, 0
    try:
        for _ in range(count):
            *fields, length = _ENTRY.unpack_from(data, at)
            at += _ENTRY.size + length
            sections[data[at - length : at].decode()] = Section(*fields)
        meta = json.loads(data[at:].decode())
    except (struct.error, RecursionError) as error:
        raise ValueError(error) from error
    if not isinstance(meta, dict) or len(sections) != count:
        raise ValueError("a repeated section, or metadata that is no object")
    return sections, meta


def pack_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def alignment(size: int) -> int:
    return PAGE if size >= _PAGED_FROM else _LINE


def section_cost(name: str, size: int) -> int:
    """The most that a section of `size` bytes adds to a file, with its padding and table entry."""
    return size + alignment(size) + _ENTRY.size + len(name.encode())
