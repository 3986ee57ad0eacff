"""Reads the segments of version 1, and stands in for the records of a bare index.

    chunks | padding to 8 | chunk offsets, u64 | first rows of the blocks, u64 | keys

Everything is in the blocks here, so a hit inflates a block of each column that it needs.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rsretrieval.catalog._records._blocks import ID, LABEL, PATH, SHAPE, VERTICES, WINDOW
from rsretrieval.catalog._records._chunks import BLOCK_ROWS, damaged, utf8
from rsretrieval.catalog._records._kinds import Column
from rsretrieval.catalog._records._outlines import Footprints
from rsretrieval.catalog._records._segments import (
    ChunkTable,
    Head,
    Positions,
    Recent,
    Segment,
    StoredBlock,
    Words,
)
from rsretrieval.catalog._records._spatial import Box, Boxes, Rows, overlapping

_NARROW_KEY_BLOCKS = 2048


class _BlockSegment(Segment):
    def head(self, row: int) -> Head:
        block = self.block(self.block_of(row), cached=True)
        at = [row - block.start]
        if (name := block.ids(at)[0]) is None:
            raise damaged(f"row {self.first + row} has no id")
        west, south, east, north = block.footprints().boxes[at[0]].tolist()
        box = (west, south, east, north) if west == west else None
        return name, block.texts(LABEL).take(at)[0], box

    def ids(self, block: StoredBlock, at: Positions) -> Words:
        """An id is stored only where it does not follow from the path and the window."""
        parts = zip(block.texts(ID).take(at), *self.images(block, at), strict=True)
        return [
            name if name is not None else path if window is None else f"{path}@{window}"
            for name, path, window in parts
        ]

    def images(self, block: StoredBlock, at: Positions) -> tuple[Words, Words]:
        return block.texts(PATH).take(at), block.texts(WINDOW).take(at)

    def footprints(self, block: StoredBlock) -> Footprints:
        return Footprints.unpack_version1(block.texts(SHAPE), block.chunk(VERTICES))

    def boxes(self, rows: Rows) -> Boxes:
        boxes, numbers = np.empty((len(rows), 4)), self.starts.searchsorted(rows, "right") - 1
        for number in set(numbers.tolist()):
            block, own = self.block(number), numbers == number
            boxes[own] = block.footprints().boxes[rows[own] - block.start]
        return boxes

    def within(self, box: Box) -> Iterator[Rows]:
        for block in self.blocks():
            yield block.start + np.flatnonzero(overlapping(block.footprints().boxes, box))

    def is_located(self) -> bool:
        return any(block.chunk(SHAPE) for block in self.blocks())

    def labels(self) -> set[str]:
        return {label for block in self.blocks() for label in block.texts(LABEL).distinct()}

    def rows_with(self, ids: Sequence[str]) -> Iterator[tuple[str, int]]:
        wanted = set(ids)
        for number in sorted(self.blocks_with(ids)):
            block = self.block(number, cached=True)
            for row, name in enumerate(block.ids(), block.start):
                if name in wanted:
                    yield name, row


class Version1Segment(_BlockSegment):
    def __init__(
        self,
        data: memoryview,
        counts: dict[str, Any],
        first: int,
        columns: Mapping[Column, int],
        cache: Recent,
    ) -> None:
        super().__init__(first, counts["rows"], columns, cache)
        blocks, narrow = counts["blocks"], counts["blocks"] <= _NARROW_KEY_BLOCKS
        key_size = 4 if narrow else 8
        self._block_bits: int = (blocks - 1).bit_length() if narrow else 32
        keys_at = len(data) - counts["keys"] * key_size
        starts_at = keys_at - 8 * (blocks + 1)
        offsets_at = starts_at - 8 * (blocks * counts["columns"] + 1)
        if not 0 <= offsets_at < starts_at < keys_at <= len(data):
            raise damaged("a segment has the wrong size")
        offsets = data[offsets_at:starts_at]
        self._chunks = ChunkTable(data[:offsets_at], offsets, blocks, counts["columns"])
        self.starts = np.frombuffer(data[starts_at:keys_at], "<i8")
        self._keys = np.frombuffer(data[keys_at:], f"<u{key_size}")
        rows = np.diff(self.starts)
        whole = (self.starts[0], self.starts[-1]) == (0, self.rows)
        if not (whole and ((rows > 0) & (rows <= BLOCK_ROWS)).all()):
            raise damaged("the blocks of a segment do not add up")

    def chunk(self, block: int, column: int) -> bytes:
        return self._chunks.chunk(block, column)

    def blocks_with(self, paths: Sequence[str]) -> Iterable[int]:
        """A key is the CRC-32 of an id or a path, above the number of the block that holds it."""
        keys, bits = self._keys, self._block_bits
        codes = np.array([zlib.crc32(utf8(path)) for path in paths], keys.dtype)
        low, block_mask = codes >> (32 + bits - 8 * keys.itemsize) << bits, (1 << bits) - 1
        first, last = keys.searchsorted(low), keys.searchsorted(low | block_mask, "right")
        spans = zip(first.tolist(), last.tolist(), strict=True)
        found = {key & block_mask for a, b in spans if a < b for key in keys[a:b].tolist()}
        if max(found, default=0) >= len(self.starts) - 1:
            raise damaged("a key names no block")
        return found


class Numbered(_BlockSegment):
    """Rows without records: each one's id is its row number."""

    def __init__(self, first: int, rows: int, columns: Mapping[Column, int], cache: Recent) -> None:
        super().__init__(first, rows, columns, cache)
        self.starts = np.append(np.arange(0, rows, BLOCK_ROWS), rows)

    def head(self, row: int) -> Head:
        return str(self.first + row), None, None

    def ids(self, block: StoredBlock, at: Positions) -> Words:
        return [str(block.first + position) for position in at]

    def chunk(self, block: int, column: int) -> bytes:
        return b""

    def rows_with(self, ids: Sequence[str]) -> Iterator[tuple[str, int]]:
        for name in ids:
            is_number = name.isdecimal() and len(name) < 20 and name == str(int(name))
            if is_number and 0 <= int(name) - self.first < self.rows:
                yield name, int(name) - self.first

    def blocks_with(self, paths: Sequence[str]) -> Iterable[int]:
        return ()
