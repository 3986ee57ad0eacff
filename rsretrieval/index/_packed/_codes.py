"""Turns rows into records relative to their leaf's centre, and chooses the bits of each span."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval._threads import ordered_map
from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index._container import SectionWriter
from rsretrieval.index._packed import _grouping
from rsretrieval.index._packed._calibration import Probes, recall_lower_bound
from rsretrieval.index._packed._codec import MAX_BITS, Codec
from rsretrieval.index._packed._leaves import Leaves, averaged
from rsretrieval.index._packed._rotation import Basis
from rsretrieval.index._packed._shape import (
    Bits,
    Bytes,
    HalfBits,
    Scratch,
    Shape,
    Words,
    from_halves,
    in_memory,
    span_sizes,
    spans_of,
    to_halves,
)
from rsretrieval.index._space import Floats, Rows, spans


class Centres(NamedTuple):
    """The centres of leaves, as they are stored. The first half of a head is the leaf's summary."""

    heads: HalfBits
    tails: Bytes  # fine records

    def decode(self, leaves: Words, codec: Codec, unit: float) -> Floats:
        centres = codec.decode_tails(self.tails[leaves])
        centres[:, : self.heads.shape[1]] = from_halves(self.heads[leaves], unit)
        return centres


def route_points(rows: Rows, basis: Basis, head: int, out: SectionWriter, threads: int) -> HalfBits:
    """The coordinates of each row that the tree works with."""
    points: HalfBits = out.scratch(np.uint16, (len(rows), head // 2))

    def project(span: slice) -> None:
        points[span] = to_halves(basis.rotation.rotate(rows[span], head // 2), basis.unit)

    list(ordered_map(project, chunks_of(rows), threads))
    return points


def leaf_means(rows: Rows, leaves: Leaves, basis: Basis, out: SectionWriter) -> Floats:
    """The rotated mean of each leaf, with the summary in place of its first coordinates."""
    (count, known), dimension = leaves.summaries.shape, rows.shape[1]
    means: Floats = out.scratch(np.float32, (count, sum(span_sizes(dimension))))
    for span in spans(*rows.shape):
        _grouping.add_rows(means, leaves.leaf_of[span], rows[span])
    averaged(means, leaves.leaf_of)
    for span in spans(*means.shape):
        means[span] = basis.rotation.rotate(np.ascontiguousarray(means[span, :dimension]))
        means[span, :known] = from_halves(leaves.summaries[span], basis.unit)
    return means


def encode_centres(
    means: Floats, codec: Codec, head: int, unit: float, scratch: Scratch = in_memory
) -> Centres:
    heads = scratch(np.uint16, (len(means), head))
    tails = scratch(np.uint8, (len(means), codec.fine_size))
    for span in spans(*means.shape):
        part = means[span].copy()
        heads[span] = to_halves(part[:, :head], unit)
        part[:, :head] = 0
        tails[span] = codec.encode(part)[1]
    return Centres(heads, tails)


def encode_rows(
    rows: Rows,
    leaf_of: Words,
    centres: Centres,
    basis: Basis,
    codec: Codec,
    out: SectionWriter,
    threads: int,
) -> tuple[Bytes, Bytes]:
    """The coarse and fine records, in row order, so that the source is read from end to end."""
    coarse = out.scratch(np.uint8, (len(rows), codec.coarse_size))
    fine = out.scratch(np.uint8, (len(rows), codec.fine_size))

    def encode(span: slice) -> None:
        residuals = basis.rotation.rotate(rows[span])
        residuals -= centres.decode(leaf_of[span], codec, basis.unit)
        coarse[span], fine[span] = codec.encode(residuals)

    list(ordered_map(encode, chunks_of(rows), threads))
    return coarse, fine


def chunks_of(rows: Rows) -> list[slice]:
    """Narrow rows are padded to a whole head when they are rotated."""
    return list(spans(len(rows), max(rows.shape[1], 256)))


_TRIAL_VALUES = 20_000_000
_CODES_SHARE = 0.82  # of the misses that the recall allows; the rest is left to the search
# A longer code lets the search stop sooner, so the shortest one is lengthened by up to a quarter,
# as long as the index stays within this share of the vectors as floats.
_ROOMIER = 1.25
_SHARE_OF_FLOATS = 1 / 8.8
_FREE_BYTES = 1 << 17  # a file this small gains nothing from shorter codes
_SHORT_ROWS = 32  # dimensions; if codes fall short of the recall, such rows are stored whole
_LEFT_BY_COARSE = 0.12
# The variance that a code of so many bits leaves; a trellis coder comes within 1.2 to 2 of 4^-bits.
# With no bits, the gain has to make up for the span, which harms the others about twice as much.
_LEFT = np.array([3, 1.22, 1.38, 1.54, 1.67, 1.79, 1.88, 1.97]) / 4.0 ** np.arange(MAX_BITS + 1)


def smallest(shape: Shape) -> Shape:
    """Whichever is smaller: no fine code to speak of, or the originals of very short rows."""
    bare = replace(shape, bits=(0,) * len(spans_of(shape.dimension)))
    return min(replace(shape, bits=None), bare, key=lambda option: option.cost)


class Spectrum(NamedTuple):
    """The variance of a dimension in each span."""

    shape: Shape
    residual: NDArray[np.float64]  # of the rows about their centres, which codes must describe
    gap: NDArray[np.float64]  # of the differences between neighbours

    @classmethod
    def flat(cls, shape: Shape) -> Self:
        even = np.ones(len(spans_of(shape.dimension)))
        return cls(shape, even, even)

    @property
    def weights(self) -> Floats:
        """The coarse code's relative step in each dimension of the head."""
        starts, sizes, _ = spans_of(self.shape.dimension).T
        steps = np.sqrt(self.residual / self.residual.max()).clip(0.02)
        steps[starts >= self.shape.dimension] = 0
        return np.repeat(steps, sizes)[: self.shape.head].astype(np.float32)

    def ladder(self) -> list[Shape]:
        """Codes from the shortest up. Each bit goes where it takes most error from a distance.

        That error is the code's own times the gap between query and row, so both variances count.
        """
        starts = spans_of(self.shape.dimension)[:, 0]
        harm = self.residual * self.gap * np.where(starts < self.shape.head, _LEFT_BY_COARSE, 1)
        real = np.flatnonzero(starts < self.shape.dimension)
        gains = harm[real, None] * -np.diff(_LEFT)
        bits = [0] * len(starts)
        ladder = [replace(self.shape, bits=tuple(bits))]
        for at in np.argsort(-gains.ravel(), kind="stable"):
            bits[real[at // MAX_BITS]] += 1
            ladder.append(replace(self.shape, bits=tuple(bits)))
        return ladder


def choose_bits(
    spectrum: Spectrum, recall_of: Callable[[Bits | None], float], options: BuildOptions
) -> Bits | None:
    """None if the originals should be stored instead."""
    ladder, originals = spectrum.ladder(), replace(spectrum.shape, bits=None)
    costs = [shape.cost for shape in ladder]
    if options.keep_vectors:
        return None
    if (budget := options.budget) is not None:
        return None if originals.cost <= budget else ladder[bisect_right(costs, budget) - 1].bits
    wanted = 1 - _CODES_SHARE * (1 - options.recall)
    free = max(0, bisect_right(costs, _FREE_BYTES) - 1)
    step = bisect_left(ladder, True, free, key=lambda shape: recall_of(shape.bits) >= wanted)
    if step == len(ladder):
        return None if originals.dimension <= _SHORT_ROWS else ladder[-1].bits
    roomy = min(_ROOMIER * costs[step], _SHARE_OF_FLOATS * originals.sizes()["originals"])
    step = max(step, bisect_right(costs, roomy) - 1)
    return None if originals.cost <= max(costs[step], _FREE_BYTES) else ladder[step].bits


class Trial:
    """The probes and their neighbours, rotated, to try codes on."""

    def __init__(
        self,
        probes: Probes,
        leaf_of: Words,
        means: Floats,
        basis: Basis,
        shape: Shape,
        threads: int,
    ) -> None:
        self._probes, self._unit, self._shape, self._threads = probes, basis.unit, shape, threads
        values = probes.neighbours.shape[1] * means.shape[1]
        neighbours = probes.neighbours[: max(1, _TRIAL_VALUES // values)]
        self._chunks = list(spans(len(neighbours), values))
        self._queries = basis.rotation.rotate(probes.queries[: len(neighbours)])[:, None]
        self._neighbours = np.empty((*neighbours.shape, means.shape[1]), np.float32)
        used, leaves = np.unique(leaf_of[neighbours].ravel(), return_inverse=True)
        self._means, self._leaves = means[used], leaves.astype(np.uint32).reshape(neighbours.shape)
        self._spans = spans_of(shape.dimension)

        def rotate(span: slice) -> NDArray[np.float64]:
            part = self._neighbours[span]
            rotated = basis.rotation.rotate(probes.source[neighbours[span].ravel()])
            part[:] = rotated.reshape(part.shape)
            gaps = part - self._means[self._leaves[span]], part - self._queries[span]
            return np.array([self._shares(gap) for gap in gaps])

        shares = np.sum(list(ordered_map(rotate, self._chunks, threads)), axis=0)
        self.spectrum = Spectrum(shape, *shares)

    def _shares(self, vectors: Floats) -> NDArray[np.float64]:
        """Each row has its own scale, so only the shape of its spectrum counts."""
        starts, sizes = self._spans[:, 0].astype(int), self._spans[:, 1]
        energy = np.add.reduceat(np.square(vectors), starts, axis=2).astype(float)
        shares = energy / energy.sum(axis=2, keepdims=True).clip(1e-300)
        return np.asarray((shares.sum(axis=(0, 1)) + 1e-9) / sizes)

    def recall(self, bits: Bits | None) -> float:
        """What a search would reach if it ranked every row by that code."""
        codec = Codec(spans_of(self._shape.dimension, bits), self.spectrum.weights)
        centres = encode_centres(self._means, codec, self._shape.head, self._unit)

        def recalls(span: slice) -> NDArray[np.float64]:
            neighbours = self._neighbours[span]
            flat = (-1, neighbours.shape[2])
            own = centres.decode(self._leaves[span].ravel(), codec, self._unit)
            records = codec.encode(neighbours.reshape(flat) - own)
            queries = (self._queries[span] - own.reshape(neighbours.shape)).reshape(flat)
            estimates = codec.estimate(queries, *records).reshape(len(neighbours), -1)
            return self._probes.ranking_recalls(estimates, span)

        return recall_lower_bound(
            np.concatenate(list(ordered_map(recalls, self._chunks, self._threads)))
        )
