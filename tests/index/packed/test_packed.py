"""What the packed layout promises beyond the behaviour that both layouts share."""

import re
from pathlib import Path

import numpy as np
import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.index import EdgeANN
from support.vectors import all_distances, recall_of


def embeddings(rows, dimension=256, seed=0, decay=0.6):
    """Overlapping kinds of scene with a slowly falling spectrum. Seeds share the distribution."""
    shape, random = np.random.default_rng(dimension), np.random.default_rng(seed)
    kinds = shape.normal(size=(30, dimension))
    points = kinds[random.integers(30, size=rows)] + random.normal(size=(rows, dimension))
    axes = np.linalg.qr(shape.normal(size=(dimension, dimension)))[0]
    return (points / np.arange(1, dimension + 1) ** decay @ axes).astype(np.float32)


@pytest.fixture(scope="module")
def vectors():
    return embeddings(8000)


@pytest.fixture(scope="module")
def queries():
    return embeddings(400, seed=1)


@pytest.fixture(scope="module")
def index(vectors, tmp_path_factory):
    return EdgeANN.build(vectors, tmp_path_factory.mktemp("packed") / "index.rsr")


def test_it_is_the_default_and_reaches_its_recall_in_a_fraction_of_the_bytes(
    index, vectors, queries
):
    info = index.info()
    assert info["layout"] == "packed"
    assert info["bytes"] < vectors.nbytes / 6
    assert info["effort"] < len(vectors) / 2
    assert 0.95 <= info["recall"] <= recall_of(index.search(queries)[0], vectors, queries) + 0.005


@pytest.mark.parametrize("recall", [0.8, 0.9])
def test_the_stored_curve_holds_for_new_queries(index, vectors, queries, recall):
    reached = recall_of(index.search(queries, recall=recall)[0], vectors, queries)
    assert recall - 0.01 <= reached <= recall + 0.1


def test_a_higher_recall_takes_longer_codes(index, vectors, queries, path):
    finer = EdgeANN.build(vectors, path, recall=0.99)
    assert recall_of(finer.search(queries)[0], vectors, queries) >= 0.985
    assert finer.info()["bytes"] > 1.2 * index.info()["bytes"]


def test_distances_are_close(index, vectors, queries):
    rows, distances = index.search(queries)
    errors = distances / np.take_along_axis(all_distances(vectors, queries), rows, 1) - 1
    assert np.median(np.abs(errors)) < 0.01
    assert np.abs(errors).max() < 0.04


def test_each_row_finds_itself_at_distance_zero(index, vectors):
    rows, distances = index.search(vectors, 1)
    np.testing.assert_array_equal(rows[:, 0], np.arange(len(vectors)))
    assert not distances.any()


def test_each_row_finds_itself_when_a_search_scores_few_of_the_leaves(path):
    vectors = np.random.default_rng(0).standard_t(3, (16_000, 48)).astype(np.float32)
    rows, _ = EdgeANN.build(vectors, path, leaf_size=8, recall=0.3).search(vectors, 1)
    assert (rows[:, 0] == np.arange(len(vectors))).mean() > 0.999


def test_a_crowd_far_from_the_other_rows_is_searched_as_well_as_they_are(path):
    """Such as open sea: its leaves are closer together than their sketches can tell."""
    crowd, near_it = (embeddings(count, seed=count) * 1e-3 + 0.5 for count in (3000, 200))
    vectors, others = np.vstack([embeddings(5000), crowd]), embeddings(200, seed=1)
    index = EdgeANN.build(vectors, path, leaf_size=16, keep_vectors=True)
    assert "packed/sketches" in index.info()["sections"]
    for queries in (others, near_it):
        assert recall_of(index.search(queries)[0], vectors, queries) >= 0.92


def test_near_duplicates_do_not_flatter_the_calibration(queries, path):
    scenes = embeddings(1000)
    jitter = np.random.default_rng(2).normal(scale=0.01, size=(8, *scenes.shape))
    vectors = (scenes + jitter).reshape(-1, scenes.shape[1])
    index = EdgeANN.build(vectors, path)
    assert recall_of(index.search(queries)[0], vectors, queries) >= index.info()["recall"] - 0.01


def test_a_skewed_spectrum_far_from_the_origin_takes_fewer_bytes(index, path):
    vectors, queries = (embeddings(count, seed=count, decay=1.5) + 5 for count in (8000, 400))
    skewed = EdgeANN.build(vectors, path)
    assert recall_of(skewed.search(queries)[0], vectors, queries) >= 0.945
    assert skewed.info()["bytes"] < 0.8 * index.info()["bytes"]


@pytest.mark.parametrize("dimension", [2, 33, 129, 1100])
def test_any_dimension(dimension, path):
    vectors, queries = embeddings(700, dimension), embeddings(200, dimension, seed=1)
    index = EdgeANN.build(vectors, path)
    assert recall_of(index.search(queries)[0], vectors, queries) >= 0.94
    assert np.linalg.norm(index.vectors(range(700)) - vectors) < 0.3 * np.linalg.norm(vectors)


