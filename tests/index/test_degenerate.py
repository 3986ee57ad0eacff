import numpy as np
import pytest

from rsretrieval._errors import InputError
from support.index_isolation import isolated
from support.vectors import all_distances, assert_well_formed, clustered, recall_of

VECTORS, QUERIES = clustered(1500, 16), clustered(60, 16, seed=1)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("value", [0, 3.5])
@isolated
def test_nothing_but_copies(build, metric, value):
    index = build(np.full((5000, 16), value), metric=metric)
    for k in (1, 10, 5000):
        found = index.search(np.full(16, value), k)
        assert_well_formed(found, k, range(5000))
        assert found[1].max() < 1e-3


@isolated
def test_rows_among_thousands_of_copies_are_found(build):
    vectors = np.tile(VECTORS[0], (8000, 1))
    others = np.arange(7, 8000, 200)
    vectors[others] = VECTORS[1:41]
    index = build(vectors)
    np.testing.assert_array_equal(index.search(vectors[others], 1)[0].ravel(), others)
    rows, _ = index.search(VECTORS[0], 3000)
    assert len(set(rows)) == 3000 and not set(rows) & set(others)
    # Every copy can be reached, whichever side of a tie it fell on.
    for row in (0, 4001, 7999):
        mask = np.isin(np.arange(8000), [row, *others])
        assert index.search(VECTORS[0], 1, mask=mask)[0] == row


@pytest.mark.parametrize("kind", ["mostly one vector", "each row many times"])
@isolated
def test_copies_do_not_spoil_the_calibration(build, kind):
    distinct, queries = np.split(np.random.default_rng(0).normal(size=(1100, 24)), [1000])
    vectors = np.tile(distinct[:400], (30, 1))
    if kind == "mostly one vector":
        vectors = np.vstack([distinct, np.full((15_000, 24), 3)])
    assert recall_of(build(vectors).search(queries)[0], vectors, queries) >= 0.9


@isolated
def test_zero_vectors_under_cosine_are_at_a_right_angle_to_the_rest(build):
    vectors = np.array([[0, 0], [1, 0], [1, 3], [-1, 0.1], [0, 0]])
    index = build(vectors, metric="cosine", exact=True)
    vectors = np.vstack([vectors, [[0, 0], [-1, -3]]])
    index.add(vectors[5:])
    for _ in ("as added", "compacted"):
        rows, distances = index.search([[2, 0], [0, 0]], 9)
        assert rows.tolist() == [[1, 2, 0, 4, 5, 6, 3], [0, 4, 5, 1, 2, 3, 6]]
        expected = np.sort(all_distances(vectors, [[2, 0], [0, 0]], "cosine"))
        np.testing.assert_allclose(distances, expected, atol=1e-6)
        assert not index.vectors([0, 5]).any()
        index.compact()


@isolated
def test_zero_vectors_do_not_spoil_the_calibration(build):
    vectors, queries = np.split(np.random.default_rng(0).normal(size=(3060, 48)), [3000])
    vectors[::10] = 0
    rows, _ = build(vectors, metric="cosine").search(queries)
    assert recall_of(rows, vectors, queries, "cosine") >= 0.92


@isolated
def test_constant_columns_and_a_large_mean(build):
    vectors, queries = VECTORS + 1000, QUERIES + 1000
    vectors[:, ::2] = queries[:, ::2] = 1e6
    assert recall_of(build(vectors).search(queries)[0], vectors, queries) >= 0.93


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("f4", 1e37), ("f4", 1e18), ("f4", 1e-20), ("f4", 1e-38), ("f8", 1e250), ("f8", 1e-250)],
)
@isolated
def test_very_large_and_very_small_magnitudes(build, metric, dtype, scale):
    vectors, queries = ((part.astype(float) * scale).astype(dtype) for part in (VECTORS, QUERIES))
    index = build(vectors[:1400], metric=metric)
    index.add(vectors[1400:])
    rows, distances = index.search(queries)
    assert recall_of(rows, VECTORS, QUERIES, metric) >= 0.93
    expected = np.take_along_axis(all_distances(VECTORS, QUERIES, metric), rows, 1)
    unit = 1 if metric == "cosine" else scale
    assert np.median(np.abs(distances / unit / expected - 1)) < 0.05
    if metric == "euclidean":
        np.testing.assert_allclose(index.vectors(1450) / scale, VECTORS[1450], atol=1e-5)


@pytest.mark.parametrize("size", [1e6, 1e20])
@isolated
def test_one_stray_row_does_not_blur_the_others(build, size):
    vectors = VECTORS.copy()
    vectors[7] *= size
    index = build(vectors)
    assert recall_of(index.search(QUERIES)[0], vectors, QUERIES) >= 0.93
    assert index.search(vectors[7], 1)[0] == 7


def test_a_nodata_value_that_leaves_no_precision_is_named(build):
    vectors = VECTORS.copy()
    vectors[7] = np.finfo(np.float32).min
    with pytest.raises(InputError, match=r"Vector 7 .* nodata"):
        build(vectors)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("count", [1, 2, 3, 51])
@isolated
def test_few_rows_and_k_above_them(build, metric, count):
    index = build(VECTORS[:count], metric=metric)
    found = index.search(VECTORS[:count], 10**12)
    assert_well_formed(found, count, range(count))
    assert found[0][:, 0].tolist() == list(range(count))


@isolated
def test_least_effort_with_a_large_k(build):
    index = build(VECTORS)
    for k in (1, 200, 1499, 1500):
        assert_well_formed(index.search(QUERIES[:5], k, effort=1), k, range(1500))
    mask = np.arange(1500) % 3 == 0
    assert_well_formed(index.search(QUERIES[:5], 499, 1, mask=mask), 499, range(0, 1500, 3))


@pytest.mark.parametrize("dimension", [2, 3, 33, 4096])
@isolated
def test_dimensions(build, dimension):
    vectors = np.random.default_rng(0).normal(size=(140, dimension))
    assert build(vectors).search(vectors, 1)[0].ravel().tolist() == list(range(140))
