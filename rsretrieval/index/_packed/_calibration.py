"""Measures a build on sample rows, and finds the cheapest search that reaches the recall.

A stored row has closer neighbours than a new query: itself, its copies, overlapping tiles, other
dates of its place. These duplicates would flatter the recall, so they are hidden from the count.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval._threads import ordered_map
from rsretrieval.index._container import Json
from rsretrieval.index._layout import CURVE_K, Curve, RowNumbers, effort_for
from rsretrieval.index._packed._codec import REFERENCE_RANK, Scanner, shortlist_for
from rsretrieval.index._packed._grouping import Smallest, find_copies, fingerprints
from rsretrieval.index._packed._shape import HalfBits, Scratch, Words, from_halves
from rsretrieval.index._space import Floats, Rows, spans

_PROBES = 1000
_NEIGHBOURS = 24  # neighbours that are known for each probe
# A neighbour is a duplicate if its squared distance is below this share of the farthest known
# one's. The bar is higher after the first few, as in few dimensions true neighbours spread widely.
_DUPLICATE_WITHIN = np.array([0.55] * 4 + [0.1] * 12)
_KNOWN = _NEIGHBOURS + len(_DUPLICATE_WITHIN)
_MOST_HIDDEN = 1000
_ROUNDING = 1 + 1e-5
_RESOLVED = 1e-4  # of a probe's squared norm; products in float32 cannot rank neighbours within it
# In standard errors. Two are for other queries, which must reach the figure too. The third is for
# the rounding of a query that has no very near row, which a probe escapes by finding itself.
_MARGIN = 3


def recall_lower_bound(recalls: NDArray[np.float64]) -> float:
    """The recall that can be promised, from that of each probe."""
    return max(0, float(recalls.mean() - _MARGIN * recalls.std() / np.sqrt(len(recalls))))


@dataclass(frozen=True)
class Probes:
    source: Rows
    first_copy: Words  # for each row of the source; it stands for all of its copies below
    queries: Floats
    duplicates: RowNumbers  # the probe's own row first, and padded with -1
    hidden: RowNumbers  # how many rows that makes, with their copies
    neighbours: RowNumbers  # the nearest of the other rows, nearest first
    squared: Floats  # their squared distances
    radii: Floats  # that of the tenth nearest, copies counted

    @classmethod
    def draw(
        cls, rows: Rows, centre: Floats, random: np.random.Generator, scratch: Scratch
    ) -> Self | None:
        """Distinct rows; None if too few rows differ to measure anything."""
        first_copy, copies = _copies(rows, scratch)
        own = _sample_distinct(copies, random)
        if len(own) <= _KNOWN:
            return None
        queries = rows[own]
        near = _nearest(queries, own, rows, copies, centre)
        squared = _squared(queries, rows, near)
        reach = np.square(queries - centre, dtype=float).sum(axis=1)
        if len(close := np.flatnonzero(squared.max(axis=1) < _RESOLVED * reach)):
            near[close] = _nearest(queries[close], own[close], rows, copies, centre, wide=True)
            squared[close] = _squared(queries[close], rows, near[close])
        order = np.lexsort((near, squared))
        near, squared = np.take_along_axis(near, order, 1), np.take_along_axis(squared, order, 1)
        is_duplicate = squared[:, :-_NEIGHBOURS] < _DUPLICATE_WITHIN * squared[:, -1:]
        is_duplicate &= copies[near[:, :-_NEIGHBOURS]].cumsum(axis=1) <= _MOST_HIDDEN
        duplicates = np.column_stack([own, np.where(is_duplicate, near[:, :-_NEIGHBOURS], -1)])
        hidden = (copies[duplicates] * (duplicates >= 0)).sum(axis=1, dtype=np.int64)
        rest = is_duplicate.sum(axis=1)[:, None] + np.arange(_NEIGHBOURS)
        neighbours, squared = (
            np.take_along_axis(near, rest, 1),
            np.take_along_axis(squared, rest, 1),
        )
        tenth = (copies[neighbours].cumsum(axis=1) < CURVE_K).sum(axis=1, keepdims=True)
        radii = np.take_along_axis(squared, tenth, 1) * np.float32(_ROUNDING)
        return cls(rows, first_copy, queries, duplicates, hidden, neighbours, squared, radii)

    def recalls(self, hits: RowNumbers, which: RowNumbers) -> NDArray[np.float64]:
        """For those probes, the share of the first ten hits that are as near as the true ten."""
        hits = self.first_copy[hits].astype(np.int64)
        counted = _among(hits, self.duplicates[which]).argsort(kind="stable")[:, :CURVE_K]
        hits, radii = np.take_along_axis(hits, counted, 1), self.radii[which]
        within = np.where(self.squared[which] <= radii, self.neighbours[which], -1)
        good = _among(hits, within)
        # Where even the last neighbour ties, rows that are not listed can be just as near.
        if len(tied := np.flatnonzero(within[:, -1] >= 0)):
            good[tied] = _squared(self.queries[which][tied], self.source, hits[tied]) <= radii[tied]
        return np.asarray(good.mean(axis=1))

    def ranking_recalls(self, estimates: Floats, which: slice) -> NDArray[np.float64]:
        """The same for the neighbours alone, ranked by estimates of their distances."""
        squared = self.squared[which]
        best = np.take_along_axis(squared, estimates.argsort(kind="stable")[:, :CURVE_K], 1)
        return np.asarray((best <= squared[:, CURVE_K - 1, None] * _ROUNDING).mean(axis=1))


def _copies(rows: Rows, scratch: Scratch) -> tuple[Words, Words]:
    """For each row, the first that equals it, and how many rows it is the first of."""
    count = len(rows)
    prints = scratch(np.uint64, (count,))
    for span in spans(*rows.shape):
        prints[span] = fingerprints(rows[span])
    first_copy, copies = scratch(np.uint32, (count,)), scratch(np.uint32, (count,))
    find_copies(prints, scratch(np.uint32, (2 * count,)), first_copy, copies)
    return first_copy, copies


def _sample_distinct(copies: Words, random: np.random.Generator) -> RowNumbers:
    """In random order: those with the lowest lots among the first copies that have few others."""
    chosen, lots = np.empty(0, np.int64), np.empty(0)
    for span in spans(len(copies), 8):
        usable = span.start + np.flatnonzero((copies[span] > 0) & (copies[span] <= _MOST_HIDDEN))
        chosen, lots = np.append(chosen, usable), np.append(lots, random.random(len(usable)))
        lowest = np.argsort(lots)[:_PROBES]
        chosen, lots = chosen[lowest], lots[lowest]
    return chosen


def _among(rows: RowNumbers, others: RowNumbers) -> NDArray[np.bool_]:
    return np.asarray((rows[:, :, None] == others[:, None, :]).any(axis=2))


def _nearest(
    queries: Floats,
    own: RowNumbers,
    rows: Rows,
    copies: Words,
    centre: Floats,
    wide: bool = False,
) -> RowNumbers:
    """By brute force. Centring keeps a large mean from drowning the distances in rounding."""
    centre = centre.astype(float) if wide else centre
    smallest, centred = Smallest(own, _KNOWN), queries - centre
    for span in spans(len(rows), max(rows.shape[1], 256)):
        part = rows[span] - centre
        norms, products = np.einsum("ij,ij->i", part, part), centred @ part.T
        if wide:  # only the whole squared distance survives being rounded to float32
            products -= (norms + np.square(centred).sum(axis=1, keepdims=True)) / 2
            norms, products = np.zeros(len(part), np.float32), products.astype(np.float32)
        norms[copies[span] == 0] = np.inf
        smallest.offer(products, norms, span.start)
    return smallest.rows()


def _squared(queries: Floats, rows: Rows, near: RowNumbers) -> Floats:
    squared = np.empty(near.shape, np.float32)
    for span in spans(len(near), near.shape[1] * rows.shape[1]):
        gaps = rows[near[span].ravel()].reshape(*near[span].shape, -1) - queries[span, None]
        squared[span] = np.einsum("ijk,ijk->ij", gaps, gaps)
    return squared


_RANKING_COST = 20  # of a shortlisted row, in scanned rows
_TASK_COST = 1 << 22
_MOST_COST = 100_000_000  # of one measurement; a dear search is tried on fewer probes
_LEAST_PROBES = 150
_GROWTH_PROBES = 200
_HANDICAP = 0.8  # a probe has drawn its leaf towards itself, which a new query has not
_STALLED = 0.0005  # a gain in recall too small to tell which limit holds the search back
_CUTOFFS = (1.03, 1.045, 1.06, 1.08, 1.1, 1.13, 1.16, 1.2, 1.25, 1.32, 1.4, 1.6, 2.0, 1e6)
_CUTOFF_SHARE = 0.03  # of the misses that the recall allows, for each cutoff
_FEWEST_FOR_CUTOFFS = 4096  # rows
_OCTAVES = (-6, -4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3.5, 5)  # of the curve, about the default


class Setting(NamedTuple):
    effort: int  # rows whose coarse codes are scanned
    shortlist: int  # those of them that go on to be ranked

    @property
    def cost(self) -> int:
        return self.effort + _RANKING_COST * self.shortlist


_LEAST = Setting(256, 24)


def exhaustive(rows: int) -> Json:
    """For rows that are too few to measure, or all alike: each search ranks all of them."""
    return {"balance": [1, 1], "cutoffs": [], "effort": rows, "curve": [[rows, 1.0]]}


def distance_growth(points: Floats, summaries: HalfBits, unit: float) -> float:
    """The power of a leaf's rank by which its squared distance from a usual query grows."""
    near, far = REFERENCE_RANK, 8 * REFERENCE_RANK
    if len(summaries) < 2 * far:
        return 0
    scaled = points[:_GROWTH_PROBES] / np.float64(unit)
    nearest = np.empty((len(scaled), 0))
    for span in spans(len(summaries), len(scaled)):
        part = from_halves(summaries[span]).astype(float)
        squared = np.square(part).sum(axis=1) - 2 * scaled @ part.T
        nearest = np.partition(np.hstack([nearest, squared]), (near, far))[:, : far + 1]
    nearest += np.square(scaled).sum(axis=1, keepdims=True)
    ratios = nearest[:, far] / nearest[:, near].clip(1e-30)
    return round(min(2, math.log(max(1, float(np.median(ratios))), far / near)), 4)


