"""The layout of the Edge-ANN paper: many anchor-pair trees over float32 vectors."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._threads import ordered_map
from rsretrieval.index import _trees
from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index._container import IndexFile, Json, SectionWriter, section_cost
from rsretrieval.index._core import Nearest
from rsretrieval.index._layout import CURVE_K, Curve, RowNumbers, effort_for
from rsretrieval.index._space import Floats, Rows, spans

VECTORS, NODES, LISTS = "forest/vectors", "forest/nodes", "forest/leaves"
_TREES, _LEAF_SIZE, _CANDIDATES = 10, 50, 4
_NODE_BYTES = 12

# Calibration, with stored rows as the queries.
_QUERIES = 500
# A stored row has closer kin than a new query (overlapping tiles, other dates of one place), and
# they are easy to find. Asking for more neighbours than the curve stands for offsets that.
_NEIGHBOURS = 2 * CURVE_K
_LEAST_EFFORT = 64
_STEP = 2 ** (1 / 2)
_WORK = 1 << 31  # values compared in one call, which Ctrl-C has to wait for
_BEYOND_ALL = 2.0**63  # and its square is still finite
_ROUNDING = 1 + 1e-6  # squaring a square root must not lose the neighbour on the boundary


class _Branch(NamedTuple):
    tree: _trees.Tree
    node: int
    start: int
    stop: int

    def halves(self) -> tuple["_Branch", "_Branch"]:
        middle = (self.start + self.stop + 1) // 2
        return (
            self._replace(node=2 * self.node + 1, stop=middle),
            self._replace(node=2 * self.node + 2, start=middle),
        )


def build(rows: Rows, out: SectionWriter, options: BuildOptions) -> Json:
    return write_forest(rows.chunks(), rows.shape, out, options)


def write_forest(
    chunks: Iterable[Floats], shape: tuple[int, int], out: SectionWriter, options: BuildOptions
) -> Json:
    count, dimension = shape
    leaf_size = options.leaf_size or _LEAF_SIZE
    candidates = _CANDIDATES if options.candidates is None else options.candidates
    trees = _trees_that_fit(shape, leaf_size, options)
    out.stream(VECTORS, chunks, 4 * count * dimension)
    vectors = out.mapped(VECTORS, np.float32, shape)
    nodes = []

    def lists() -> Iterator[bytes]:
        for tree in _grow_trees(vectors, trees, leaf_size, candidates, options):
            nodes.append(tree.nodes)
            yield tree.packed_order().tobytes()

    out.stream(LISTS, lists(), trees * _trees.list_bytes(count))
    all_nodes = np.stack(nodes)
    out.write(NODES, all_nodes)
    manhattan = options.metric == "manhattan"
    all_lists = out.mapped(LISTS, np.uint8, (trees, _trees.list_bytes(count)))
    forest = _trees.Forest(vectors, all_nodes, all_lists, leaf_size, manhattan)
    curve = recall_curve(forest, vectors, options)
    return {
        "rows": count,
        "dimension": dimension,
        "manhattan": manhattan,
        "trees": trees,
        "leaf_size": leaf_size,
        "candidates": candidates,
        "curve": curve,
        "effort": effort_for(curve, options.recall),
    }


def _trees_that_fit(shape: tuple[int, int], leaf_size: int, options: BuildOptions) -> int:
    """Only the count of trees can give way to max_size, and only if the caller left it open."""
    count, dimension = shape
    for trees in [options.trees] if options.trees else range(_TREES, 0, -1):
        cost = (
            section_cost(VECTORS, 4 * count * dimension)
            + section_cost(LISTS, trees * _trees.list_bytes(count))
            + section_cost(NODES, trees * _trees.node_slots(count, leaf_size) * _NODE_BYTES)
        )
        if options.budget is None or cost <= options.budget:
            return trees
    raise options.does_not_fit(cost)


def _grow_trees(
    vectors: Floats, count: int, leaf_size: int, candidates: int, options: BuildOptions
) -> Iterator[_trees.Tree]:
    """Grow as many trees at a time as there are threads, which bounds the memory."""
    threads = options.threads
    seeds = np.random.SeedSequence(options.seed).generate_state(count, np.uint64).tolist()
    stop = np.zeros(1, np.uint8)

    def grow(branches: list[_Branch], whole: bool) -> None:
        def work(branch: _Branch) -> None:
            branch.tree.grow(branch.node, branch.start, branch.stop, whole)

        list(ordered_map(work, branches, threads, abort=lambda: stop.fill(1)))

    for first in range(0, count, threads):
        group = seeds[first : first + threads]
        trees = [_trees.Tree(vectors, leaf_size, candidates, seed, stop) for seed in group]
        branches = [_Branch(tree, 0, 0, len(vectors)) for tree in trees]
        # Level by level until each thread has a subtree, so that few trees still use all cores.
        while 0 < len(branches) < threads:
            grow(branches, whole=False)
            halves = (half for branch in branches for half in branch.halves())
            branches = [half for half in halves if half.stop - half.start > leaf_size]
        grow(branches, whole=True)
        yield from trees


def recall_curve(forest: _trees.Forest, vectors: Floats, options: BuildOptions) -> Curve:
    """Recall@10 by effort, ending at the effort from which the search is exact."""
    count = len(vectors)
    exact_from = _trees.scan_from(count)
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
    forest: _trees.Forest, vectors: Floats, most: int, options: BuildOptions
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
            heap.scan(vectors[span], span.start)

        list(ordered_map(scan, heaps, options.threads))
    return np.concatenate([found[1][:, -1] for heap in heaps if (found := heap.result())])


def compact(
    file: IndexFile,
    meta: Json,
    vectors_at: Callable[[RowNumbers], Floats],
    keep: NDArray[np.bool_],
    added: Rows,
    out: SectionWriter,
    options: BuildOptions,
) -> Json:
    def chunks() -> Iterator[Floats]:
        row_bytes = 4 * added.shape[1]
        for span in spans(len(keep), added.shape[1]):
            file.prefetch(VECTORS, span.start * row_bytes, (span.stop - span.start) * row_bytes)
            yield vectors_at(span.start + np.flatnonzero(keep[span]))
        yield from added.chunks()

    shape = (int(np.count_nonzero(keep)) + len(added), added.shape[1])
    return write_forest(chunks(), shape, out, replace(options, trees=meta["trees"]))
