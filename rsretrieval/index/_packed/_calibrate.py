"""Finds the cheapest search that reaches the recall, and measures the recall at other efforts."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._curve import CURVE_K, Curve, effort_for
from rsretrieval.index._format import Json
from rsretrieval.index._packed._probes import Probes, assured
from rsretrieval.index._packed._scanner import Scanner
from rsretrieval.index._space import Floats
from rsretrieval.index._threads import ordered_map

_LEAST_EFFORT = 256
_LEAST_SHORTLIST = 24
_RANKING_COST = 30  # of a shortlisted row, in scanned rows
_TASK_COST = 1 << 22
_MOST_COST = 100_000_000  # of one measurement; a dear search is tried on fewer probes
_LEAST_PROBES = 150
_HANDICAP = 0.9  # a probe has drawn its leaf towards itself, which a new query has not
_SETTLED = 0.0005  # a gain in recall that is not worth twice the work


class Setting(NamedTuple):
    effort: int
    shortlist: int

    @property
    def cost(self) -> int:
        return self.effort + _RANKING_COST * self.shortlist


def shortlist_for(effort: int, k: int, share: float) -> int:
    """How many of the scanned rows go on to be ranked."""
    return max(math.ceil(effort * share * math.sqrt(max(1, k / CURVE_K))), k + k // 2 + 4)


def exhaustive(rows: int) -> Json:
    """For rows that are too few to measure, or all alike: each search examines all of them."""
    return {"share": 1, "effort": rows, "curve": [[rows, 1.0]]}


def calibrate(
    scanner: Scanner, probes: Probes, rotated: Floats, ceiling: float, recall: float, threads: int
) -> Json:
    """`ceiling` is the recall that the codes allow."""
    rows = len(probes.source)
    most = rows - 1  # this scans every leaf; an effort of all rows would also rank them all

    @cache
    def measure(setting: Setting) -> float:
        effort = most if setting.effort == most else round(setting.effort * _HANDICAP)

        def recalls(span: slice) -> NDArray[np.float64]:
            found = np.empty(span.stop - span.start)
            for hidden in np.unique(probes.hidden[span]).tolist():
                # Hidden rows take places that a new query would have free.
                which = np.flatnonzero(probes.hidden[span] == hidden) + span.start
                sizes = CURVE_K + hidden, effort, setting.shortlist + hidden
                hits, _ = scanner.search(probes.queries[which], *sizes, None, rows, rotated[which])
                found[which - span.start] = probes.recalls(hits, which)
            return found

        count = min(len(rotated), max(_LEAST_PROBES, _MOST_COST // setting.cost))
        step = max(1, min(125, _TASK_COST // setting.cost))
        parts = (slice(at, min(at + step, count)) for at in range(0, count, step))
        return assured(np.concatenate(list(ordered_map(recalls, parts, threads))))

    goal = min(recall, ceiling - 0.1 * (1 - ceiling))
    best = Setting(min(most, _LEAST_EFFORT), min(most, _LEAST_SHORTLIST))
    while measure(best) < goal and best.shortlist < most:
        effort, shortlist = best
        wider = Setting(min(most, 2 * effort), shortlist)
        longer = Setting(max(effort, min(most, 2 * shortlist)), min(most, 2 * shortlist))
        gains = {step: measure(step) - measure(best) for step in (wider, longer) if step != best}
        if max(gains.values()) < _SETTLED:
            if measure(best) >= goal - 0.1 * (1 - goal) and effort >= most:
                break
            best = Setting(wider.effort, longer.shortlist)
        else:
            best = max(gains, key=lambda step: gains[step] / (step.cost - best.cost))

    share = best.shortlist / best.effort
    curve: Curve = []
    for effort in _efforts(best.effort, most):
        reached = measure(Setting(effort, min(most, shortlist_for(effort, CURVE_K, share))))
        curve.append((effort, max(round(reached, 4), curve[-1][1] if curve else 0)))
        if effort >= best.effort and reached >= max(goal, ceiling - 0.1 * (1 - ceiling)):
            break
    effort = max(effort_for(curve, min(goal, curve[-1][1])), min(most, _LEAST_EFFORT))
    return {"share": share, "effort": effort, "curve": [list(point) for point in curve]}


def _efforts(middle: int, most: int) -> list[int]:
    """Close together around the default, and further apart away from it."""
    octaves = (-6, -5, -4, -3, -2, -1.5, -1, -0.5, 0, 1, 2, 3.5, 5)
    return sorted({min(most, max(4 * CURVE_K, round(middle * 2**step))) for step in octaves})
