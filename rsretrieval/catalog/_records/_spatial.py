"""Each row's box, at a fixed place, and a packed R-tree that finds the rows in a box.

A leaf of the tree bounds 64 rows and a node 64 of the level below. The rows are taken as they
come if neighbours lie together, as the tiles of a raster do, and else in Z-order.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._records._blocks import Spill, pieces
from rsretrieval.catalog._records._chunks import damaged
from rsretrieval.catalog._records._names import PAGE_ROWS, Parts, page_count
from rsretrieval.catalog._records._outlines import STEPS

Box = tuple[float, float, float, float]
Boxes = NDArray[np.float64]  # (n, 4): west, south, east and north; NaN for no place
Rows = NDArray[np.int64]

_FAN = 64
_NO_PLACE = -(2**31)
_TOLERATED_OVERLAP = 4  # times the area of the nodes in Z-order, which costs 2 or 4 bytes a row


def overlapping(boxes: NDArray[Any], box: Box) -> NDArray[np.bool_]:
    """Which boxes touch `box`. Either may cross the antimeridian, with its west above its east."""
    west, south, east, north = boxes.T
    east = np.where(east < west, east + 360, east)
    far = box[2] + 360 if box[2] < box[0] else box[2]
    across = (west <= far) & (east >= box[0])
    across |= (west - 360 <= far) & (east - 360 >= box[0])
    across |= (west + 360 <= far) & (east + 360 >= box[0])
    touching: NDArray[np.bool_] = across & (south <= box[3]) & (north >= box[1])
    return touching


class BoxWriter:
    def __init__(self, spill: Callable[[], Spill]) -> None:
        self._boxes, self._keys = spill(), spill()
        self._extent = np.full((1, 4), np.nan)
        self._only_points = self._in_steps = True

    def add(self, boxes: Boxes) -> None:
        self._boxes.append(boxes)
        if len(located := boxes[~np.isnan(boxes[:, 0])]):
            self._extent = _bounds(np.vstack([self._extent, located]), len(located) + 1)
            self._only_points &= bool((located[:, :2] == located[:, 2:]).all())
            steps = np.rint(located * STEPS)
            self._in_steps &= bool(((steps / STEPS == located) & (abs(steps) < 2**31)).all())

    def finish(self) -> tuple[str | None, Parts]:
        """The `struct` format of one box, or None if no row has a place; and the parts."""
        if np.isnan(self._extent).any():
            return None, {}
        boxes = self._boxes.array("f8").reshape(-1, 4)
        sums = np.empty(page_count(len(boxes)), "<u4")
        form = f"<{2 if self._only_points else 4}{'i' if self._in_steps else 'd'}"
        parts: Parts = {"boxes": self._stored(boxes, sums), "box_sums": [sums]}
        levels = _levels(boxes[span] for span in pieces(len(boxes)))
        if len(boxes) > _FAN:
            keys, row_mask = self._z_order(boxes)

            def ordered() -> Iterator[Rows]:
                return ((keys[span] & row_mask).astype(np.int64) for span in pieces(len(keys)))

            better = _levels(boxes[rows] for rows in ordered())
            if _area(levels) > _TOLERATED_OVERLAP * _area(better):
                levels = better
                parts["order"] = (rows.astype(_order_type(len(boxes))) for rows in ordered())
        return form, parts | {"tree": levels}

    def _stored(self, boxes: Boxes, sums: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """The boxes in their narrowest form. Fills `sums` as they pass."""
        for span in pieces(len(boxes)):
            part = np.ascontiguousarray(boxes[span, : 2 if self._only_points else 4], "<f8")
            if self._in_steps:
                part = np.nan_to_num(np.rint(part * STEPS), nan=_NO_PLACE).astype("<i4")
            for page in pieces(len(part), PAGE_ROWS):
                sums[(span.start + page.start) // PAGE_ROWS] = zlib.crc32(part[page].data)
            yield part

    def _z_order(self, boxes: Boxes) -> tuple[NDArray[np.uint64], int]:
        """The located rows, sorted, in the low bits of their keys; and the mask of those bits."""
        row_bits = len(boxes).bit_length()
        corner, far = self._extent.reshape(2, 2)
        cell = max((far - corner).max(), 1 / STEPS) / (2 ** ((64 - row_bits) // 2) - 1)
        for span in pieces(len(boxes)):
            rows = span.start + np.flatnonzero(~np.isnan(boxes[span, 0]))
            x, y = _spread(((boxes[rows, :2] - corner) / cell).astype(np.uint64)).T
            self._keys.append((x << 1 | y) << row_bits | rows.astype(np.uint64))
        keys = self._keys.array("u8")
        keys.sort()
        return keys, (1 << row_bits) - 1


def _spread(numbers: NDArray[Any]) -> NDArray[np.uint64]:
    """With a zero put before each bit."""
    for shift in (16, 8, 4, 2, 1):
        numbers = (numbers | numbers << shift) & np.uint64((2**64 - 1) // (2**shift + 1))
    return numbers


def _bounds(boxes: NDArray[Any], count: int) -> NDArray[np.float64]:
    """Around each `count` boxes. East runs on past 180, so that it is never below west."""
    west, south, east, north = boxes.T.astype(np.float64)
    east, starts = np.where(east < west, east + 360, east), np.arange(0, len(boxes), count)
    lows = [np.fmin.reduceat(side, starts) for side in (west, south)]
    return np.stack([*lows, *(np.fmax.reduceat(side, starts) for side in (east, north))], axis=1)


def _levels(runs: Iterable[Boxes]) -> list[NDArray[np.float32]]:
    """The tree's levels from the leaves up, rounded outwards."""
    outwards = np.array([-np.inf, -np.inf, np.inf, np.inf], "<f4")
    levels = [np.vstack([np.nextafter(_bounds(run, _FAN).astype("<f4"), outwards) for run in runs])]
    while len(nodes := levels[-1]) > _FAN:
        above = [_bounds(nodes[span], _FAN).astype("<f4") for span in pieces(len(nodes))]
        levels.append(np.vstack(above))
    return levels


