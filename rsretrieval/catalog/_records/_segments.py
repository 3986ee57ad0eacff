"""A segment holds the records of consecutive rows, as one section of the file.

Its columns are compressed in blocks of rows. This module has what all versions share.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._records._blocks import (
    CORE,
    ID,
    PATH,
    SHAPE,
    VERTICES,
    WINDOW,
    Block,
    Values,
)
from rsretrieval.catalog._records._chunks import Numbers, Texts, damaged, decoding
from rsretrieval.catalog._records._kinds import NUMBER_KINDS, Column, python_values
from rsretrieval.catalog._records._outlines import LONE_POINT, Footprints
from rsretrieval.catalog._records._spatial import Box, Boxes, Rows

Head = tuple[str, str | None, Box | None]  # what every hit has read: id, label and box
Positions = Sequence[int]  # of rows within a block
Words = list[str | None]

_T = TypeVar("_T")


class Recent:
    """The values that were asked for last, for any number of threads."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: object, make: Callable[[], _T]) -> _T:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                known: _T = self._values[key]
                return known
        value = make()
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._capacity:
                self._values.popitem(last=False)
        return value


class Segment(ABC):
    """Its methods number the rows from 0. In the index they start at `first`."""

    starts: NDArray[np.int64]  # of each block, then the count of rows
    has_tree = False  # whether `within` is quicker than reading every box

    def __init__(self, first: int, rows: int, columns: Mapping[Column, int], cache: Recent) -> None:
        self.first, self.rows, self.columns, self.cache = first, rows, columns, cache

    def block(self, number: int, *, cached: bool = False) -> StoredBlock:
        """A scan is not cached, since it would only push out what hits need."""
        start, end = self.starts[number : number + 2].tolist()
        return StoredBlock(self, number, start, end - start, self.cache if cached else None)

    def blocks(self) -> Iterator[StoredBlock]:
        return map(self.block, range(len(self.starts) - 1))

    def block_of(self, row: int) -> int:
        return int(self.starts.searchsorted(row, "right")) - 1

    def summaries(self, column: Column) -> NDArray[Any] | None:
        """What each block can hold in this column, if that is known: see `summary_of`."""
        return None

    @abstractmethod
    def chunk(self, block: int, column: int) -> bytes: ...

    @abstractmethod
    def head(self, row: int) -> Head: ...

    @abstractmethod
    def ids(self, block: StoredBlock, at: Positions) -> Words: ...

    @abstractmethod
    def images(self, block: StoredBlock, at: Positions) -> tuple[Words, Words]:
        """The paths, relative to their origins, and the windows as text."""

    @abstractmethod
    def footprints(self, block: StoredBlock) -> Footprints: ...

    @abstractmethod
    def boxes(self, rows: Rows) -> Boxes: ...

    @abstractmethod
    def within(self, box: Box) -> Iterator[Rows]:
        """The rows whose boxes touch `box`."""

    @abstractmethod
    def is_located(self) -> bool:
        """Whether any row has a place."""

    @abstractmethod
    def labels(self) -> set[str]: ...

    @abstractmethod
    def rows_with(self, ids: Sequence[str]) -> Iterator[tuple[str, int]]: ...

    @abstractmethod
    def blocks_with(self, paths: Sequence[str]) -> Iterable[int]:
        """The blocks that may hold one of these stored paths."""


class ChunkTable:
    """The chunks of a segment, block by block and then column by column."""

    def __init__(self, data: memoryview, starts: memoryview, blocks: int, columns: int) -> None:
        self._data, self._starts, self._columns = data, starts.cast("Q"), columns
        if columns < len(CORE) or len(self._starts) != blocks * columns + 1:
            raise damaged("a segment has the wrong size")

    def chunk(self, block: int, column: int) -> bytes:
        if column >= self._columns:  # a later addition brought this column
            return b""
        at = block * self._columns + column
        start, end = self._starts[at], self._starts[at + 1]
        if not start <= end <= len(self._data):
            raise damaged("a chunk is out of place")
        return self._data[start:end].tobytes()


@dataclass(frozen=True)
class StoredBlock:
    """A block in the file, decoded one column at a time."""

    segment: Segment
    number: int
    start: int  # within the segment
    rows: int
    cache: Recent | None

    @property
    def first(self) -> int:
        return self.segment.first + self.start

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.rows)

    def chunk(self, column: Column) -> bytes:
        return self.segment.chunk(self.number, self.segment.columns[column])

    def texts(self, column: Column) -> Texts:
        """As they are stored. `values`, `ids` and `images` know what was left out."""
        return self._decoded(column, lambda: Texts.unpack(self.chunk(column), self.rows))

    def values(self, column: Column) -> Numbers | Texts:
        if column == PATH:
            return Texts.of(self.images()[0])
        if column.kind not in NUMBER_KINDS:
            return self.texts(column)
        dtype = NUMBER_KINDS[column.kind][0]
        return self._decoded(column, lambda: Numbers.unpack(self.chunk(column), self.rows, dtype))

    def footprints(self) -> Footprints:
        return self._decoded(VERTICES, lambda: self.segment.footprints(self))

    def geometries(self, at: Positions) -> list[dict[str, Any] | None]:
        if self.segment.has_tree and len(at) == 1 and self.texts(SHAPE).take(at) == [LONE_POINT]:
            if (box := self.segment.head(self.start + at[0])[2]) is None:
                raise damaged("a point has no place")
            return [{"type": "Point", "coordinates": [box[0], box[1]]}]
        return self.footprints().geojson(at)

    def ids(self, at: Positions | None = None) -> Words:
        with decoding:
            return self.segment.ids(self, range(self.rows) if at is None else at)

    def images(self, at: Positions | None = None) -> tuple[Words, Words]:
        with decoding:
            return self.segment.images(self, range(self.rows) if at is None else at)

    def attributes(self, at: Positions) -> list[dict[str, Any]]:
        named: dict[str, list[Any]] = {}
        for column in list(self.segment.columns)[len(CORE) :]:
            with decoding:
                values = python_values(column.kind, self.values(column).take(at))
            if earlier := named.get(column.name):  # of another kind
                values = [a if b is None else b for a, b in zip(earlier, values, strict=True)]
            named[column.name] = values
        if not named:
            return [{} for _ in at]
        return [dict(zip(named, row, strict=False)) for row in zip(*named.values(), strict=True)]

    def load(self) -> Block:
        paths, windows = self.images()
        columns: dict[Column, Values] = {ID: self.ids(), PATH: paths, WINDOW: windows}
        for column in self.segment.columns:
            if column != VERTICES and column not in columns:
                values = self.values(column)
                columns[column] = values.tolist() if isinstance(values, Texts) else values
        return Block(self.rows, columns, self.footprints().vertices)

    def _decoded(self, column: Column, decode: Callable[[], _T]) -> _T:
        with decoding:
            return decode() if self.cache is None else self.cache.get((self.first, column), decode)
