"""All of an index's records, by row number, id and path."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._origins import Origins, join
from rsretrieval.catalog._records._blocks import CORE, ID, LABEL, ORIGIN, PATH, WINDOW, full_id
from rsretrieval.catalog._records._chunks import damaged
from rsretrieval.catalog._records._kinds import Column
from rsretrieval.catalog._records._segments import Numbered, Segment
from rsretrieval.catalog._records._stored_blocks import Recent, StoredBlock
from rsretrieval.datasets import Scene, Window

_CACHED_CHUNKS = 256


def section_name(segment: int) -> str:
    return f"scenes.{segment}"


def _window(text: str | None) -> Window | None:
    return Window(*map(int, text.split(","))) if text else None


class Records:
    """Rows that were removed keep their records until a compaction: the index knows which."""

    def __init__(
        self, meta: dict[str, Any], section: Callable[[str], NDArray[np.uint8]], origins: Origins
    ) -> None:
        self.origins = origins
        self.columns = [*CORE, *(Column(*pair) for pair in meta["attributes"])]
        self._positions = {column: position for position, column in enumerate(self.columns)}
        self._counts = meta["segments"]
        self._firsts = [0, *accumulate(counts["rows"] for counts in self._counts)]
        self._section = section
        self._segments: dict[int, Segment | Numbered] = {}
        self._cache = Recent(_CACHED_CHUNKS)
        self._labels: list[str] | None = None

    def __len__(self) -> int:
        return self._firsts[-1]

    def blocks(self) -> Iterator[StoredBlock]:
        for segment in range(len(self._counts)):
            for number in range(self._segment(segment).blocks):
                yield self._block(segment, number, None)

    def scene(self, row: int) -> Scene:
        block, position = self._locate(row)
        name, path, window, origin, label = (
            block.texts(column).get(position) for column in (ID, PATH, WINDOW, ORIGIN, LABEL)
        )
        if (name := full_id(name, path, window)) is None:
            raise damaged(f"row {row} has no id")
        return Scene(
            id=name,
            path=join(self.origins.root(int(origin or 0)), path) if path else "",
            window=_window(window),
            label=label,
            footprint=block.footprints().footprint(position),
            attributes=block.attributes(position),
        )

    def geometry(self, row: int) -> dict[str, Any] | None:
        block, position = self._locate(row)
        return block.footprints().geojson(position)

    def origin(self, row: int) -> int:
        block, position = self._locate(row)
        return int(block.texts(ORIGIN).get(position) or 0)

    def hit(self, row: int, rank: int, distance: float) -> Hit:
        scene = self.scene(row)
        return Hit(
            rank=rank,
            id=scene.id,
            distance=distance,
            path=scene.path or None,
            window=scene.window,
            label=scene.label,
            bbox=scene.footprint.bbox if scene.footprint else None,
            attributes=scene.attributes,
            geometry=self.geometry(row),
        )

    def rows_by_id(self, ids: Iterable[str]) -> Iterator[tuple[str, int]]:
        for block, wanted in self._candidates(list(ids)):
            for row, name in enumerate(block.ids(), block.first):
                if name in wanted:
                    yield name, row

    def rows_by_path(self, paths: Sequence[str]) -> Iterator[tuple[str, Window | None, int]]:
        """The scenes cut from these images, under whichever root and id they were stored."""
        meant = self.origins.spellings(paths)
        for block, wanted in self._candidates(list({path for _, path in meant})):
            stored = (block.texts(column).tolist() for column in (PATH, ORIGIN, WINDOW))
            for row, (path, origin, window) in enumerate(zip(*stored, strict=True), block.first):
                if path in wanted and (image := meant.get((int(origin or 0), path))):
                    yield image, _window(window), row

    def column_names(self) -> list[str]:
        """What `where` can filter on."""
        names = ["label", "path", *(column.name for column in self.columns[len(CORE) :])]
        return list(dict.fromkeys(names))

    def labels(self) -> list[str]:
        if self._labels is None:
            found: set[str] = set()
            for block in self.blocks():
                found.update(block.texts(LABEL).distinct())
            self._labels = sorted(found)
        return self._labels

    def label_codes(self) -> tuple[list[str], NDArray[np.int32]]:
        """The labels, and each row's position among them or -1."""
        numbers = {label: number for number, label in enumerate(self.labels())}
        codes = np.empty(len(self), np.int32)
        for block in self.blocks():
            labels = block.texts(LABEL)
            codes[block.span] = labels.spread([numbers[text] for text in labels.distinct()], -1)
        return self.labels(), codes

    def source_codes(self) -> NDArray[np.int64]:
        """A number for each row, shared by the tiles of one image."""
        codes = np.arange(len(self), dtype=np.int64)
        first_rows: dict[tuple[str | None, str], int] = {}
        for block in self.blocks():
            tiles = np.flatnonzero(block.texts(WINDOW).present).tolist()
            if tiles:
                origins, paths = block.texts(ORIGIN).tolist(), block.texts(PATH).tolist()
            for position in tiles:
                if (path := paths[position]) is not None:
                    row = block.first + position
                    codes[row] = first_rows.setdefault((origins[position], path), row)
        return codes

    def boxes(self) -> NDArray[np.float64]:
        """West, south, east and north of each row; NaN where there is no footprint."""
        boxes = np.empty((len(self), 4))
        for block in self.blocks():
            boxes[block.span] = block.footprints().boxes()
        return boxes

    def _segment(self, number: int) -> Segment | Numbered:
        if number not in self._segments:
            counts = self._counts[number]
            self._segments[number] = (
                Segment(self._section(section_name(number)), counts)
                if "blocks" in counts
                else Numbered(self._firsts[number], counts["rows"])
            )
        return self._segments[number]

    def _block(self, segment: int, number: int, cache: Recent | None) -> StoredBlock:
        stored = self._segment(segment)
        start, end = stored.starts[number : number + 2].tolist()
        first = self._firsts[segment] + start
        return StoredBlock(stored, number, first, end - start, self._positions, cache)

    def _locate(self, row: int) -> tuple[StoredBlock, int]:
        row = int(row)
        segment = bisect.bisect_right(self._firsts, row) - 1
        starts = self._segment(segment).starts
        number = int(starts.searchsorted(row - self._firsts[segment], "right")) - 1
        block = self._block(segment, number, self._cache)
        return block, row - block.first

    def _candidates(self, names: Sequence[str]) -> Iterator[tuple[StoredBlock, set[str]]]:
        for segment in range(len(self._counts)):
            for number, wanted in sorted(self._segment(segment).candidates(names).items()):
                yield self._block(segment, number, self._cache), wanted
