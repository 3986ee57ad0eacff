"""Vectors to index, and brute force in float64, the oracle of the index tests."""

import numpy as np

from rsretrieval.index.store import LinearMap


def clustered(rows, dimension=32, seed=0):
    """Overlapping clusters with a falling spectrum. All seeds draw from one distribution."""
    shape = np.random.default_rng(dimension)
    centres = shape.normal(size=(20, dimension))
    mix = shape.normal(size=(dimension, dimension)) / np.arange(1, dimension + 1)[:, None]
    random = np.random.default_rng(seed)
    points = centres[random.integers(20, size=rows)] + 0.7 * random.normal(size=(rows, dimension))
    return (points @ mix + 2).astype(np.float32)


def random_map(dimension, offset=1):
    """A map that shrinks some directions and stretches others."""
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(dimension, 5)))[0].T
    parts = offset * random.normal(size=dimension), axes, np.array([0.1, 0.5, 2, 9, 20])
    return LinearMap(*(part.astype(np.float32) for part in parts))


def all_distances(vectors, queries, metric="euclidean"):
    vectors, queries = np.asarray(vectors, float), np.atleast_2d(np.asarray(queries, float))
    if metric == "cosine":
        lengths = [np.linalg.norm(part, axis=1) for part in (queries, vectors)]
        product = np.outer(*lengths)
        distances = 1 - queries @ vectors.T / np.where(product > 0, product, 1)
        distances[np.ix_(lengths[0] == 0, lengths[1] == 0)] = 0
        return distances
    differences = (vectors - query for query in queries)
    if metric == "manhattan":
        return np.array([np.abs(part).sum(axis=1) for part in differences])
    return np.sqrt([np.einsum("ij,ij->i", part, part) for part in differences])


def recall_of(rows, vectors, queries, metric="euclidean", mask=None):
    """The share of `rows` that are as near as the true neighbours, so that ties count."""
    distances = all_distances(vectors, queries, metric)
    if mask is not None:
        distances[:, ~mask] = np.inf
    rows = np.atleast_2d(rows)
    last = np.sort(distances, axis=1)[:, [rows.shape[1] - 1]]
    return float((np.take_along_axis(distances, rows, 1) <= last * (1 + 1e-6) + 1e-300).mean())


def assert_well_formed(found, count, allowed):
    """Each query has `count` distinct hits from the rows `allowed`, nearest first."""
    rows, distances = map(np.atleast_2d, found)
    assert rows.shape[1] == count and distances.shape == rows.shape
    assert np.isin(rows, allowed).all()
    assert (np.diff(np.sort(rows, axis=1)) > 0).all()
    assert np.isfinite(distances).all() and (distances >= 0).all()
    assert (np.diff(distances) >= 0).all()
