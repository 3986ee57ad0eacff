"""Writes and reads the segments of version 2, in which a row's id, label and box are direct.

A header gives the segment's rows and the place of each part. docs/records.md describes them.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._records._blocks import (
    ID,
    LABEL,
    PATH,
    SHAPE,
    VERTICES,
    WINDOW,
    Block,
    Spill,
    Values,
    pieces,
    whole_blocks,
)
from rsretrieval.catalog._records._chunks import (
    BLOCK_ROWS,
    END,
    Numbers,
    Texts,
    damaged,
    decoding,
    inflate,
    summary_of,
    summary_type,
    text_of,
    utf8,
)
from rsretrieval.catalog._records._kinds import NUMBER_KINDS, Column
from rsretrieval.catalog._records._names import PAGE_ROWS, Names, NameWriter, Parts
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
from rsretrieval.catalog._records._spatial import Box, Boxes, BoxWriter, Rows, StoredBoxes

_PARTS = (
    *("pages", "page_starts", "chunks", "chunk_starts", "labels"),
    *("boxes", "box_sums", "order", "tree", "keys", "buckets"),
)
_HEADER = struct.Struct(f"<QQ{2 * len(_PARTS)}Q")  # first row, rows, each part's start and size
_HEADER_SUM = struct.Struct("<Q")
_IN_ID = ""  # stands for a path or a window that the id spells out
_MOST_LISTED_LABELS = 10_000


def write_segment(
    blocks: Iterable[Block],
    first: int,
    columns: list[Column],
    out: IO[bytes],
    spill: Callable[[], Spill],
) -> dict[str, Any]:
    """Write the blocks, and return the segment's entry. New columns are appended to `columns`."""
    names, boxes, chunks = NameWriter(spill), BoxWriter(spill), _ChunkWriter(columns, spill)
    rows, labels = 0, set[str | None]()
    for block in whole_blocks(blocks):
        footprints = Footprints.rounded(Texts.of(block.texts(SHAPE)), block.vertices)
        names.add(block.texts(ID), block.texts(LABEL), block.texts(PATH))
        boxes.add(footprints.boxes)
        chunks.add(block, footprints)
        if len(labels) <= _MOST_LISTED_LABELS:
            labels.update(block.texts(LABEL))
        rows += block.rows
    box_form, parts = boxes.finish()
    parts |= names.finish() | chunks.finish()
    if len(labels) <= _MOST_LISTED_LABELS:
        listed = b"".join(sorted(utf8(label) + END for label in labels if label is not None))
        parts["labels"] = [np.frombuffer(zlib.compress(listed), np.uint8)]
    _write_parts(parts, first, rows, out)
    return {"version": 2, "rows": rows, "columns": len(columns), "boxes": box_form}


def _write_parts(parts: Parts, first: int, rows: int, out: IO[bytes]) -> None:
    out.write(bytes(_HEADER.size + _HEADER_SUM.size))
    places = []
    for name in _PARTS:
        start = out.tell()
        for array in parts.get(name, ()):
            flat = array.reshape(-1)
            out.writelines(flat[span].tobytes() for span in pieces(len(flat), 1 << 18))
        places += [start, out.tell() - start]
        out.write(bytes(-out.tell() % 8))
    end, header = out.tell(), _HEADER.pack(first, rows, *places)
    out.seek(0)
    out.write(header + _HEADER_SUM.pack(zlib.crc32(header)))
    out.seek(end)


class _ChunkWriter:
    """The blocks' chunks, then one more chunk for each column with the blocks' summaries."""

    def __init__(self, columns: list[Column], spill: Callable[[], Spill]) -> None:
        self._columns, self._data = columns, spill()
        self._ends: list[NDArray[np.int64]] = []
        self._summaries: dict[Column, bytearray] = {}

    def add(self, block: Block, footprints: Footprints) -> None:
        self._columns += [column for column in block.columns if column not in self._columns]
        stored = block.columns | _without_what_ids_say(block)
        chunks = []
        for column in self._columns:
            given = stored.get(column, [])
            values = given if isinstance(given, Numbers) else Texts.of(given)
            chunks.append(footprints.pack() if column == VERTICES else values.pack())
            if chunks[-1] and (column == LABEL or column.kind != "core"):
                known = self._summaries.setdefault(column, bytearray())
                known += summary_of(values).rjust(16 * (len(self._ends) + 1) - len(known), b"\0")
        self._append(chunks)

    def finish(self) -> Parts:
        blocks = len(self._ends)
        known = [self._summaries.get(column) if blocks > 1 else None for column in self._columns]
        self._append([zlib.compress(s.ljust(16 * blocks, b"\0")) if s else b"" for s in known])
        starts = np.zeros(len(self._ends) * len(self._columns) + 1, "<u8")
        for row, ends in zip(starts[1:].reshape(len(self._ends), -1), self._ends, strict=True):
            row[: len(ends)], row[len(ends) :] = ends, ends[-1]
        return {"chunks": [self._data.array()], "chunk_starts": [starts]}

    def _append(self, chunks: list[bytes]) -> None:
        self._ends.append(len(self._data) + np.cumsum([len(chunk) for chunk in chunks]))
        self._data.append(b"".join(chunks))


