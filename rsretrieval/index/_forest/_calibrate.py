"""Measures a forest's recall at each effort, with its own rows as the queries."""

import math

import numpy as np
from numpy.typing import NDArray

from rsretrieval._threads import ordered_map
from rsretrieval.index._curve import CURVE_K, Curve
from rsretrieval.index._forest import _core
from rsretrieval.index._kernels import Nearest
from rsretrieval.index._options import BuildOptions
from rsretrieval.index._rows import spans
from rsretrieval.index._space import Floats

_QUERIES = 500
# A stored row has closer kin than a new query (overlapping tiles, other dates of one place), and
# they are easy to find. Asking for more neighbours than the curve stands for offsets that.
_NEIGHBOURS = 2 * CURVE_K
_LEAST_EFFORT = 64
_STEP = 2 ** (1 / 2)
_WORK = 1 << 31  # values compared in one call, which Ctrl-C has to wait for
_BEYOND_ALL = 2.0**63  # and its square is still finite
_ROUNDING = 1 + 1e-6  # squaring a square root must not lose the neighbour on the boundary


def recall_curve(forest: _core.Forest, vectors: Floats, options: BuildOptions) -> Curve:
    """Recall@10 by effort, ending at the effort from which the search is exact."""
    count = len(vectors)
    exact_from = _core.scan_from(count)
    curve: Curve = []
    if exact_from > _LEAST_EFFORT:
        met_at = _efforts_to_meet(forest, vectors, exact_from, options)
        for step in range(math.ceil(math.log(exact_from / _LEAST_EFFORT, _STEP))):
            effort = round(_LEAST_EFFORT * _STEP**step)
            recalls = (met_at <= effort).mean(axis=1)
            # Two standard errors down, so that other queries reach the figure too.
            recall = recalls.mean() - 2 * recalls.std() / math.sqrt(len(recalls))
            recall = max(round(float(recall), 4), curve[-1][1] if curve else 0)
            curve.append((effort, min(recall, 0.9999)))  # only a scan can promise every neighbour
            if recall == 1:
                break
    return [*(point for point in curve if point[0] < exact_from), (exact_from, 1.0)]


def _efforts_to_meet(
    forest: _core.Forest, vectors: Floats, most: int, options: BuildOptions
) -> NDArray[np.int64]:
    """For sample rows, the effort at which each true neighbour is met; `most` if it is not."""
    rows = _distinct_sample(vectors, options.seed)
    radii = _radii(vectors[rows], vectors, options) * _ROUNDING
    met_at = np.full((len(rows), _NEIGHBOURS), most, np.int64)

    def trace(span: slice) -> None:
        for row, radius, efforts in zip(rows[span], radii[span], met_at[span], strict=True):
            forest.trace(row, radius, most, efforts)

    step = max(1, min(16, _WORK // 8 // vectors.size))
    parts = (slice(at, at + step) for at in range(0, len(rows), step))
    list(ordered_map(trace, parts, options.threads))
    return met_at


def _distinct_sample(vectors: Floats, seed: int) -> NDArray[np.int64]:
    """Copies count once, or blank sea and cloud would stand for the whole collection."""
    rows: dict[bytes, int] = {}
    for row in np.random.default_rng(seed).permutation(len(vectors))[: 100 * _QUERIES]:
        rows.setdefault(vectors[row].tobytes(), row)
        if len(rows) == _QUERIES:
            break
    return np.array(sorted(rows.values()))


def _radii(queries: Floats, vectors: Floats, options: BuildOptions) -> Floats:
    """Each query's distance to its last neighbour, not counting itself or its copies."""
    parts = np.array_split(queries, min(options.threads, len(queries)))
    manhattan = options.metric == "manhattan"
    heaps = [Nearest(part, _NEIGHBOURS, manhattan, no_copies=True) for part in parts]
    for part, heap in zip(parts, heaps, strict=True):  # for a query with too few neighbours
        shape = len(part), _NEIGHBOURS
        heap.offer(np.zeros(shape, np.int64), np.full(shape, _BEYOND_ALL, np.float32))
    # All queries go through the vectors together, so a file larger than memory is read once.
    for span in spans(len(vectors), max(vectors.shape[1], 64)):

        def scan(heap: Nearest, span: slice = span) -> None:
            heap.scan(vectors[span], span.start, None)

        list(ordered_map(scan, heaps, options.threads))
    return np.concatenate([found[1][:, -1] for heap in heaps if (found := heap.result())])
