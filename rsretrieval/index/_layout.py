"""How a layout is written, and the recall curve that it measures. core/layout.h has its search.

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

from rsretrieval.index import _core
from rsretrieval.index._build_options import BuildOptions, whole_number
from rsretrieval.index._container import IndexFile, Json, SectionWriter
from rsretrieval.index._space import Floats, Rows

RowNumbers = NDArray[np.int64]
Found = tuple[RowNumbers, Floats]
Curve = list[tuple[int, float]]  # recall@10 by rising effort

CURVE_K = 10
META_BYTES = 2048  # set aside for a layout's JSON under max_size

effort_for = _core.effort_for


class Layout(Protocol):
    """The module of a layout."""

    def build(self, rows: Rows, out: SectionWriter, options: BuildOptions) -> Json:
        """Write the sections, and return the JSON that the C library will open them by.

        It holds the "curve" and the default "effort". `options.budget` bounds the sections.
        """

    def compact(
        self,
        file: IndexFile,
        meta: Json,
        vectors_at: Callable[[RowNumbers], Floats],
        keep: NDArray[np.bool_],
        added: Rows,
        out: SectionWriter,
        options: BuildOptions,
    ) -> Json:
        """Write the kept rows (at least one) in order, then `added` (perhaps none), as build().

        A KeyError, TypeError or ValueError from reading `meta` is reported as damage.
        """


def load_layout(name: str) -> Layout:
    return cast(Layout, importlib.import_module(f"rsretrieval.index._{name}"))


def recall_at(curve: Curve, effort: int) -> float:
    efforts, recalls = np.array(curve, float).T
    return float(np.interp(math.log(effort), np.log(efforts), recalls))


def parse_curve(stored: Any) -> Curve:
    """Raises ValueError or TypeError if it is malformed."""
    curve = [(whole_number("effort", at, 1, 2**62), float(recall)) for at, recall in stored]
    if not curve or not all(0 <= recall <= 1 for _, recall in curve):
        raise ValueError("the recall curve is malformed")
    return curve
