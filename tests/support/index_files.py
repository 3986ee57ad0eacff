"""Rewrites .rsr files by hand, as damage or another writer would."""

import struct
import zlib

from rsretrieval.index import _container
from rsretrieval.index._container import IndexFile, SectionWriter


def take_apart(path):
    """A file's sections as bytearrays, and its metadata."""
    file = IndexFile(path)
    return {name: bytearray(file.array(name, "u1")) for name in file.sections}, file.meta


def put_together(path, sections, meta, start=0):
    """Write a file whose checksums are right, with the sections after a hole of `start` bytes.

    A section given as (size, data) is a hole of `size` bytes that ends with `data`. The checksums
    leave holes out, since reading them would take long.
    """
    path.unlink(missing_ok=True)
    with path.open("w+b") as file:
        out = SectionWriter(file, path)
        out.size = file.seek(out.size + start)
        for name, data in sections.items():
            size, data = data if isinstance(data, tuple) else (len(data), data)
            offset = out.size = file.seek(out.size + -out.size % 4096) if start else out.size
            out.size = file.seek(out.size + size - len(data))
            out.write(name, bytes(data))
            if size != len(data):
                out.sections[name] = _container.Section(offset, size, 0)
        header = out.finish(meta)
        file.seek(0)
        file.write(header)


def with_header(data, **fields):
    """The bytes of a file with other header fields, under right header and table checksums."""
    header = _container.Header(*struct.unpack_from("<IIQQII", data, 8))._replace(**fields)
    header = header._replace(table_crc=zlib.crc32(data[header.table_offset : header.end]))
    return _container.pack_header(header) + data[_container.HEADER_SIZE :]
