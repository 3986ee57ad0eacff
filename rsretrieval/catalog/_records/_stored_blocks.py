"""A block of records in the file, decoded one column at a time."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from rsretrieval.catalog._records._blocks import (
    CORE,
    ID,
    PATH,
    SHAPE,
    VERTICES,
    WINDOW,
    Block,
    Values,
    full_id,
)
from rsretrieval.catalog._records._chunks import Numbers, Texts
from rsretrieval.catalog._records._kinds import NUMBER_KINDS, Column, python_value
from rsretrieval.catalog._records._outlines import Footprints
from rsretrieval.catalog._records._segments import Numbered, Segment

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


@dataclass(frozen=True)
class StoredBlock:
    segment: Segment | Numbered
    number: int
    first: int  # the row number of its first record
    rows: int
    positions: Mapping[Column, int]
    cache: Recent | None  # None in a scan, which would only push out what hits need

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.rows)

    def texts(self, column: Column) -> Texts:
        return self._decoded(column, lambda chunk: Texts.unpack(chunk, self.rows))

    def numbers(self, column: Column) -> Numbers:
        dtype = NUMBER_KINDS[column.kind][0]
        return self._decoded(column, lambda chunk: Numbers.unpack(chunk, self.rows, dtype))

    def values(self, column: Column) -> Numbers | Texts:
        return self.numbers(column) if column.kind in NUMBER_KINDS else self.texts(column)

    def footprints(self) -> Footprints:
        return self._decoded(VERTICES, lambda chunk: Footprints.unpack(self.texts(SHAPE), chunk))

    def ids(self) -> list[str | None]:
        return list(map(full_id, *(self.texts(column).tolist() for column in (ID, PATH, WINDOW))))

    def attributes(self, position: int) -> dict[str, Any]:
        attributes: dict[str, Any] = {}
        for column in list(self.positions)[len(CORE) :]:
            if (stored := self.values(column).get(position)) is None:
                attributes.setdefault(column.name, None)
            else:
                attributes[column.name] = python_value(column.kind, stored)
        return attributes

    def load(self) -> Block:
        columns: dict[Column, Values] = {}
        for column in self.positions:
            if column != VERTICES:
                values = self.values(column)
                columns[column] = values.tolist() if isinstance(values, Texts) else values
        return Block(self.rows, columns, self.footprints().vertices)

    def _decoded(self, column: Column, decode: Callable[[bytes], _T]) -> _T:
        def make() -> _T:
            return decode(self.segment.chunk(self.number, self.positions[column]))

        return make() if self.cache is None else self.cache.get((self.first, column), make)
