"""What a layout provides. Updates, row numbers, metrics and threads are handled above it.

A layout sees dense rows 0..n-1, n >= 1, of finite float32 values, scaled so that their squares
neither overflow nor vanish. Under cosine they have unit length and the layout
works with Euclidean distance. It names its sections "<layout>/<name>".
"""

import importlib
import math
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._build_options import BuildOptions, whole_number
from rsretrieval.index._container import IndexFile, Json, SectionWriter
from rsretrieval.index._space import Floats, Rows

RowNumbers = NDArray[np.int64]
Mask = NDArray[np.uint8]
Found = tuple[RowNumbers, Floats]
Shortcut = Callable[[Floats], Found | None]

META_BYTES = 2048  # set aside for a layout's JSON under max_size


class Reader(Protocol):
    """Searches a stored layout, from any number of threads at once.

    The file is untrusted: content that cannot be right raises `file.damaged(...)`.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The rows stored, and their dimension."""

    @property
    def exact_vectors(self) -> Floats | None:
        """The originals in row order, if they are stored."""

    def search(
        self, queries: Floats, k: int, effort: int, mask: Mask | None, eligible: int
    ) -> Found:
        """Two new (n, k) arrays, nearest first. One thread, without the GIL.

        `queries` is C-contiguous (n, d); `mask` has a byte for each row, of which `eligible`
        are not zero; 1 <= k <= eligible; and k <= effort <= the rows stored.
        """

    def shortcut(self, k: int, effort: int) -> Shortcut | None:
        """A quicker search() for one unchecked query and no mask, if the layout has one.

        It gives arrays of shape (k,), or None for a query that needs converting or checking.
        """

    def vectors(self, rows: RowNumbers) -> Floats:
        """A new array of those rows, decoded if need be. The row numbers are in range."""

    def compact(
        self, keep: NDArray[np.bool_], added: Rows, out: SectionWriter, options: BuildOptions
    ) -> Json:
        """Write the kept rows (at least one) in order, then `added` (perhaps none), as build()."""


class Layout(Protocol):
    """The module of a layout."""

    def build(self, rows: Rows, out: SectionWriter, options: BuildOptions) -> Json:
        """Write the sections and return the JSON that Reader will get.

        It holds "curve", recall@10 as [[effort, recall], ...] by rising effort, and "effort",
        the default. `options.budget` bounds the sections.
        """

    def Reader(self, file: IndexFile, meta: Json) -> Reader:
        """Map the sections. A KeyError, TypeError or ValueError is reported as damage."""


def load_layout(name: str) -> Layout:
    return cast(Layout, importlib.import_module(f"rsretrieval.index._{name}"))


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
