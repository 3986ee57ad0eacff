"""Groups rows into leaves, and grows the anchor tree over the leaves' summaries."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsretrieval._threads import ordered_map
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed import _grouping
from rsretrieval.index._packed._codec import BUCKET
from rsretrieval.index._packed._shape import HalfBits, Words, from_halves, to_halves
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

    def rows_in_order(self) -> tuple[RowNumbers, Words]:
        """The rows, leaf by leaf, and where each leaf starts among them."""
        sizes = np.bincount(self.leaf_of, minlength=len(self.summaries))
        return np.argsort(self.leaf_of, kind="stable"), np.append(0, sizes.cumsum()).astype("u4")


def make_leaves(points: HalfBits, count: int, random: np.random.Generator, threads: int) -> Leaves:
    """Split the points into `count` leaves by anchor pairs, then let rows move to nearer leaves."""
    order, _ = _grow(points, count, random, threads)
    leaf_of = np.empty(len(points), np.uint32)
    leaf_of[order] = np.repeat(
        np.arange(count), np.diff(np.arange(count + 1) * len(points) // count)
    )
    summaries = np.empty((count, points.shape[1]), np.uint16)
    for _ in range(_ROUNDS):
        sums = np.zeros(summaries.shape, np.float32)
        for span in spans(*points.shape):
            _grouping.add_rows(sums, leaf_of[span], from_halves(points[span]))
        summaries = to_halves(averaged(sums, leaf_of))
        leaves, _ = arrange(summaries, leaf_of, random)
        summaries, leaf_of = leaves.summaries, _moved(points, leaves, threads)
    leaves, _ = arrange(summaries, leaf_of, random)
    # So that each row is found by a search for itself.
    assigned = assign_leaves(points, leaves.summaries, leaves.nodes, threads, leaves.leaf_of)
    deserted = np.bincount(assigned, minlength=len(leaves.summaries)) == 0
    while deserted.any():  # dropping a leaf would take a new tree, so its rows stay
        assigned = np.where(deserted[leaves.leaf_of], leaves.leaf_of, assigned)
        deserted = np.bincount(assigned, minlength=len(deserted)) == 0
    return leaves._replace(leaf_of=assigned)


def averaged(sums: Floats, leaf_of: Words) -> Floats:
    sums /= np.bincount(leaf_of, minlength=len(sums)).clip(1).astype(np.float32)[:, None]
    return sums


def arrange(
    summaries: HalfBits, leaf_of: Words, random: np.random.Generator
) -> tuple[Leaves, RowNumbers]:
    """Grow the tree over the leaves that have rows. Also returns each one's former number."""
    used = np.flatnonzero(np.bincount(leaf_of, minlength=len(summaries)))
    order, nodes = _grow(summaries[used], -(-len(used) // BUCKET), random, 1)
    former = used[order]
    renumbered = np.zeros(len(summaries), np.uint32)
    renumbered[former] = np.arange(len(former))
    nodes[:, :2] = renumbered[used[nodes[:, :2]]]
    return Leaves(summaries[former], nodes, renumbered[leaf_of]), former


def assign_leaves(
    points: HalfBits, summaries: HalfBits, nodes: Words, threads: int, present: Words | None = None
) -> Words:
    """For each point, a leaf that a search for it meets: its present one, or else the nearest."""
    router = _grouping.Router(summaries, nodes)
    assigned = (
        np.full(len(points), len(summaries), np.uint32) if present is None else present.copy()
    )
    parts = (slice(at, at + _ROWS_A_TASK) for at in range(0, len(points), _ROWS_A_TASK))
    list(ordered_map(lambda span: router.assign(points[span], assigned[span]), parts, threads))
    return assigned


def _moved(points: HalfBits, leaves: Leaves, threads: int) -> Words:
    router = _grouping.Router(leaves.summaries, leaves.nodes)
    order, starts = leaves.rows_in_order()
    leaf_of = np.empty_like(leaves.leaf_of)

    def move(bounds: tuple[int, int]) -> None:
        router.move(points, order, starts, *bounds, _NEIGHBOURS, _SCORED, leaf_of)

    cuts = np.searchsorted(starts, [*range(0, len(points), _ROWS_A_TASK), len(points)])
    list(ordered_map(move, pairwise(cuts.tolist()), threads))
    return leaf_of


def _grow(
    points: HalfBits, parts: int, random: np.random.Generator, threads: int
) -> tuple[Words, Words]:
    """Order the points into equal parts, a level of the tree at a time. Also returns the nodes."""
    order = np.arange(len(points), dtype=np.uint32)
    nodes = np.empty((parts - 1, 3), np.uint32)

    def split(task: tuple[RowNumbers, Floats]) -> None:
        ranges, jitter = task
        bounds = ranges * len(points) // parts
        sizes = bounds[:, 2:] - bounds[:, :1]
        steps = ((np.arange(_CANDIDATES) + jitter) * sizes / _CANDIDATES).astype(np.int64)
        anchors = _widest_pairs(points, order[bounds[:, :1] + np.minimum(steps, sizes - 1)])
        offsets = _grouping.split(points, order, bounds, anchors)
        nodes[ranges[:, 1] - 1] = np.column_stack([anchors, offsets.view(np.uint32)])

    level = np.array([[0, parts]])
    while len(level := level[level[:, 1] - level[:, 0] > 1]):
        ranges = np.column_stack([level[:, 0], level.sum(axis=1) // 2, level[:, 1]])
        jitter = random.random((len(ranges), _CANDIDATES), np.float32)
        cuts = range(0, len(ranges), step := min(_NODES_A_TASK, -(-len(ranges) // 8)))
        tasks = ((ranges[at : at + step], jitter[at : at + step]) for at in cuts)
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
