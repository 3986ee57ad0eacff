"""The arithmetic of recall-time curves."""

import math
from collections.abc import Iterable
from typing import NotRequired, TypedDict

import numpy as np

GOAL = 0.95
_LEAST_MISS = 1e-4  # One hit among the 10,000 of a run.

Setting = dict[str, int]


class Point(TypedDict):
    setting: Setting  # Empty for the method's own default.
    ladder: int  # Points of one ladder differ in one knob only.
    recall: float
    recall_queries: int
    ms: float
    timed_queries: int
    read_mb: NotRequired[float]


def frontier(points: Iterable[Point]) -> list[Point]:
    """The points that no other beats in both time and recall, fastest first."""
    best: list[Point] = []
    for point in sorted(points, key=lambda point: (point["ms"], -point["recall"])):
        if not best or point["recall"] > best[-1]["recall"]:
            best.append(point)
    return best


def bracket(points: Iterable[Point], level: float) -> list[Point]:
    """The frontier's last point below `level`, if any, and its first at or above. Else nothing."""
    best = frontier(points)
    above = next((i for i, point in enumerate(best) if point["recall"] >= level), None)
    return [] if above is None else best[max(above - 1, 0) : above + 1]


def time_at(points: Iterable[Point], level: float = GOAL) -> float | None:
    """Milliseconds at a recall, never extrapolated; None if it is not reached.

    Curves are close to straight in log time against log misses, so that is where we interpolate.
    """
    pair = bracket(points, level)
    if not pair:
        return None
    misses = [_log_miss(point["recall"]) for point in reversed(pair)]
    times = [math.log(point["ms"]) for point in reversed(pair)]
    return math.exp(np.interp(_log_miss(level), misses, times))


def _log_miss(recall: float) -> float:
    return math.log(max(1 - recall, _LEAST_MISS))


def around(points: list[Point], ladder: int, level: float) -> list[Point]:
    """A ladder's two rungs around `level`, chosen by recall alone, which has no noise."""
    rungs = sorted((p for p in points if p["ladder"] == ladder), key=lambda p: p["recall"])
    above = [point for point in rungs if point["recall"] >= level]
    return [point for point in rungs if point["recall"] < level][-1:] + above[:1] if above else []


def contenders(points: list[Point], level: float = GOAL, slack: float = 1.25) -> list[Point]:
    """The points around `level` on every ladder that noise could make the fastest."""
    pairs = [around(points, ladder, level) for ladder in sorted({p["ladder"] for p in points})]
    times = [(time, pair) for pair in pairs if (time := time_at(pair, level))]
    best = min((time for time, _ in times), default=0)
    return [point for time, pair in times if time <= slack * best for point in pair]


def distinct(points: Iterable[Point]) -> list[Point]:
    return list({str(point["setting"]): point for point in points}.values())


def performance_lost(points: list[Point], baseline: list[Point]) -> float | None:
    """The share of the baseline's area under recall against log time that `points` lack.

    Areas are taken over the times that both curves cover. A gain is negative.
    """
    curves = [frontier(points), frontier(baseline)]
    if not all(curves):
        return None
    start, stop = max(c[0]["ms"] for c in curves), min(c[-1]["ms"] for c in curves)
    if start >= stop:
        return None
    grid = np.linspace(math.log(start), math.log(stop), 256)
    area, baseline_area = (
        np.interp(grid, [math.log(p["ms"]) for p in curve], [p["recall"] for p in curve]).mean()
        for curve in curves
    )
    return float(1 - area / baseline_area)


def ratio(value: float | None, baseline: float | None) -> float | None:
    return None if value is None or not baseline else value / baseline
