"""A segment: the records of one build, addition or compaction, as one section of the file.

    chunks | padding to 8 | chunk offsets, u64 | first rows of the blocks, u64 | keys

A key is the CRC-32 of an id or a path, above the number of the block that holds it. Keys are
sorted, so a name is found by a binary search and then by reading, nearly always, one block.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._records._blocks import CORE, ID, SHAPE, VERTICES, Block
from rsretrieval.catalog._records._chunks import BLOCK_ROWS, Numbers, damaged, pack_texts, utf8
from rsretrieval.catalog._records._kinds import Column
from rsretrieval.catalog._records._outlines import pack_vertices

_NARROW_KEY_BLOCKS = 2048  # up to here, 32 bits leave at most about two false blocks a name


def _hashes(names: Iterable[str]) -> NDArray[np.uint64]:
    return np.fromiter((zlib.crc32(utf8(name)) for name in names), np.uint64)


def _key_format(blocks: int) -> tuple[np.dtype[Any], int]:
    """The keys' type, and how many low bits hold the block's number."""
    if blocks <= _NARROW_KEY_BLOCKS:
        return np.dtype("<u4"), (blocks - 1).bit_length()
    return np.dtype("<u8"), 32


def _first_keys(hashes: NDArray[Any], blocks: int) -> NDArray[Any]:
    """The keys that these hashes would have in block 0."""
    dtype, block_bits = _key_format(blocks)
    dropped = 32 + block_bits - 8 * dtype.itemsize
    return np.asarray((hashes.astype(dtype) >> dtype.type(dropped)) << dtype.type(block_bits))


def write_segment(blocks: Iterable[Block], columns: list[Column], out: IO[bytes]) -> dict[str, int]:
    """Write the blocks and return the segment's counts. New columns are appended to `columns`."""
    sizes: list[list[int]] = []
    starts, hashes = [0], []
    for block in _filled(blocks):
        columns += [column for column in block.columns if column not in columns]
        sizes.append([out.write(_chunk(block, column)) for column in columns])
        starts.append(starts[-1] + block.rows)
        hashes.append(_hashes(block.names()).astype(np.uint32))
    table = np.zeros((len(sizes), len(columns)), np.int64)
    for row, written in zip(table, sizes, strict=True):
        row[: len(written)] = written
    keys = np.concatenate(
        [_first_keys(part, len(sizes)) | number for number, part in enumerate(hashes)]
    )
    keys.sort()
    out.write(bytes(-int(table.sum()) % 8))
    out.write(np.concatenate([[0], np.cumsum(table), starts]).astype("<u8").tobytes())
    out.write(keys.tobytes())
    return {"rows": starts[-1], "blocks": len(sizes), "columns": len(columns), "keys": len(keys)}


def _filled(blocks: Iterable[Block]) -> Iterator[Block]:
    """Join neighbours that fit in one block."""
    held = None
    for block in blocks:
        if held is None:
            held = block
        elif held.rows + block.rows <= BLOCK_ROWS:
            held = held.followed_by(block)
        else:
            yield held
            held = block
    if held is not None:
        yield held


def _chunk(block: Block, column: Column) -> bytes:
    if column == VERTICES:
        return pack_vertices(block.texts(SHAPE), block.vertices)
    values = block.columns.get(column, [])
    return values.pack() if isinstance(values, Numbers) else pack_texts(values)


class Segment:
    """Reads a mapped segment."""

    def __init__(self, data: NDArray[np.uint8], counts: dict[str, int]) -> None:
        self.blocks, self._columns = counts["blocks"], counts["columns"]
        key_type, self._block_bits = _key_format(self.blocks)
        keys_at = len(data) - counts["keys"] * key_type.itemsize
        starts_at = keys_at - 8 * (self.blocks + 1)
        offsets_at = starts_at - 8 * (self.blocks * self._columns + 1)
        if not 0 <= offsets_at < starts_at < keys_at <= len(data):
            raise damaged("a segment has the wrong size")
        self._data = data[:offsets_at]
        self._offsets = data[offsets_at:starts_at].view("<i8")
        self.starts = data[starts_at:keys_at].view("<i8")
        self._keys = data[keys_at:].view(key_type)
        rows = np.diff(self.starts)
        whole = (self.starts[0], self.starts[-1]) == (0, counts["rows"])
        if not (whole and ((rows > 0) & (rows <= BLOCK_ROWS)).all()):
            raise damaged("the blocks of a segment do not add up")

    def chunk(self, block: int, column: int) -> bytes:
        if column >= self._columns:  # a later addition brought this column
            return b""
        at = block * self._columns + column
        start, end = self._offsets[at : at + 2].tolist()
        if not 0 <= start <= end <= len(self._data):
            raise damaged("a chunk is out of place")
        return self._data[start:end].tobytes()

    def candidates(self, names: Sequence[str]) -> dict[int, set[str]]:
        """The blocks that may hold these ids or paths, and which of them."""
        low = _first_keys(_hashes(names), self.blocks)
        block_mask = (1 << self._block_bits) - 1
        first = np.searchsorted(self._keys, low)
        last = np.searchsorted(self._keys, low | low.dtype.type(block_mask), "right")
        found: dict[int, set[str]] = {}
        for which in np.flatnonzero(last > first).tolist():
            for key in self._keys[first[which] : last[which]].tolist():
                if key & block_mask >= self.blocks:
                    raise damaged("a key names no block")
                found.setdefault(key & block_mask, set()).add(names[which])
        return found


class Numbered:
    """Stands in for a segment where rows have no records: each one's id is its row number."""

    def __init__(self, first: int, rows: int) -> None:
        self._first, self._rows = first, rows
        self.starts = np.append(np.arange(0, rows, BLOCK_ROWS), rows)
        self.blocks = len(self.starts) - 1

    def chunk(self, block: int, column: int) -> bytes:
        rows = range(*(self._first + self.starts[block : block + 2]))
        return pack_texts(map(str, rows)) if column == CORE.index(ID) else b""

    def candidates(self, names: Sequence[str]) -> dict[int, set[str]]:
        found: dict[int, set[str]] = {}
        for name in names:
            if name.isdecimal() and len(name) < 20 and 0 <= int(name) - self._first < self._rows:
                found.setdefault((int(name) - self._first) // BLOCK_ROWS, set()).add(name)
        return found