def _without_what_ids_say(block: Block) -> dict[Column, Values]:
    paths: Words = []
    windows: Words = []
    for name, path, window in zip(*map(block.texts, (ID, PATH, WINDOW)), strict=True):
        if window is not None and name is not None and name.endswith(f"@{window}"):
            name, window = name[: -len(window) - 1], _IN_ID
        paths.append(None if not path else _IN_ID if path == name else path)
        windows.append(window)
    return {ID: [], PATH: paths, WINDOW: windows}


class Version2Segment(Segment):
    has_tree = True

    def __init__(
        self,
        data: memoryview,
        entry: dict[str, Any],
        first: int,
        columns: Mapping[Column, int],
        cache: Recent,
    ) -> None:
        super().__init__(first, entry["rows"], columns, cache)
        stored_first, rows, *places = _HEADER.unpack_from(data)
        if _HEADER_SUM.unpack_from(data, _HEADER.size)[0] != zlib.crc32(data[: _HEADER.size]):
            raise damaged("a segment's header does not match its checksum")
        if (stored_first, rows) != (first, self.rows):
            raise damaged("a segment describes other rows")
        spans = zip(_PARTS, places[::2], places[1::2], strict=True)
        parts = {name: data[start : start + size] for name, start, size in spans}
        self._names = Names(parts, rows)
        self._boxes = None if entry["boxes"] is None else StoredBoxes(parts, rows, entry["boxes"])
        self._labels = parts["labels"]
        self.starts = np.append(np.arange(0, rows, BLOCK_ROWS), rows)
        self._chunks = ChunkTable(
            parts["chunks"], parts["chunk_starts"], len(self.starts), entry["columns"]
        )

    def block_of(self, row: int) -> int:
        return row // BLOCK_ROWS

    def chunk(self, block: int, column: int) -> bytes:
        return self._chunks.chunk(block, column)

    def summaries(self, column: Column) -> NDArray[Any] | None:
        blocks = len(self.starts) - 1
        if not (chunk := self.chunk(blocks, self.columns[column])):
            return None
        dtype = summary_type(NUMBER_KINDS[column.kind][0]) if column.kind in NUMBER_KINDS else "<u8"
        with decoding:
            return np.frombuffer(inflate(chunk), dtype).reshape(blocks, 2)

    def head(self, row: int) -> Head:
        name, label = self._names.id_and_label(row)
        return name, label, None if self._boxes is None else self._boxes.one(row)

    def ids(self, block: StoredBlock, at: Positions) -> Words:
        start = block.start
        return self._names.ids([start + position for position in at])

    def images(self, block: StoredBlock, at: Positions) -> tuple[Words, Words]:
        paths, windows = block.texts(PATH).take(at), block.texts(WINDOW).take(at)
        if _IN_ID in paths or _IN_ID in windows:
            for number, name in enumerate(self.ids(block, at)):
                if windows[number] == _IN_ID:
                    name, _, windows[number] = (name or "").rpartition("@")
                if paths[number] == _IN_ID:
                    paths[number] = name
        return paths, windows

    def footprints(self, block: StoredBlock) -> Footprints:
        boxes = self.boxes(block.start + np.arange(block.rows))
        return Footprints.unpack(block.texts(SHAPE), block.chunk(VERTICES), boxes)

    def boxes(self, rows: Rows) -> Boxes:
        return np.full((len(rows), 4), np.nan) if self._boxes is None else self._boxes.take(rows)

    def within(self, box: Box) -> Iterator[Rows]:
        return iter(()) if self._boxes is None else self._boxes.within(box)

    def is_located(self) -> bool:
        return self._boxes is not None

    def labels(self) -> set[str]:
        if not self._labels:  # they are too many to list
            return {label for block in self.blocks() for label in block.texts(LABEL).distinct()}
        with decoding:
            return set(map(text_of, inflate(self._labels).split(END)[:-1]))

    def rows_with(self, ids: Sequence[str]) -> Iterator[tuple[str, int]]:
        return self._names.rows_with(ids)

    def blocks_with(self, paths: Sequence[str]) -> Iterable[int]:
        pages = (page for path in paths for page in self._names.pages_with(utf8(path)))
        return {page * PAGE_ROWS // BLOCK_ROWS for page in pages}
