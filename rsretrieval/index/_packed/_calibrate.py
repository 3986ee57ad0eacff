"""Finds the cheapest search that reaches the recall, and measures the recall at other efforts."""

import math
import statistics
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._threads import ordered_map
from rsretrieval.index._curve import CURVE_K, Curve, effort_for
from rsretrieval.index._format import Json
from rsretrieval.index._packed._codec import YARDSTICK
from rsretrieval.index._packed._probes import Probes, assured
from rsretrieval.index._packed._scanner import Scanner
from rsretrieval.index._space import Floats

_RANKING_COST = 30  # of a shortlisted row, in scanned rows
_TASK_COST = 1 << 22
_MOST_COST = 100_000_000  # of one measurement; a dear search is tried on fewer probes
_LEAST_PROBES = 150
_GROWTH_PROBES = 200
_HANDICAP = 0.8  # a probe has drawn its leaf towards itself, which a new query has not
_STALLED = 0.0005  # a gain in recall too small to tell which limit holds the search back
_OCTAVES = (-6, -4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3.5, 5)  # of the curve, about the default


class Setting(NamedTuple):
    effort: int  # rows whose coarse codes are scanned
    shortlist: int  # those of them that go on to be ranked

    @property
    def cost(self) -> int:
        return self.effort + _RANKING_COST * self.shortlist

    def shortlist_for(self, effort: int, k: int) -> int:
        """Carry the balance of this setting over to another search."""
        ratio = effort / self.effort
        scaled = self.shortlist * max(ratio, math.sqrt(ratio)) * math.sqrt(max(1, k / CURVE_K))
        return max(math.ceil(scaled), k + k // 2 + 4)


_LEAST = Setting(256, 24)


def exhaustive(rows: int) -> Json:
    """For rows that are too few to measure, or all alike: each search ranks all of them."""
    return {"balance": [1, 1], "effort": rows, "curve": [[rows, 1.0]]}


def distance_growth(points: Floats, summaries: Floats) -> float:
    """The power of a leaf's rank by which its squared distance from a usual query grows."""
    near, far = YARDSTICK, 8 * YARDSTICK
    if len(summaries) < 2 * far:
        return 0
    ratios = []
    for point in points[:_GROWTH_PROBES]:
        gaps = summaries - point
        squared = np.partition(np.einsum("ij,ij->i", gaps, gaps), (near, far))
        ratios.append(float(squared[far]) / max(float(squared[near]), 1e-30))
    return round(min(2, math.log(max(1, statistics.median(ratios)), far / near)), 4)


def calibrate(
    scanner: Scanner, probes: Probes, rotated: Floats, ceiling: float, recall: float, threads: int
) -> Json:
    """`ceiling` is the recall that the codes allow."""
    most = len(probes.source) - 1  # scans every leaf; an effort of all rows would rank them all too
    measure = cache(partial(_measure, scanner, probes, rotated, threads))
    near_ceiling = ceiling - 0.1 * (1 - ceiling)
    goal = min(recall, near_ceiling)
    best = _climb(measure, goal, most)
    curve: Curve = []
    for effort in sorted({min(most, math.ceil(best.effort * 2**step)) for step in _OCTAVES}):
        if effort < 4 * CURVE_K and effort < best.effort:
            continue
        reached = measure(Setting(effort, min(most, best.shortlist_for(effort, CURVE_K))))
        curve.append((effort, max(round(reached, 4), curve[-1][1] if curve else 0)))
        if effort >= best.effort and reached >= near_ceiling:
            break
    effort = max(effort_for(curve, min(goal, curve[-1][1])), min(most, _LEAST.effort))
    return {"balance": list(best), "effort": effort, "curve": [list(point) for point in curve]}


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
        hits, _ = scanner.search(probes.queries[which], *sizes, None, rows, rotated[which])
        return probes.recalls(hits, which)

    hidden = probes.hidden[: max(_LEAST_PROBES, _MOST_COST // setting.cost)]
    step = max(1, min(125, _TASK_COST // setting.cost))
    alike = (np.flatnonzero(hidden == count) for count in np.unique(hidden))
    tasks = (group[at : at + step] for group in alike for at in range(0, len(group), step))
    return assured(np.concatenate(list(ordered_map(recalls, tasks, threads))))
