"""Lays the model, the leaves and the records out in the file, and finds them there again."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._container import SectionWriter
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed._codec import CENTRE_RECORDS, OVERREAD, Codec, Scanner
from rsretrieval.index._packed._codes import Centres
from rsretrieval.index._packed._leaves import Leaves
from rsretrieval.index._packed._rotation import Basis
from rsretrieval.index._packed._shape import PREFIX, Bytes, Shape, Words, spans_of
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
    """Row i's record is number `where[i]` of the tables, taken one after another."""

    tables: Sequence[Bytes]
    where: RowNumbers


@dataclass(frozen=True)
class Stored:
    """The mapped sections."""

    model: Model
    arrays: dict[str, NDArray[Any]]

    @classmethod
    def map(
        cls, shape: Shape, unit: float, array: Callable[[str, Any, tuple[int, ...]], NDArray[Any]]
    ) -> Self:
        arrays = {name: array(PREFIX + name, *kind) for name, kind in shape.sections().items()}
        basis = Basis(arrays["mean"], arrays["normals"], arrays["pivots"], unit)
        return cls(Model(shape, basis, arrays["weights"]), arrays)

    def scanner(self, growth: float) -> Scanner:
        basis, arrays = self.model.basis, self.arrays
        tables = [arrays[name] for name in ("summaries", "nodes", "starts", "numbers", "coarse")]
        ranking = arrays.get("fine"), arrays.get("originals")
        return Scanner(basis.rotation, self.model.codec, basis.unit, growth, *tables, *ranking)  # type: ignore[call-arg]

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
    order, starts = leaves.rows_in_order()
    basis, codec = model.basis, model.codec
    inline = np.zeros((len(leaves.summaries), CENTRE_RECORDS * codec.coarse_size), np.uint8)
    inline[:, : model.shape.head] = centres.heads[:, model.shape.head // 2 :].copy().view(np.uint8)
    blank = np.zeros((OVERREAD, codec.coarse_size), np.uint8)

    def in_leaf_order(records: Records, own: Bytes, slots: int) -> Iterator[Bytes]:
        own = own.reshape(len(own) * slots, -1)
        where = np.empty(len(order) + len(own), np.int64)
        where[_centre_slots(starts, slots)] = np.arange(len(own))
        where[_row_slots(starts, slots)] = len(own) + records.where[order]
        return _gathered([own, *records.tables], where)

    def coarse_chunks() -> Iterator[Bytes]:
        yield from in_leaf_order(coarse, inline, CENTRE_RECORDS)
        yield blank

    chunks: dict[str, Iterable[NDArray[Any]]] = {
        "mean": [basis.mean],
        "weights": [model.weights],
        "pivots": [basis.pivots],
        "nodes": [leaves.nodes],
        "starts": [starts],
        "normals": [basis.normals],
        "summaries": [leaves.summaries],
        "numbers": [order.astype(np.uint32)],
        "coarse": coarse_chunks(),
    }
    if isinstance(ranking, Rows):
        chunks["originals"] = ranking.chunks()
    else:
        chunks["fine"] = in_leaf_order(ranking, centres.tails, 1)
    for name, size in model.shape.sizes().items():
        out.stream(PREFIX + name, chunks[name], size)
    return Stored.map(model.shape, basis.unit, out.mapped)


def _centre_slots(starts: Words, slots: int) -> RowNumbers:
    first = starts[:-1] + slots * np.arange(len(starts) - 1)
    return np.asarray(first[:, None] + np.arange(slots)).ravel()


def _row_slots(starts: Words, slots: int) -> RowNumbers:
    ahead = np.repeat(slots * np.arange(1, len(starts)), np.diff(starts))
    return np.add(ahead, np.arange(len(ahead)), dtype=np.int64)


def _gathered(tables: Sequence[Bytes], where: RowNumbers) -> Iterator[Bytes]:
    size = tables[0].shape[1]
    for span in spans(len(where), size):
        wanted, chunk = where[span].copy(), np.empty((span.stop - span.start, size), np.uint8)
        for table in tables:
            inside = (wanted >= 0) & (wanted < len(table))
            chunk[inside] = table[wanted[inside]]
            wanted -= len(table)
        yield chunk
