"""Writes a forest: the vectors first, then trees grown over their mapping."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rsretrieval._threads import ordered_map
from rsretrieval.index._curve import effort_for
from rsretrieval.index._forest import _core
from rsretrieval.index._forest._calibrate import recall_curve
from rsretrieval.index._format import Json, section_cost
from rsretrieval.index._options import BuildOptions
from rsretrieval.index._rows import Rows
from rsretrieval.index._space import Floats
from rsretrieval.index._writer import SectionWriter

VECTORS, NODES, LISTS = "forest/vectors", "forest/nodes", "forest/leaves"
_TREES, _LEAF_SIZE, _CANDIDATES = 10, 50, 4
_NODE_BYTES = 12


class _Branch(NamedTuple):
    tree: _core.Tree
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

    out.stream(LISTS, lists(), trees * _core.list_bytes(count))
    all_nodes = np.stack(nodes)
    out.write(NODES, all_nodes)
    manhattan = options.metric == "manhattan"
    all_lists = out.mapped(LISTS, np.uint8, (trees, _core.list_bytes(count)))
    forest = _core.Forest(vectors, all_nodes, all_lists, leaf_size, manhattan)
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
            + section_cost(LISTS, trees * _core.list_bytes(count))
            + section_cost(NODES, trees * _core.node_slots(count, leaf_size) * _NODE_BYTES)
        )
        if options.budget is None or cost <= options.budget:
            return trees
    raise options.does_not_fit(cost)


def _grow_trees(
    vectors: Floats, count: int, leaf_size: int, candidates: int, options: BuildOptions
) -> Iterator[_core.Tree]:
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
        trees = [_core.Tree(vectors, leaf_size, candidates, seed, stop) for seed in group]
        branches = [_Branch(tree, 0, 0, len(vectors)) for tree in trees]
        # Level by level until each thread has a subtree, so that few trees still use all cores.
        while 0 < len(branches) < threads:
            grow(branches, whole=False)
            halves = (half for branch in branches for half in branch.halves())
            branches = [half for half in halves if half.stop - half.start > leaf_size]
        grow(branches, whole=True)
        yield from trees