@pytest.mark.parametrize(("rows", "dimension"), [(1, 4096), (10, 768), (300, 768), (150, 4096)])
def test_a_small_collection_pays_for_no_large_table(rows, dimension, path):
    vectors = np.random.default_rng(0).normal(size=(rows, dimension)).astype(np.float32)
    index = EdgeANN.build(vectors, path)
    assert index.search(vectors[-1], 1)[0] == [rows - 1]
    assert (
        path.stat().st_size
        < 3000 + 4 * dimension + min(vectors.nbytes, 131_072 + vectors.nbytes / 4) * 1.1
    )


def test_kept_vectors_give_exact_distances(vectors, queries, path):
    index = EdgeANN.build(vectors[:3000], path, keep_vectors=True)
    rows, distances = index.search(queries)
    expected = np.take_along_axis(all_distances(vectors[:3000], queries), rows, 1)
    np.testing.assert_allclose(distances, expected, rtol=1e-5)
    assert recall_of(index.search(queries, effort=3000)[0], vectors[:3000], queries) == 1

    # Even where a mask leaves only far rows, of which many are nearly tied.
    for query, apart in zip(queries[:20], all_distances(vectors[:3000], queries[:20]), strict=True):
        mask = apart > np.median(apart)
        assert recall_of(index.search(query, mask=mask)[0], vectors[:3000], query, mask=mask) >= 0.9


def test_a_size_limit_is_met_and_used(vectors, queries, path, caplog):
    vectors = vectors[:3000]
    with pytest.raises(RSRetrievalError, match="least possible") as refusal:
        EdgeANN.build(vectors, path, max_size=1000)
    least = int(re.search(r"is ([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
    recalls = []
    for size in (least, 2 * least, 4 * least):
        index = EdgeANN.build(vectors, path, max_size=size)
        assert 0.85 * size < path.stat().st_size <= size
        recalls.append(recall_of(index.search(queries, effort=3000)[0], vectors, queries))
    assert recalls[0] < recalls[1] < recalls[2]
    assert "Allow a larger size" in caplog.text


@pytest.mark.parametrize("shift", [0, 0.5], ids=["more of the same", "a new kind"])
def test_growth_keeps_the_recall_and_the_stored_rows(index, vectors, queries, path, shift):
    path.write_bytes(Path(index.info()["path"]).read_bytes())
    grown, added = EdgeANN.open(path), embeddings(1600, seed=3) + shift
    for part in np.split(added, 4):
        grown.add(part)
        grown.compact()
    everything, asked = np.vstack([vectors, added]), np.vstack([queries, queries[:100] + shift])
    assert recall_of(grown.search(asked)[0], everything, asked) >= 0.94
    assert grown.info()["bytes"] < 1.25 * index.info()["bytes"]
    np.testing.assert_array_equal(grown.vectors(range(8000)), index.vectors(range(8000)))


def test_an_index_that_outgrows_its_model_is_fitted_anew(vectors, queries, path):
    index = EdgeANN.build(vectors[:300], path)
    index.add(vectors[300:3000])
    index.compact()
    assert index.info()["bytes"] < vectors[:3000].nbytes / 5
    assert recall_of(index.search(queries)[0], vectors[:3000], queries) >= 0.94


def test_originals_that_fitted_a_size_limit_survive_compaction(vectors, path):
    index = EdgeANN.build(vectors[:600], path, max_size=10_000_000)
    for row in range(2):
        index.remove([row])
        index.compact()
    np.testing.assert_array_equal(index.vectors(range(2, 600)), vectors[2:600])


def test_a_repeated_search_is_checked_like_the_first(index, queries):
    first = index.search(queries[0])
    np.testing.assert_array_equal(index.search(queries[0]), first)
    for same in (queries[0].astype(">f4"), queries[0].astype(float), np.repeat(queries[0], 2)[::2]):
        np.testing.assert_array_equal(index.search(same), first)
    for bad in (queries[0] * np.float32("nan"), queries[0, :-1], queries[0] * np.float32(1e30)):
        with pytest.raises(RSRetrievalError):
            index.search(bad)
    assert index.search(queries[:1])[0].shape == (1, 10)
    assert len(index.search(queries[0], 3)[0]) == 3


def test_ties_do_not_depend_on_whether_the_file_was_cold(path):
    index = EdgeANN.build(np.ones((5000, 40), np.float32), path, leaf_size=20)
    reopened = EdgeANN.open(path)
    found = [reopened.search(np.ones(40), effort=2000)[0] for _ in range(6)]
    assert (found == index.search(np.ones(40), effort=2000)[0]).all()


def test_one_seed_gives_one_file_at_any_thread_count(index, vectors, path):
    EdgeANN.build(vectors, path, threads=3)
    assert path.read_bytes() == Path(index.info()["path"]).read_bytes()


def test_recall_is_measured_among_near_copies_too(path, caplog):
    rows = embeddings(6000, 96)
    rows[:2500] = rows[0] + 1e-5 * np.random.default_rng(0).normal(size=(2500, 96))
    index = EdgeANN.build(rows, path, keep_vectors=True)
    assert index.info()["recall"] >= 0.95 and not caplog.text
    found, exact = (index.search(rows[::30], exact=exact)[1] for exact in (False, True))
    assert (found <= exact[:, -1:]).mean() > 0.93