def calibrate(
    scanner: Scanner, probes: Probes, rotated: Floats, ceiling: float, recall: float, threads: int
) -> Json:
    """`ceiling` is the recall that the codes allow."""
    most = len(probes.source) - 1  # scans every leaf; an effort of all rows would rank them all too
    measure = cache(partial(_measure, scanner, probes, rotated, threads))
    near_ceiling = ceiling - 0.1 * (1 - ceiling)
    goal = min(recall, near_ceiling)
    best, cutoffs = _climb(measure, goal, most), tuple[float, ...]()
    if goal == recall and most >= _FEWEST_FOR_CUTOFFS:
        trial = partial(_measure, scanner, probes, rotated, threads, best)
        cutoffs = _choose_cutoffs(scanner, trial, best, measure(best), _CUTOFF_SHARE * (1 - recall))
        measure.cache_clear()
    curve: Curve = []
    # From one leaf to two the recall jumps, and no effort gives what lies between.
    least = min(best.effort, max(4 * CURVE_K, math.ceil(1.3 * most / scanner.leaves)))
    for effort in sorted({min(most, max(least, math.ceil(best.effort * 2**s))) for s in _OCTAVES}):
        reached = measure(Setting(effort, min(most, shortlist_for(best, effort, CURVE_K))))
        curve.append((effort, max(round(reached, 4), curve[-1][1] if curve else 0)))
        if effort >= best.effort and reached >= near_ceiling:
            break
    effort = max(effort_for(curve, min(goal, curve[-1][1])), min(most, _LEAST.effort))
    points = [list(point) for point in curve]
    return {"balance": list(best), "cutoffs": list(cutoffs), "effort": effort, "curve": points}


