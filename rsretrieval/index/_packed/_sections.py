"""Lays the model, the leaves and the records out in the file, and finds them there again."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._container import SectionWriter
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed._codec import (
    CENTRE_RECORDS,
    OVERREAD,
    WINDOW,
    Codec,
    Scanner,
    locator_sizes,
)
from rsretrieval.index._packed._codes import Centres
from rsretrieval.index._packed._leaves import Leaves, sketches_of
from rsretrieval.index._packed._rotation import Basis
from rsretrieval.index._packed._shape import (
    PREFIX,
    Bytes,
    Scratch,
    Shape,
    Words,
    spans_of,
)
from rsretrieval.index._space import Floats, Rows, spans


class Model(NamedTuple):
    """What turns a row into records."""

    shape: Shape
    basis: Basis
    weights: Floats

    @property
    def codec(self) -> Codec:
        return Codec(spans_of(self.shape.dimension, self.shape.bits), self.weights)


class Records(NamedTuple):
    """Row i's record is number `where[i]`, or else i, of the tables taken one after another."""

    tables: Sequence[Bytes]
    where: RowNumbers | None = None

    def of(self, rows: Words) -> Bytes:
        if self.where is None:
            return self.tables[0][rows]
        wanted = self.where[rows]
        records = np.empty((len(rows), self.tables[0].shape[1]), np.uint8)
        for table in self.tables:
            inside = (wanted >= 0) & (wanted < len(table))
            records[inside] = table[wanted[inside]]
            wanted -= len(table)
        return records


@dataclass(frozen=True)
class Stored:
    """The mapped sections."""

    model: Model
    arrays: dict[str, NDArray[Any]]

    @classmethod
    def map(
        cls,
        shape: Shape,
        unit: float,
        array: Callable[[str, Any, tuple[int, ...]], NDArray[Any]],
        derived: bool = False,
    ) -> Self:
        """`derived` adds the sections that follow from others, which version 1 lacks."""
        sections = shape.sections()
        names = [name for name in sections if derived or name not in ("locators", "sketches")]
        arrays = {name: array(PREFIX + name, *sections[name]) for name in names}
        table, factors = _rotation_sections(shape)
        basis = Basis(arrays["mean"], arrays[table], arrays[factors], unit)
        return cls(Model(shape, basis, arrays["weights"]), arrays)

    def scanner(self, growth: float) -> Scanner:
        basis, arrays = self.model.basis, self.arrays
        tables = [arrays[name] for name in ("summaries", "nodes", "starts", "numbers", "coarse")]
        optional = map(arrays.get, ("fine", "originals", "sketches"))
        return Scanner(basis.rotation, self.model.codec, basis.unit, growth, *tables, *optional)

    def fault(self) -> str | None:
        """What is wrong with the tables that a compaction follows, if anything is."""
        starts, positions = self.arrays["starts"].astype(np.int64), self.arrays["numbers"]
        if starts[0] or starts[-1] != len(positions) or (np.diff(starts) <= 0).any():
            return "its leaves do not fit its rows"
        seen = np.zeros(len(positions) + 1, bool)
        np.put(seen, positions, True, mode="clip")
        return None if seen[:-1].all() else "its leaves do not hold each row once"

    def centres(self) -> Centres:
        summaries, starts = self.arrays["summaries"], self.arrays["starts"]
        inline = self.arrays["coarse"][_centre_slots(starts, CENTRE_RECORDS)].reshape(
            len(summaries), -1
        )
        second = np.ascontiguousarray(inline[:, : summaries[0].nbytes]).view(np.uint16)
        return Centres(
            np.hstack([summaries, second]), self.arrays["fine"][_centre_slots(starts, 1)]
        )

    def locate(self, keep: NDArray[np.bool_]) -> tuple[Words, RowNumbers, RowNumbers]:
        """For each kept row: its leaf, and the slots of its coarse and fine records."""
        starts = self.arrays["starts"]
        positions = np.argsort(self.arrays["numbers"])[keep]
        leaves = (np.searchsorted(starts, positions, "right") - 1).astype(np.uint32)
        return (
            leaves,
            _row_slots(starts, CENTRE_RECORDS)[positions],
            _row_slots(starts, 1)[positions],
        )


