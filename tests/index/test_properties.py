"""Seeded random histories of an index, each step compared with brute force."""

import numpy as np
import pytest

from rsretrieval.index import EdgeANN
from support.index_isolation import isolated
from support.vectors import all_distances, assert_well_formed


def draw(random, kind, count, dimension):
    if kind == "grid":  # ties, copies and zero vectors
        return random.integers(-1, 2, (count, dimension)).astype(float)
    vectors = random.normal(size=(count, dimension))
    if kind == "skewed":
        return vectors * 0.5 ** np.arange(dimension) + 4
    return vectors * random.lognormal(size=(count, 1))


def check(random, index, vectors, live, queries, metric):
    k = int(random.choice([1, 3, 10, 40, 1000]))
    mask = random.random(len(live)) < random.choice([0.02, 0.5]) if random.random() < 0.6 else None
    allowed = np.flatnonzero(live if mask is None else live & mask)
    truth = all_distances(vectors, queries, metric)
    assert len(index) == live.sum()
    for how in ({"exact": True}, {"effort": int(random.integers(1, 100))}, {}):
        rows, distances = index.search(queries, k, mask=mask, **how)
        assert_well_formed((rows, distances), min(k, len(allowed)), allowed)
        expected = np.take_along_axis(truth, rows, 1)
        np.testing.assert_allclose(distances, expected, rtol=1e-4, atol=1e-5)
        if "exact" in how:
            best = np.sort(truth[:, allowed])[:, :k]
            np.testing.assert_allclose(distances, best, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
@isolated
def test_any_history_agrees_with_brute_force(build, layout, path, seed):
    random = np.random.default_rng(seed)
    kind = ["grid", "skewed", "spread"][seed % 3]
    dimension = int(random.choice([2, 3, 7, 16, 35, 130]))
    options = {"metric": str(random.choice(["euclidean", "cosine"])), "seed": seed}
    if layout == "forest":
        options["metric"] = str(random.choice([options["metric"]] * 2 + ["manhattan"]))
        options |= {name: random.integers(1, 9) for name in ("trees", "leaf_size", "candidates")}
    vectors = draw(random, kind, int(random.choice([1, 2, 9, 70, 600])), dimension)
    live = np.ones(len(vectors), bool)
    index = build(vectors, exact=True, **options)
    for step in random.choice(["add", "add", "remove", "remove", "compact", "open"], 10):
        if step == "add":
            new = draw(random, kind, int(random.choice([1, 5, 80])), dimension)
            assert index.add(new).tolist() == list(range(len(live), len(live) + len(new)))
            vectors, live = np.vstack([vectors, new]), np.append(live, [True] * len(new))
        elif step == "remove":
            gone = live & (random.random(len(live)) < random.choice([0.05, 0.3, 0.5, 1]))
            index.remove(np.flatnonzero(gone))
            live &= ~gone
        elif step == "compact":
            index.compact()
        else:
            index = EdgeANN.open(path)
        check(random, index, vectors, live, draw(random, kind, 4, dimension), options["metric"])
    index.verify()