def _choose_cutoffs(
    scanner: Scanner, measure: Callable[[], float], balance: Setting, recall: float, loss: float
) -> tuple[float, ...]:
    """Give the scanner the lowest cutoffs that each cost no more recall than `loss`."""
    cutoffs = [_CUTOFFS[-1]] * scanner.cutoff_count

    def is_enough(part: int, cutoff: float) -> bool:
        scanner.set_cutoffs((*cutoffs[:part], cutoff, *cutoffs[part + 1 :]), balance)
        return measure() >= recall - (part + 1) * loss

    for part in range(len(cutoffs)):
        cutoffs[part] = _CUTOFFS[bisect_left(_CUTOFFS[:-1], True, key=partial(is_enough, part))]
    chosen = tuple(cutoffs) if min(cutoffs, default=math.inf) < _CUTOFFS[-1] else ()
    scanner.set_cutoffs(chosen, balance)
    return chosen


def _climb(measure: Callable[[Setting], float], goal: float, most: int) -> Setting:
    """Raise whichever of the two limits buys more recall for its cost, until the goal is met."""
    best = Setting(*(min(most, limit) for limit in _LEAST))
    while (reached := measure(best)) < goal and best.shortlist < most:
        factor = 2 if goal - reached > 0.04 else math.sqrt(2)
        effort, shortlist = (min(most, round(limit * factor)) for limit in best)
        steps = Setting(effort, best.shortlist), Setting(max(best.effort, shortlist), shortlist)
        gains = {step: measure(step) - reached for step in steps if step != best}
        if max(gains.values()) >= _STALLED:
            best = max(gains, key=lambda step: gains[step] / (step.cost - best.cost))
        elif best.effort == most and goal - reached < 0.1 * (1 - goal):
            break
        else:
            best = Setting(*(min(most, 2 * limit) for limit in best))
    return best


def _measure(
    scanner: Scanner, probes: Probes, rotated: Floats, threads: int, setting: Setting
) -> float:
    rows = len(probes.source)
    effort = setting.effort if setting.effort == rows - 1 else round(setting.effort * _HANDICAP)

    def recalls(which: NDArray[np.int64]) -> NDArray[np.float64]:
        # Hidden rows take places that a new query would have free.
        hidden = int(probes.hidden[which[0]])
        sizes = CURVE_K + hidden, effort, setting.shortlist + hidden
        hits = scanner.search(probes.queries[which], *sizes, rotated[which])
        return probes.recalls(hits, which)

    hidden = probes.hidden[: max(_LEAST_PROBES, _MOST_COST // setting.cost)]
    step = max(1, min(125, _TASK_COST // setting.cost))
    alike = (np.flatnonzero(hidden == count) for count in np.unique(hidden))
    tasks = (group[at : at + step] for group in alike for at in range(0, len(group), step))
    return recall_lower_bound(np.concatenate(list(ordered_map(recalls, tasks, threads))))