def write_sections(
    out: SectionWriter,
    model: Model,
    leaves: Leaves,
    centres: Centres,
    coarse: Records,
    ranking: Records | Rows,
) -> Stored:
    """`ranking` holds the fine records, or the originals."""
    shape, basis, codec = model.shape, model.basis, model.codec
    order, starts = leaves.rows_in_order(out.scratch)
    sizes = shape.sizes()

    def in_leaf_order(records: Records, own: Bytes, size: int, slots: int) -> Iterator[Bytes]:
        """Each leaf's own bytes, padded to `slots` records, and then its rows'."""
        for span in spans(shape.leaves, size * (slots + shape.rows // shape.leaves) // 4):
            bounds = starts[span.start : span.stop + 1]
            rows, local = order[bounds[0] : bounds[-1]], bounds - bounds[0]
            padded = np.pad(own[span], ((0, 0), (0, slots * size - own.shape[1])))
            chunk = np.empty((len(rows) + slots * len(padded), size), np.uint8)
            chunk[_centre_slots(local, slots)] = padded.reshape(-1, size)
            chunk[_row_slots(local, slots)] = records.of(rows)
            yield chunk

    def coarse_chunks() -> Iterator[Bytes]:
        second_halves = centres.heads.view(np.uint8)[:, shape.head :]
        yield from in_leaf_order(coarse, second_halves, codec.coarse_size, CENTRE_RECORDS)
        yield np.zeros((OVERREAD, codec.coarse_size), np.uint8)

    table, factors = _rotation_sections(shape)
    chunks: dict[str, Iterable[NDArray[Any]]] = {
        "mean": [basis.mean],
        "weights": [model.weights],
        "nodes": [leaves.nodes],
        "starts": [starts],
        factors: [basis.factors.ravel()[: sizes[factors] // 4]],
        table: [basis.table[: sizes[table]]],
        "sketches": [sketches_of(leaves.summaries)],
        "summaries": [leaves.summaries],
        "locators": _locators(order, out.scratch),
        "numbers": [order],
        "coarse": coarse_chunks(),
    }
    if isinstance(ranking, Rows):
        chunks["originals"] = ranking.chunks()
    else:
        chunks["fine"] = in_leaf_order(ranking, centres.tails, codec.fine_size, 1)
    out.require_version(2)
    for name, size in sizes.items():
        out.stream(PREFIX + name, chunks[name], size)
    return Stored.map(shape, basis.unit, out.mapped, derived=True)


def _rotation_sections(shape: Shape) -> tuple[str, str]:
    return ("matrix", "scales") if shape.matrix else ("normals", "pivots")


def _locators(order: Words, scratch: Scratch) -> Iterator[Bytes]:
    """For each row, the window of slots that holds it, as packed bits."""
    bits, size = locator_sizes(len(order))
    windows = scratch(np.uint32, order.shape)
    for span in spans(len(order), 32):
        windows[order[span]] = np.arange(span.start, span.stop) // WINDOW
    for span in spans(len(order), 32):  # whole bytes, but for the last
        digits = (windows[span, None] >> np.arange(bits, dtype=np.uint32) & 1).astype(np.uint8)
        packed = np.packbits(digits, bitorder="little")
        size -= len(packed)
        yield packed
    yield np.zeros(size, np.uint8)


def _centre_slots(starts: Words, slots: int) -> RowNumbers:
    first = starts[:-1] + slots * np.arange(len(starts) - 1)
    return np.asarray(first[:, None] + np.arange(slots)).ravel()


def _row_slots(starts: Words, slots: int) -> RowNumbers:
    ahead = np.repeat(slots * np.arange(1, len(starts)), np.diff(starts))
    return np.add(ahead, np.arange(len(ahead)), dtype=np.int64)
