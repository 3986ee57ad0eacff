"""The compiled forest against a plain reading of the paper."""

from pathlib import Path

import numpy as np
import pytest

from rsretrieval._errors import InputError
from rsretrieval.index import EdgeANN, _trees
from rsretrieval.index._container import IndexFile
from support.native import TARGETS, run_c
from support.vectors import all_distances, clustered, recall_of

VECTORS, QUERIES = clustered(6000), clustered(200, seed=1)


def signed_distances(points, first, second):
    normal = second - first
    return (points @ normal - (second @ second - first @ first) / 2) / np.linalg.norm(normal)


def improve(points, pair):
    def partition(anchors):
        distances = np.linalg.norm(points[:, None] - anchors, axis=2)
        return distances[:, 0] <= distances[:, 1], distances

    near, _ = partition(points[list(pair)])
    large, small = (near, ~near) if near.sum() > (~near).sum() else (~near, near)
    alpha = np.exp(-2 * (small.sum() / large.sum()) ** 2)
    shift = alpha * (points[large].mean(axis=0) - points[small].mean(axis=0))
    near, distances = partition(points[list(pair)] + shift)
    if near.all() or not near.any():
        return pair
    return (
        np.where(near, distances[:, 0], np.inf).argmin(),
        np.where(near, np.inf, distances[:, 1]).argmin(),
    )


def algorithm_1(points, pairs):
    candidates, history = set(pairs), []
    while candidates not in history and len(history) < 8:
        history.append(candidates)
        candidates = {improve(points, pair) for pair in candidates}

    def objectives(pair):
        margins = signed_distances(points, *points[list(pair)])
        return abs((margins <= 0).sum() - (margins > 0).sum()), -np.abs(margins).sum()

    best = min(candidates, key=objectives)
    return *best, np.median(signed_distances(points, *points[list(best)]))


@pytest.mark.parametrize("kernel", ["", "scalar"])
def test_the_split_is_algorithm_1(kernel, monkeypatch):
    monkeypatch.setenv("RSR_KERNEL", kernel)
    moved = 0
    for seed in range(50):
        random = np.random.default_rng(seed)
        points = clustered(random.integers(20, 200), random.choice([2, 5, 40, 150]), seed)
        pairs = [tuple(random.choice(len(points), 2, False)) for _ in range(1 + seed % 6)]
        *anchors, offset = _trees.Tree(points, 1, 0, 0, np.zeros(1, np.uint8)).split_from(pairs)
        *expected, median = algorithm_1(points.astype(float), pairs)
        if anchors != expected:  # a pair and its mirror image are the same plane, and tie
            expected, median = expected[::-1], -median
        assert anchors == expected, seed
        assert offset == pytest.approx(median, abs=1e-4)
        moved += tuple(anchors) not in pairs
    assert moved > 15


def stored_trees(path):
    file = IndexFile(path)
    count, trees = (file.meta["layout"][name] for name in ("rows", "trees"))
    bits = (count - 1).bit_length()
    nodes = file.array("forest/nodes", "<u4,<u4,<f4").reshape(trees, -1)
    for tree, packed in zip(
        nodes, file.array("forest/leaves", "u1").reshape(trees, -1), strict=True
    ):
        digits = np.unpackbits(packed, bitorder="little")[: count * bits].reshape(count, bits)
        yield tree, digits @ (1 << np.arange(bits))


def test_the_stored_trees_are_algorithm_2(path):
    points = VECTORS[:3210].astype(float)  # nodes of 50 and of 51 rows, at one depth
    EdgeANN.build(points, path, layout="forest", trees=3)

    def leaves(nodes, node, rows):
        if len(rows) <= 50:
            return [len(rows)]
        first, second, offset = nodes[node]
        assert first != second and {first, second} <= set(rows)
        margins, middle = (
            signed_distances(points[rows], *points[[first, second]]),
            -(-len(rows) // 2),
        )
        assert offset == pytest.approx(np.median(margins), abs=1e-4)
        assert margins[:middle].max() - 1e-4 <= offset <= margins[middle:].min() + 1e-4
        return leaves(nodes, 2 * node + 1, rows[:middle]) + leaves(
            nodes, 2 * node + 2, rows[middle:]
        )

    trees = list(stored_trees(path))
    for nodes, rows in trees:
        assert sorted(rows) == list(range(3210))
        assert set(leaves(nodes, 0, rows)) == {25, 26, 50}
    assert len({tuple(nodes[0]) for nodes, _ in trees}) == 3


def test_optimised_anchors_need_less_of_an_offset_than_random_ones(path):
    offsets = []
    for candidates in (4, 0):
        EdgeANN.build(VECTORS[:2000], path, layout="forest", candidates=candidates)
        offsets.append(np.mean([np.abs(nodes["f2"]).mean() for nodes, _ in stored_trees(path)]))
    assert offsets[0] < offsets[1] / 2


def test_more_trees_need_less_effort_and_few_bytes(path):
    one, ten = (EdgeANN.build(VECTORS, path, layout="forest", trees=n).info() for n in (1, 10))
    assert ten["effort"] < 0.7 * one["effort"]
    assert (ten["bytes"] - one["bytes"]) / 9 / len(VECTORS) < 2.2


def test_manhattan(path):
    index = EdgeANN.build(VECTORS, path, layout="forest", metric="manhattan")
    rows, distances = index.search(QUERIES)
    assert recall_of(rows, VECTORS, QUERIES, "manhattan") >= 0.95
    truth = all_distances(VECTORS, QUERIES, "manhattan")
    np.testing.assert_allclose(distances, np.take_along_axis(truth, rows, 1), rtol=1e-5)
    assert recall_of(index.search(QUERIES, recall=1)[0], VECTORS, QUERIES, "manhattan") == 1


def test_max_size_costs_trees_unless_they_were_asked_for(path):
    limit = VECTORS.nbytes + 60_000
    index = EdgeANN.build(VECTORS, path, layout="forest", max_size=limit)
    assert index.info()["options"]["trees"] == 4
    index.compact()
    assert index.info()["options"]["trees"] == 4
    with pytest.raises(InputError, match="least possible"):
        EdgeANN.build(VECTORS, path, layout="forest", max_size=limit, trees=5)


@pytest.mark.parametrize("target", TARGETS)
def test_simd_kernels_agree_with_scalar(target, tmp_path):
    printed = run_c(Path(__file__).with_name("forest_kernels.c"), target, tmp_path)
    assert printed.endswith(" agrees\n") and (target == "host" or "scalar" not in printed)