def _area(levels: list[NDArray[np.float32]]) -> float:
    """In proportion to the nodes that a search for a random place has to open."""
    return sum(float(np.nansum(np.prod(n[:, 2:] - n[:, :2], axis=1))) for n in levels)


def _order_type(rows: int) -> str:
    return "<u2" if rows <= 1 << 16 else "<u4"


class StoredBoxes:
    """Reads the boxes and the tree of a segment. Boxes are checked a page at a time."""

    def __init__(self, parts: dict[str, memoryview], rows: int, form: str) -> None:
        if form not in ("<2i", "<4i", "<2d", "<4d"):
            raise damaged("a segment's boxes have an unknown form")
        self._form = struct.Struct(form)
        self._page_size, self._in_steps = PAGE_ROWS * self._form.size, form[2] == "i"
        self._bytes, self._sums = parts["boxes"], parts["box_sums"].cast("I")
        self._values = np.frombuffer(self._bytes, f"<{form[2]}").reshape(rows, int(form[1]))
        self._order = np.frombuffer(parts["order"], _order_type(rows))
        counts = [len(self._order) or rows]
        while len(counts) == 1 or counts[-1] > _FAN:
            counts.append(-(-counts[-1] // _FAN))
        nodes = np.frombuffer(parts["tree"], "<f4").reshape(-1, 4)
        if len(nodes) != sum(counts[1:]) or len(self._sums) != page_count(rows):
            raise damaged("a segment's boxes have the wrong size")
        self._levels = [nodes[a:b] for a, b in pairwise([0, *accumulate(counts[1:])])]
        self._counts = counts

    def one(self, row: int) -> Box | None:
        self._check(row // PAGE_ROWS)
        values = self._form.unpack_from(self._bytes, row * self._form.size)
        west, south, east, north = values * 2 if len(values) == 2 else values
        if not self._in_steps:
            return (west, south, east, north) if west == west else None
        if west == _NO_PLACE:
            return None
        return west / STEPS, south / STEPS, east / STEPS, north / STEPS

    def take(self, rows: Rows) -> Boxes:
        for page in set((rows // PAGE_ROWS).tolist()):
            self._check(page)
        values = self._values[rows]
        if self._in_steps:
            values = np.where(values == _NO_PLACE, np.nan, values / STEPS)
        return np.hstack([values, values]) if values.shape[1] == 2 else values

    def within(self, box: Box) -> Iterator[Rows]:
        """The rows whose boxes touch `box`, in no order."""
        nodes = np.arange(len(self._levels[-1]))
        for level in reversed(range(len(self._levels))):
            nodes = nodes[overlapping(self._levels[level][nodes].astype(np.float64), box)]
            if level:
                nodes = self._children(nodes, level)
        for span in pieces(len(nodes), 1024):
            leaves = nodes[span]
            west, south, east, north = self._levels[0][leaves].T.astype(np.float64)
            inside = (west >= box[0]) & (south >= box[1]) & (east <= box[2]) & (north <= box[3])
            inside &= len(self._order) > 0  # else a leaf may hold rows without a place
            yield self._rows_of(leaves[inside])
            rows = self._rows_of(leaves[~inside])
            yield rows[overlapping(self.take(rows), box)]

    def _children(self, nodes: Rows, level: int) -> Rows:
        children: Rows = (nodes[:, None] * _FAN + np.arange(_FAN)).ravel()
        return children[children < self._counts[level]]

    def _rows_of(self, leaves: Rows) -> Rows:
        rows = self._children(leaves, 0)
        if len(self._order):
            rows = self._order[rows].astype(np.int64)
            if rows.max(initial=0) >= len(self._values):
                raise damaged("its tree of boxes names a row that does not exist")
        return rows

    def _check(self, page: int) -> None:
        start = page * self._page_size
        if zlib.crc32(self._bytes[start : start + self._page_size]) != self._sums[page]:
            raise damaged("a page of boxes does not match its checksum")
