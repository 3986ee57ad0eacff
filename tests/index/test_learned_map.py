"""A linear map that the file keeps, and that every query and addition passes through."""

import numpy as np
import pytest

from rsretrieval import FormatError, InputError
from rsretrieval.index import EdgeANN
from rsretrieval.index.store import BuildOptions, IndexState, build_index, exact_neighbours
from support.index_files import put_together, take_apart
from support.vectors import all_distances, clustered, random_map, recall_of

VECTORS, QUERIES = clustered(1500, 40), clustered(50, 40, seed=1)


def mapped(linear_map, vectors):
    offset, axes, gains = (part.astype(float) for part in linear_map)
    return (vectors - offset) @ (np.eye(len(offset)) + axes.T @ np.diag(gains - 1) @ axes)


@pytest.mark.parametrize(("metric", "scale"), [("euclidean", 1), ("euclidean", 1e9), ("cosine", 1)])
def test_queries_and_additions_pass_through_the_map(layout, path, metric, scale):
    linear_map = random_map(40, 0 if metric == "cosine" else scale)
    vectors, queries = VECTORS * scale, QUERIES * scale
    options = BuildOptions.checked(layout=layout, metric=metric, keep_vectors=layout == "packed")
    build_index(vectors[:1200], path, options, linear_map=linear_map)
    index = EdgeANN.open(path)
    index.add(vectors[1200:])
    truth = all_distances(mapped(linear_map, vectors), mapped(linear_map, queries), metric)
    assert recall_of(np.argsort(truth)[:, :10], vectors, queries, metric) < 0.8
    given = vectors / np.linalg.norm(vectors, axis=1)[:, None] if metric == "cosine" else vectors
    for _ in ("pending", "compacted"):
        rows, distances = index.search(queries, exact=True)
        np.testing.assert_allclose(distances, np.sort(truth)[:, :10], rtol=1e-3)
        np.testing.assert_allclose(distances, np.take_along_axis(truth, rows, 1), rtol=1e-3)
        np.testing.assert_allclose(index.vectors(range(1500)), given, atol=1e-4 * scale)
        assert (index.info()["format_version"], index.info()["learned_map"]) == (2, True)
        state = IndexState(path)
        np.testing.assert_array_equal(state.linear_map.offset, linear_map.offset)
        found = exact_neighbours(state, queries, np.array_split(vectors, 3), 10)
        np.testing.assert_array_equal(found, rows)
        index.compact()


def test_a_decoded_row_finds_itself(path):
    linear_map = random_map(40)
    build_index(VECTORS, path, BuildOptions.checked(), linear_map=linear_map)
    index, rows = EdgeANN.open(path), np.arange(0, 1500, 9)
    np.testing.assert_array_equal(index.search(index.vectors(rows), 1)[0].ravel(), rows)
    truth = mapped(linear_map, VECTORS), mapped(linear_map, QUERIES)
    assert recall_of(index.search(QUERIES)[0], *truth) >= 0.93
    np.testing.assert_allclose(linear_map.apply(QUERIES), truth[1], atol=1e-4)


def test_a_map_that_cannot_be_undone_is_refused(path):
    good = random_map(40)
    for bad, metric, cause in [
        (random_map(39), "euclidean", "dimension 40"),
        (good._replace(axes=2 * good.axes), "euclidean", "orthonormal"),
        (good._replace(gains=0 * good.gains), "euclidean", "gains"),
        (good._replace(offset=np.nan * good.offset), "euclidean", "finite"),
        (good, "cosine", "offset of zero"),
    ]:
        with pytest.raises(InputError, match=cause):
            build_index(VECTORS, path, BuildOptions.checked(metric=metric), linear_map=bad)
    assert not path.exists()


def test_a_file_without_its_map_is_refused_and_one_that_needs_none_has_version_1(path):
    options = BuildOptions.checked(layout="forest", trees=1)
    build_index(VECTORS, path, options)
    assert EdgeANN.open(path).info()["format_version"] == 1
    build_index(VECTORS, path, options, linear_map=random_map(40))
    sections, meta = take_apart(path)
    del sections["map/axes"]
    put_together(path, sections, meta)
    with pytest.raises(FormatError, match="map/axes"):
        EdgeANN.open(path)
