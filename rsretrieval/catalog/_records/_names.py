"""Ids and labels in small pages, so that a hit inflates little, and the keys that find an id.

A key is made of the CRC-32 of an id or a path and the number of the page that holds it. The
CRC's top bits choose a bucket of about 32 keys, and the page's number takes their room.
"""

from __future__ import annotations

import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._records._blocks import Spill, pieces
from rsretrieval.catalog._records._chunks import END, damaged, inflate, text_of, utf8

PAGE_ROWS = 32

Parts = dict[str, Iterable[NDArray[Any]]]

_NONE = b"\xfe"  # like END, never part of UTF-8


def page_count(rows: int) -> int:
    return -(-rows // PAGE_ROWS)


def _page_bits(rows: int) -> int:
    return (page_count(rows) - 1).bit_length()


class NameWriter:
    def __init__(self, spill: Callable[[], Spill]) -> None:
        self._pages, self._starts, self._keys = spill(), spill(), spill()
        self._starts.append(np.zeros(1, "<u8"))
        self._rows = 0

    def add(
        self, ids: Sequence[str | None], labels: Sequence[str | None], paths: Sequence[str | None]
    ) -> None:
        """The next rows. All but the last call must give whole pages."""
        pairs = chain.from_iterable(zip(ids, labels, strict=True))
        fields = [_NONE if text is None else utf8(text) for text in pairs]
        ends, keys = list[int](), list[int]()
        for start in range(0, len(ids), PAGE_ROWS):
            page = fields[2 * start : 2 * (start + PAGE_ROWS)]
            stream = zlib.compressobj(9, wbits=13, memLevel=5)  # small tables are set up sooner
            self._pages.append(stream.compress(END.join(page) + END) + stream.flush())
            ends.append(len(self._pages))
            names = {*page[::2], *map(utf8, filter(None, set(paths[start : start + PAGE_ROWS])))}
            number = (self._rows + start) // PAGE_ROWS
            keys += {zlib.crc32(name) << 32 | number for name in names - {_NONE}}
        self._starts.append(np.array(ends, "<u8"))
        self._keys.append(np.array(keys, "<u8"))
        self._rows += len(ids)

    def finish(self) -> Parts:
        keys, bits = self._keys.array("<u8"), _page_bits(self._rows)
        keys.sort()
        firsts = (np.arange(s.start, s.stop, dtype="<u8") for s in pieces(1 << bits))
        buckets = (keys.searchsorted(first << (64 - bits)).astype("<u4") for first in firsts)
        return {
            "pages": [self._pages.array()],
            "page_starts": [self._starts.array()],
            "keys": ((keys[s] >> 32 << bits | keys[s]).astype("<u4") for s in pieces(len(keys))),
            "buckets": chain(buckets, [np.array([len(keys)], "<u4")]),
        }


class Names:
    """Reads them. Views of memory give plain numbers, several times sooner than arrays would."""

    def __init__(self, parts: dict[str, memoryview], rows: int) -> None:
        self._rows, self._bits = rows, _page_bits(rows)
        self._pages, self._starts = parts["pages"], parts["page_starts"].cast("Q")
        self._keys, self._buckets = parts["keys"].cast("I"), parts["buckets"].cast("I")
        if (len(self._starts), len(self._buckets)) != (page_count(rows) + 1, (1 << self._bits) + 1):
            raise damaged("a segment's names have the wrong size")

    def id_and_label(self, row: int) -> tuple[str, str | None]:
        page, starts, at = row // PAGE_ROWS, self._starts, 2 * (row % PAGE_ROWS)
        fields = inflate(self._pages[starts[page] : starts[page + 1]]).split(END, at + 2)
        try:
            label = fields[at + 1]
            return text_of(fields[at]), None if label == _NONE else text_of(label)
        except (IndexError, ValueError) as error:
            raise damaged(f"row {row} of a segment has no id") from error

    def ids(self, rows: Iterable[int]) -> list[str | None]:
        """Quickest for rows in order."""
        found, page, names = list[str | None](), -1, list[bytes]()
        for row in rows:
            if row // PAGE_ROWS != page:
                names = self._ids_on(page := row // PAGE_ROWS)
            name = names[row % PAGE_ROWS]
            found.append(None if name == _NONE else text_of(name))
        return found

    def pages_with(self, name: bytes) -> list[int]:
        """The pages that may hold this id or path."""
        code, bits, keys = zlib.crc32(name), self._bits, self._keys
        bucket, low = code >> (32 - bits), code << bits & 0xFFFFFFFF
        start, end = self._buckets[bucket], self._buckets[bucket + 1]
        if not start <= end <= len(keys):
            raise damaged("a bucket of keys is out of place")
        start = bisect_left(keys, low, start, end)
        end = bisect_left(keys, low + (1 << bits), start, end)
        pages = [key - low for key in keys[start:end]]
        if pages and not 0 <= min(pages) <= max(pages) < len(self._starts) - 1:
            raise damaged("a key names no page")
        return pages

    def rows_with(self, ids: Iterable[str]) -> Iterator[tuple[str, int]]:
        last, names = -1, list[bytes]()
        for name in ids:
            for page in self.pages_with(wanted := utf8(name)):
                if page != last:
                    names = self._ids_on(last := page)
                at = -1
                for _ in range(names.count(wanted)):  # a replaced scene's id is there twice
                    yield name, page * PAGE_ROWS + (at := names.index(wanted, at + 1))

    def _ids_on(self, page: int) -> list[bytes]:
        fields = inflate(self._pages[self._starts[page] : self._starts[page + 1]]).split(END)
        if len(fields) != 2 * min(PAGE_ROWS, self._rows - page * PAGE_ROWS) + 1:
            raise damaged("a page of names has the wrong length")
        return fields[:-1:2]
