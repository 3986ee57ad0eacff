"""The recall curve that a build measures, and the effort that it implies."""

import math
from typing import Any

import numpy as np

from rsretrieval.index._options import whole_number

Curve = list[tuple[int, float]]
CURVE_K = 10


def effort_for(curve: Curve, recall: float) -> int:
    """The effort at which the curve reaches `recall`, or its last if it never does."""
    below = None
    for effort, reached in curve:
        if reached >= recall:
            if below is None:
                return effort
            share = (recall - below[1]) / (reached - below[1])
            return min(effort, math.ceil(below[0] * math.pow(effort / below[0], share)))
        below = effort, reached
    return curve[-1][0]


def recall_at(curve: Curve, effort: int) -> float:
    efforts, recalls = np.array(curve, float).T
    return float(np.interp(math.log(effort), np.log(efforts), recalls))


def widened(effort: int, k: int) -> int:
    """Carry an effort that was calibrated for ten hits over to more."""
    return effort if k <= CURVE_K else math.ceil(effort * math.sqrt(k / CURVE_K))


def parse_curve(stored: Any) -> Curve:
    """Raises ValueError or TypeError if it is malformed."""
    curve = [(whole_number("effort", at, 1, 2**62), float(recall)) for at, recall in stored]
    if not curve or not all(0 <= recall <= 1 for _, recall in curve):
        raise ValueError("the recall curve is malformed")
    return curve
