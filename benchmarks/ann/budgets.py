"""A method's curves under emulated memory budgets."""

from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.ann import memory
from benchmarks.ann.curves import (
    GOAL,
    Point,
    around,
    bracket,
    contenders,
    distinct,
    frontier,
    time_at,
)
from benchmarks.ann.lab import Lab, Record, note, recording_failure
from benchmarks.ann.methods import Method
from benchmarks.ann.worker import call

UNLIMITED = "none"


@dataclass(frozen=True)
class Emulation:
    seconds: float  # For each point, evictions included.
    read_ahead: bool = True

    def curves(
        self,
        lab: Lab,
        method: Method,
        record: Record,
        budgets: Sequence[int],
        levels: Sequence[float] = (),
    ) -> dict[str, Record]:
        """For each budget in MB: whether the method "fits", its "points" and its "ms" at the goal.

        `record` holds the warm points and the footprint. Besides the points around the goal, those
        that first reach each of `levels` are timed.
        """
        if "failure" in record:
            return {str(b): {"failure": record["failure"]} for b in (*budgets, UNLIMITED)}
        warm = {
            "fits": True,
            "points": frontier(record["points"]),
            "ms": record["ms_at"][str(GOAL)],
        }
        cells: dict[str, Record] = {UNLIMITED: warm}
        allowances = {}
        for budget in sorted(budgets, reverse=True):
            left = int((budget - record["private_mb"]) * 1e6)
            if left < 0:
                cells[str(budget)] = {"fits": False}
            elif not method.mapped or left >= record["bytes"]:
                cells[str(budget)] = warm
            else:
                allowances[str(budget)] = left
        if allowances:
            note(f"holding {method.name} to {', '.join(allowances)} MB")
            cells |= self._pinch(lab, method, _chosen(record["points"], levels), allowances)
        return {str(budget): cells[str(budget)] for budget in (*budgets, UNLIMITED)}

    def _pinch(
        self, lab: Lab, method: Method, points: list[Point], allowances: dict[str, int]
    ) -> dict[str, Record]:
        failure: Record = {}
        with recording_failure(failure, method.name):
            curves, _ = call(
                memory.under_budgets,
                *(method, lab.path(method), lab.data.queries, points),
                *(list(allowances.values()), self.seconds, self.read_ahead),
            )
            return {
                budget: {"fits": True, "file_mb": left / 1e6, "points": curve, "ms": time_at(curve)}
                for (budget, left), curve in zip(allowances.items(), curves, strict=True)
            }
        return dict.fromkeys(allowances, failure)


def _chosen(points: list[Point], levels: Sequence[float]) -> list[Point]:
    """Least refinement reads least, so the first ladder to reach the goal is always among them."""
    chosen = contenders(points, slack=1.1) or frontier(points)[-1:]
    ladders = sorted({p["ladder"] for p in points if p["recall"] >= GOAL and p["setting"]})
    chosen += around(points, ladders[0], GOAL) if ladders else []
    chosen += [point for level in levels for point in bracket(points, level)[-1:]]
    return sorted(distinct(chosen), key=lambda point: point["recall"])


def outcome(cell: Record) -> float | str:
    """What a table shows for one method under one budget."""
    if "failure" in cell:
        return "failed"
    if not cell["fits"]:
        return "does not fit"
    return float(cell["ms"]) if cell["ms"] else f"below {GOAL}"
