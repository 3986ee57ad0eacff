"""Groups rows into leaves, and grows the anchor tree over the leaves' summaries."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._threads import ordered_map
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed import _grouping
from rsretrieval.index._packed._codec import BUCKET, MOST_SKETCHED, SKETCH, SKETCH_STEPS
from rsretrieval.index._packed._shape import (
    HalfBits,
    Scratch,
    Words,
    from_halves,
    has_sketches,
    in_memory,
    to_halves,
)
from rsretrieval.index._space import Floats, spans

_CANDIDATES = 64  # rows of a node from which its anchors are chosen
_NODES_A_TASK = 128
_ROUNDS = 5
_NEIGHBOURS = 128  # leaves that a row can move to in one round
_SCORED = 1536  # leaves among which those are sought
_ROWS_A_TASK = 8192


class Leaves(NamedTuple):
    """Leaves in the order of their tree, none of them empty."""

    summaries: HalfBits
    nodes: Words  # two anchors, which are leaves, and the bits of a float offset
    leaf_of: Words  # for each row

    def rows_in_order(self, scratch: Scratch) -> tuple[Words, Words]:
        """The rows, leaf by leaf, and where each leaf starts among them."""
        sizes = _grouping.leaf_sizes(self.leaf_of, len(self.summaries))
        starts = np.append(0, sizes.cumsum()).astype(np.uint32)
        order = scratch(np.uint32, self.leaf_of.shape)
        _grouping.sort_by_leaf(self.leaf_of, starts, order)
        return order, starts


def make_leaves(
    points: HalfBits, count: int, random: np.random.Generator, scratch: Scratch, threads: int
) -> Leaves:
    """Split the points into `count` leaves by anchor pairs, then let rows move to nearer leaves."""
    order, _ = _grow(points, count, random, scratch, threads)
    leaf_of = scratch(np.uint32, order.shape)
    ends = np.arange(1, count + 1) * len(points) // count
    for span in _row_spans(len(points)):
        leaf_of[order[span]] = np.searchsorted(ends, np.arange(span.start, span.stop), "right")
    del order
    for _ in range(_ROUNDS):
        leaves, _ = arrange(_summaries(points, leaf_of, count, scratch), leaf_of, random)
        count = len(leaves.summaries)
        _move(points, leaves, scratch, threads)
    leaves, _ = arrange(leaves.summaries, leaf_of, random)
    return leaves._replace(leaf_of=_reachable(points, leaves, scratch, threads))


def _row_spans(count: int) -> Iterator[slice]:
    return spans(count, 8)


def _summaries(points: HalfBits, leaf_of: Words, count: int, scratch: Scratch) -> HalfBits:
    sums = scratch(np.float32, (count, points.shape[1]))
    for span in spans(*points.shape):
        _grouping.add_rows(sums, leaf_of[span], from_halves(points[span]))
    averaged(sums, leaf_of)
    return np.concatenate([to_halves(sums[span]) for span in spans(*sums.shape)])


def averaged(sums: Floats, leaf_of: Words) -> None:
    sums /= _grouping.leaf_sizes(leaf_of, len(sums)).clip(1).astype(np.float32)[:, None]


def arrange(
    summaries: HalfBits, leaf_of: Words, random: np.random.Generator
) -> tuple[Leaves, RowNumbers]:
    """Grow the tree over the leaves that have rows, and renumber `leaf_of` in place.

    Also returns each leaf's former number.
    """
    used = np.flatnonzero(_grouping.leaf_sizes(leaf_of, len(summaries)))
    buckets = -(-len(used) // BUCKET)
    order, nodes = _grow(summaries[used], buckets, random, in_memory, 1)
    former = used[order]
    renumbered = np.zeros(len(summaries), np.uint32)
    renumbered[former] = np.arange(len(former))
    nodes[:, :2] = renumbered[used[nodes[:, :2]]]
    for span in _row_spans(len(leaf_of)):
        leaf_of[span] = renumbered[leaf_of[span]]
    return Leaves(summaries[former], nodes, leaf_of), former


def sketches_of(summaries: HalfBits) -> NDArray[np.int16]:
    """A row for each bucket, by pair of coordinates and then by leaf. Unused places lie far off."""
    leaves, buckets = len(summaries), -(-len(summaries) // BUCKET)
    sketches = np.empty((buckets, SKETCH // 2, BUCKET, 2), np.int16)
    for span in spans(buckets, SKETCH * BUCKET):
        bounds = np.arange(span.start, span.stop + 1)[:, None] * leaves // buckets
        places = bounds[:-1] + np.arange(BUCKET)
        values = from_halves(summaries[places.clip(max=leaves - 1), :SKETCH]) * SKETCH_STEPS
        values[places >= bounds[1:]] = MOST_SKETCHED
        rounded = np.rint(values.clip(-MOST_SKETCHED, MOST_SKETCHED))
        sketches[span] = rounded.reshape(-1, BUCKET, SKETCH // 2, 2).swapaxes(1, 2)
    return sketches.reshape(buckets, -1)


def assign_leaves(
    points: HalfBits, summaries: HalfBits, nodes: Words, threads: int, present: Words | None = None
) -> Words:
    """For each point, a leaf that a search for it meets: its present one, or else the nearest.

    `present` is changed in place.
    """
    sketched = has_sketches(len(summaries), 2 * summaries.shape[1])
    router = _grouping.Router(summaries, nodes, sketches_of(summaries) if sketched else None)
    assigned = np.full(len(points), len(summaries), np.uint32) if present is None else present
    parts = (slice(at, at + _ROWS_A_TASK) for at in range(0, len(points), _ROWS_A_TASK))
    list(ordered_map(lambda span: router.assign(points[span], assigned[span]), parts, threads))
    return assigned


def _reachable(points: HalfBits, leaves: Leaves, scratch: Scratch, threads: int) -> Words:
    """Leaves for the rows such that each is found by a search for itself."""
    present = leaves.leaf_of
    assigned: Words = scratch(np.uint32, present.shape)
    assigned[:] = present
    assign_leaves(points, leaves.summaries, leaves.nodes, threads, assigned)
    # Dropping a leaf would take a new tree, so the rows of one that is left empty stay.
    while (empty := _grouping.leaf_sizes(assigned, len(leaves.summaries)) == 0).any():
        for span in _row_spans(len(points)):
            np.copyto(assigned[span], present[span], where=empty[present[span]])
    return assigned


def _move(points: HalfBits, leaves: Leaves, scratch: Scratch, threads: int) -> None:
    router = _grouping.Router(leaves.summaries, leaves.nodes)
    order, starts = leaves.rows_in_order(scratch)

    def move(bounds: tuple[int, int]) -> None:
        router.move(points, order, starts, *bounds, _NEIGHBOURS, _SCORED, leaves.leaf_of)

    cuts = np.searchsorted(starts, [*range(0, len(points), _ROWS_A_TASK), len(points)])
    list(ordered_map(move, pairwise(cuts.tolist()), threads))


def _grow(
    points: HalfBits, parts: int, random: np.random.Generator, scratch: Scratch, threads: int
) -> tuple[Words, Words]:
    """Order the points into equal parts, a level of the tree at a time. Also returns the nodes."""
    order, keys = scratch(np.uint32, (len(points),)), scratch(np.uint64, (len(points),))
    for span in _row_spans(len(points)):
        order[span] = np.arange(span.start, span.stop)
    nodes = np.empty((parts - 1, 3), np.uint32)

    def split(task: tuple[RowNumbers, Floats]) -> None:
        ranges, jitter = task
        bounds = ranges * len(points) // parts
        sizes = bounds[:, 2:] - bounds[:, :1]
        steps = ((np.arange(_CANDIDATES) + jitter) * sizes / _CANDIDATES).astype(np.int64)
        anchors = _widest_pairs(points, order[bounds[:, :1] + np.minimum(steps, sizes - 1)])
        offsets = _grouping.split(points, order, bounds, anchors, keys)
        nodes[ranges[:, 1] - 1] = np.column_stack([anchors, offsets.view(np.uint32)])

    level = np.array([[0, parts]])
    while len(level := level[level[:, 1] - level[:, 0] > 1]):
        ranges = np.column_stack([level[:, 0], level.sum(axis=1) // 2, level[:, 1]])
        cuts = range(0, len(ranges), step := min(_NODES_A_TASK, -(-len(ranges) // 8)))
        groups = (ranges[at : at + step] for at in cuts)
        tasks = ((group, random.random((len(group), _CANDIDATES), np.float32)) for group in groups)
        list(ordered_map(split, tasks, threads))
        level = np.concatenate([ranges[:, :2], ranges[:, 1:]])
    return order, nodes


def _widest_pairs(points: HalfBits, candidates: Words) -> Words:
    """For each row of candidates, the pair along whose line they spread the most."""
    sample = from_halves(points[candidates])
    sample -= sample.mean(axis=1, keepdims=True)
    products = sample @ sample.transpose(0, 2, 1)

    def between_pairs(matrix: Floats) -> Floats:
        own = np.einsum("nii->ni", matrix)
        apart: Floats = own[:, :, None] + own[:, None, :] - 2 * matrix
        return apart.reshape(len(matrix), -1)

    lengths = between_pairs(products)
    # The floor keeps a pair of copies, whose line is only rounding, from winning.
    spread = between_pairs(products @ products) / (
        lengths + 1e-3 * lengths.max(axis=1, keepdims=True) + 1e-30
    )
    pairs = np.column_stack(np.divmod(spread.argmax(axis=1), _CANDIDATES))
    return np.take_along_axis(candidates, pairs, axis=1)
