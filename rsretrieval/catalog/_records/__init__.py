"""Scene records: what the index file knows of each row. docs/records.md has the format.

_kinds, _chunks, _outlines    values, and their compressed form for one block of rows
_names, _spatial              ids, labels and boxes, which are read a row at a time
_blocks                       records on their way into the file
_segments, _version1, _version2    a section of the file
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import UsageError
from rsretrieval.catalog._hits import Hit, lazy_hits
from rsretrieval.catalog._origins import Origins
from rsretrieval.catalog._records._blocks import CORE, LABEL, ORIGIN, PATH, WINDOW, pieces
from rsretrieval.catalog._records._chunks import Texts, damaged, decoding
from rsretrieval.catalog._records._kinds import NUMBER_KINDS, TEXT_KINDS, Column, python_values
from rsretrieval.catalog._records._segments import Head, Positions, Recent, Segment, StoredBlock
from rsretrieval.catalog._records._spatial import Box, Boxes, Rows
from rsretrieval.catalog._records._version1 import Numbered, Version1Segment
from rsretrieval.catalog._records._version2 import Version2Segment
from rsretrieval.datasets.scene import Scene, Window
from rsretrieval.index.store import IndexState

_T = TypeVar("_T")
_CACHED_CHUNKS = 256
_FEW = 64  # rows; more are read in their order, so that a block is decoded once


def section_name(segment: int) -> str:
    return f"scenes.{segment}"


def _window(text: str | None) -> Window | None:
    return Window(*map(int, text.split(","))) if text else None


def _listed(values: Any) -> list[Any]:
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


class Records:
    """All of an index's records, by row number, id, path and place.

    Rows that were removed keep their records until a compaction: the index knows which.
    """

    def __init__(self, index: IndexState, meta: dict[str, Any], origins: Origins) -> None:
        self.origins = origins
        self._index = index
        self.segments: list[Segment] = []
        self._firsts = [0]
        with decoding:
            self.columns = [*CORE, *(Column(*pair) for pair in meta["attributes"])]
            for name, kind in self.columns[len(CORE) :]:
                if not isinstance(name, str) or kind not in {*NUMBER_KINDS, *TEXT_KINDS}:
                    raise damaged("a column is of an unknown kind")
            self._open(meta["segments"])

    def _open(self, entries: list[dict[str, Any]]) -> None:
        counts = [entry["rows"] for entry in entries]
        if sum(counts) != self._index.issued or any(type(n) is not int or n < 0 for n in counts):
            raise self._index.damaged("its scene records do not describe its rows")
        positions = {column: position for position, column in enumerate(self.columns)}
        shared = positions, Recent(_CACHED_CHUNKS)
        for number, entry in enumerate(entries):
            first = self._firsts[-1]
            if entry.keys() == {"rows"}:
                self.segments.append(Numbered(first, entry["rows"], *shared))
            else:
                data = self._index.attached(section_name(number), np.uint8).data
                reader = Version2Segment if "version" in entry else Version1Segment
                self.segments.append(reader(data, entry, first, *shared))
            self._firsts.append(first + entry["rows"])

    def __len__(self) -> int:
        return self._firsts[-1]

    def blocks(self) -> Iterator[StoredBlock]:
        return (block for segment in self.segments for block in segment.blocks())

    # By row

    def hits(
        self,
        rows: ArrayLike,
        distances: ArrayLike,
        scores: ArrayLike | None = None,
        ranks: ArrayLike | None = None,
    ) -> list[Hit]:
        """Hits with their ids, labels and boxes. The other fields are read on first use."""
        rows = _listed(rows)
        return lazy_hits(
            self._heads(rows),
            range(1, len(rows) + 1) if ranks is None else _listed(ranks),
            _listed(distances),
            None if scores is None else _listed(scores),
            lambda field: self._field(rows, field),
        )

    def ids(self, rows: ArrayLike) -> list[str]:
        return [name for name, _, _ in self._heads(_listed(rows))]

    def scene(self, row: int) -> Scene:
        return self.scenes([int(row)])[0]

    def scenes(self, rows: ArrayLike) -> list[Scene]:
        return self._gather(_listed(rows), self._scenes)

    def geometries(self, rows: ArrayLike) -> list[dict[str, Any] | None]:
        """The footprints as GeoJSON."""
        return self._gather(_listed(rows), StoredBlock.geometries)

    def image(self, row: int) -> tuple[str | None, Window | None]:
        """Where the scene's pixels are now, as far as is known."""
        return self._gather([int(row)], self._images)[0]

    def origin(self, row: int) -> int:
        return self._gather([int(row)], self._origins)[0]

    def boxes(self, rows: ArrayLike | None = None) -> Boxes:
        """West, south, east and north of these rows, or of all; NaN where there is no place."""
        wanted = np.arange(len(self)) if rows is None else np.asarray(rows, np.int64)
        self._index.check_length()
        boxes = np.empty((len(wanted), 4))
        order = wanted.argsort(kind="stable")
        for span in pieces(len(order)):
            slots = order[span]
            cuts = wanted[slots].searchsorted(self._firsts).tolist()
            for segment, start, end in zip(self.segments, cuts, cuts[1:], strict=False):
                if start < end:
                    own = slots[start:end]
                    boxes[own] = segment.boxes(wanted[own] - segment.first)
        return boxes

    # By id, path or place

    def rows_by_id(self, ids: Iterable[str]) -> Iterator[tuple[str, int]]:
        wanted = list(ids)
        for segment in self.segments:
            for name, row in segment.rows_with(wanted):
                yield name, segment.first + row

    def rows_by_path(self, paths: Sequence[str]) -> Iterator[tuple[str, Window | None, int]]:
        """The scenes cut from these images, under whichever root and id they were stored."""
        meant = self.origins.spellings(paths)
        wanted = list({path for _, path in meant})
        for segment in self.segments:
            for number in sorted(segment.blocks_with(wanted)):
                block = segment.block(number, cached=True)
                origins = self._origins(block, range(block.rows))
                stored = zip(origins, *block.images(), strict=True)
                for row, (origin, path, window) in enumerate(stored, block.first):
                    if path is not None and (image := meant.get((origin, path))):
                        with decoding:
                            corners = _window(window)
                        yield image, corners, row

    def within(self, box: Box) -> Rows:
        """The rows whose boxes touch `box`, in order."""
        parts = [segment.first + rows for segment in self.segments for rows in segment.within(box)]
        found = np.concatenate([np.empty(0, np.int64), *parts])
        found.sort()
        return found

    @cached_property
    def is_located(self) -> bool:
        return any(segment.is_located() for segment in self.segments)

    @cached_property
    def has_trees(self) -> bool:
        """Whether `within` costs little, whatever the count of rows."""
        return all(segment.has_tree for segment in self.segments)

    # By column

    def column_names(self) -> list[str]:
        """What `where` can filter on."""
        names = ["label", "path", *(column.name for column in self.columns[len(CORE) :])]
        return list(dict.fromkeys(names))

    def columns_named(self, name: str) -> list[Column]:
        return [c for c in (LABEL, PATH, *self.columns[len(CORE) :]) if c.name == name]

    def labels(self) -> list[str]:
        return self._labels

    @cached_property
    def _labels(self) -> list[str]:
        return sorted(set[str]().union(*(segment.labels() for segment in self.segments)))

    def codes(self, name: str) -> tuple[list[Any], NDArray[np.int32]]:
        """A column's values in the order of their text, and each row's place among them or -1."""
        if not (columns := self.columns_named(name)):
            known = ", ".join(self.column_names())
            raise UsageError(f"Unknown column {name!r}. Known columns: {known}.")
        seen: dict[tuple[str, Any], int] = {}
        codes = np.full(len(self), -1, np.int32)
        for block in self.blocks():
            for column in columns:
                stored = block.values(column)
                own: NDArray[Any]
                if isinstance(stored, Texts):
                    distinct, own = stored.distinct(), stored.codes
                else:
                    numbers, own = np.unique(stored.values, return_inverse=True)
                    distinct = numbers.tolist()
                used = stored.has_value
                kind = "text" if column.kind == "core" else column.kind
                table = np.full(len(distinct), -1, np.int32)
                for code in set(own[used].tolist()):
                    table[code] = seen.setdefault((kind, distinct[code]), len(seen))
                codes[block.span][used] = table[own[used]]
        with decoding:
            values = [python_values(kind, [stored])[0] for kind, stored in seen]
        order = sorted(range(len(values)), key=lambda code: str(values[code]))
        places = np.append(np.argsort(order), -1).astype(np.int32)
        return [values[code] for code in order], places[codes]

    def label_codes(self) -> tuple[list[str], NDArray[np.int32]]:
        return self.codes("label")

    def source_codes(self) -> NDArray[np.int64]:
        """A number for each row, shared by the tiles of one image."""
        codes = np.arange(len(self), dtype=np.int64)
        first_rows: dict[tuple[int, str], int] = {}
        for block in self.blocks():
            if tiles := np.flatnonzero(block.texts(WINDOW).present).tolist():
                images = zip(
                    tiles, self._origins(block, tiles), block.images(tiles)[0], strict=True
                )
                for position, origin, path in images:
                    if path is not None:
                        row = block.first + position
                        codes[row] = first_rows.setdefault((origin, path), row)
        return codes

    def _heads(self, rows: list[int]) -> list[Head]:
        segments, firsts = self.segments, self._firsts
        ordered = rows if len(rows) <= _FEW else sorted(rows)
        if len(segments) == 1:
            heads = list(map(segments[0].head, ordered))
        else:
            owners = (segments[bisect_right(firsts, row) - 1] for row in ordered)
            heads = [s.head(row - s.first) for s, row in zip(owners, ordered, strict=True)]
        if ordered is rows:
            return heads
        return list(map(dict(zip(ordered, heads, strict=True)).__getitem__, rows))

    def _field(self, rows: list[int], name: str) -> dict[str, Sequence[Any]]:
        """A field that hits read late, and any other that comes with it."""
        if name == "geometry":
            return {name: self.geometries(rows)}
        if name == "attributes":
            return {name: self._gather(rows, StoredBlock.attributes)}
        paths, windows = zip(*self._gather(rows, self._images), strict=True)
        return {"path": paths, "window": windows}

    def _gather(
        self, rows: list[int], read: Callable[[StoredBlock, Positions], Sequence[_T]]
    ) -> list[_T]:
        """Read each block once, and give the values in the order of `rows`."""
        self._index.check_length()  # this may be long after the search
        values: list[Any] = [None] * len(rows)
        slots = sorted(range(len(rows)), key=rows.__getitem__)
        ordered, start = [rows[slot] for slot in slots], 0
        while start < len(ordered):
            segment = self.segments[bisect_right(self._firsts, ordered[start]) - 1]
            block = segment.block(segment.block_of(ordered[start] - segment.first), cached=True)
            first = block.first
            end = bisect_right(ordered, first + block.rows - 1, start)
            with decoding:
                found = read(block, [row - first for row in ordered[start:end]])
            for slot, value in zip(slots[start:end], found, strict=True):
                values[slot] = value
            start = end
        return values

    def _origins(self, block: StoredBlock, at: Positions) -> list[int]:
        with decoding:
            origins = [int(text) if text else 0 for text in block.texts(ORIGIN).take(at)]
        if not 0 <= min(origins) <= max(origins) < len(self.origins):
            raise damaged("a scene comes from a source that is not listed")
        return origins

    def _images(self, block: StoredBlock, at: Positions) -> list[tuple[str | None, Window | None]]:
        locate, stored = self.origins.locate, (self._origins(block, at), *block.images(at))
        return [
            (locate(origin, path) if path else None, _window(window))
            for origin, path, window in zip(*stored, strict=True)
        ]

    def _scenes(self, block: StoredBlock, at: Positions) -> list[Scene]:
        names = [name for name in block.ids(at) if name is not None]
        if len(names) < len(at):
            raise damaged("a scene has no id")
        paths, windows = zip(*self._images(block, at), strict=True)
        labels, footprints = block.texts(LABEL).take(at), block.footprints().footprints(at)
        located = [path or "" for path in paths]
        return list(map(Scene, names, located, windows, labels, footprints, block.attributes(at)))
