import json
import subprocess
import sys

import numpy as np
import pytest

from rsretrieval._errors import InputError, UsageError
from rsretrieval.index import EdgeANN
from support.vectors import all_distances, assert_well_formed, clustered, recall_of

VECTORS, QUERIES = clustered(20_000), clustered(200, seed=1)


@pytest.fixture(scope="module")
def index(layout, tmp_path_factory):
    return EdgeANN.build(VECTORS, tmp_path_factory.mktemp("search") / "v.rsr", layout=layout)


def test_default_search_reaches_the_recall_of_the_build(index):
    found = index.search(QUERIES)
    assert_well_formed(found, 10, range(len(VECTORS)))
    assert recall_of(found[0], VECTORS, QUERIES) >= 0.94
    assert index.info()["effort"] < len(VECTORS) / 4


def test_recall_picks_an_effort_from_the_curve(index):
    low, high = (
        recall_of(index.search(QUERIES, recall=recall)[0], VECTORS, QUERIES)
        for recall in (0.7, 0.95)
    )
    assert 0.68 <= low < high


def test_recall_holds_for_more_hits_than_the_curve_measured(index):
    assert recall_of(index.search(QUERIES[:50], 100)[0], VECTORS, QUERIES[:50]) >= 0.93


def test_an_indexed_vector_comes_back_first(index):
    assert index.search(VECTORS[::40], 1)[0].ravel().tolist() == list(range(0, len(VECTORS), 40))


def test_single_queries_and_batches_agree_at_any_thread_count(index):
    singles = [index.search(query, 7) for query in QUERIES]
    assert singles[0][0].shape == singles[0][1].shape == (7,)
    assert (singles[0][0].dtype, singles[0][1].dtype) == (np.int64, np.float32)
    for threads in (1, 3):
        for part, batch in enumerate(index.search(QUERIES, 7, threads=threads)):
            np.testing.assert_array_equal(batch, [single[part] for single in singles])
    assert index.search(QUERIES[:1])[0].shape == (1, 10)
    assert index.search(QUERIES[:0])[0].shape == (0, 10)


@pytest.mark.parametrize("share", [0.9, 0.5, 0.1, 0.01, 0.0001])
@pytest.mark.parametrize("kind", ["scattered", "far from the queries"])
def test_masks_act_inside_the_search(index, share, kind):
    queries = QUERIES[np.argsort(all_distances(QUERIES, QUERIES[0])[0])[:60]]
    score = np.random.default_rng(0).random(len(VECTORS))
    if kind != "scattered":
        score = all_distances(VECTORS, QUERIES[0])[0]
    mask = score > np.quantile(score, 1 - share)
    found = index.search(queries, mask=mask)
    assert_well_formed(found, min(10, mask.sum()), np.flatnonzero(mask))
    assert recall_of(found[0], VECTORS, queries, mask=mask) >= 0.95


def test_a_mask_of_no_rows_gives_no_hits(index):
    rows, distances = index.search(QUERIES[0], mask=np.zeros(len(VECTORS), bool))
    assert rows.shape == distances.shape == (0,)


def test_info_is_json_and_accounts_for_every_byte(index, layout):
    info = index.info()
    assert json.loads(json.dumps(info)) == info
    assert (info["layout"], info["rows"], info["dimension"]) == (layout, 20_000, 32)
    assert sum(info["sections"].values()) == info["bytes"] == index._path.stat().st_size
    assert info["recall"] >= 0.95


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_exact_search_is_brute_force(build, metric):
    vectors, queries = clustered(700, 37), clustered(20, 37, seed=1)
    rows, distances = build(vectors, exact=True, metric=metric).search(queries, exact=True)
    truth = all_distances(vectors, queries, metric)
    np.testing.assert_array_equal(rows, np.argsort(truth)[:, :10])
    np.testing.assert_allclose(distances, np.sort(truth)[:, :10], rtol=1e-4)


def test_cosine_ignores_length(build):
    vectors = VECTORS[:3000] * np.random.default_rng(0).lognormal(0, 3, (3000, 1))
    index = build(vectors, metric="cosine")
    assert recall_of(index.search(QUERIES)[0], vectors, QUERIES, "cosine") >= 0.94
    np.testing.assert_allclose(np.linalg.norm(index.vectors([0, 7]), axis=1), 1, rtol=0.02)


def test_estimates_are_not_passed_off_as_exact(path):
    with pytest.raises(UsageError, match="keep_vectors"):
        EdgeANN.build(VECTORS[:3000], path).search(QUERIES[0], exact=True)


def test_one_seed_gives_one_file_at_any_thread_count(build, path):
    files = []
    for seed, threads in [(1, 1), (1, 2), (1, 23), (2, 2)]:
        build(VECTORS[:2500], seed=seed, threads=threads)
        files.append(path.read_bytes())
    assert files[0] == files[1] == files[2] != files[3]


def test_max_size_is_kept_or_the_least_possible_is_named(build, path):
    with pytest.raises(InputError, match="least possible") as refusal:
        build(VECTORS[:2000], max_size=1000)
    assert not list(path.parent.iterdir())
    least = int(str(refusal.value).split("least possible is ")[1].split()[0].replace(",", ""))
    assert len(build(VECTORS[:2000], max_size=least)) == 2000
    assert path.stat().st_size <= least
    with pytest.raises(InputError, match="least possible"):
        build(VECTORS[:2000], max_size=least - 1)


def test_the_index_imports_nothing_heavier_than_numpy(index):
    program = (
        "import sys, numpy; before = set(sys.modules)\n"
        "from rsretrieval.index import EdgeANN\n"
        "EdgeANN.open(sys.argv[1]).search(numpy.zeros(32))\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program, index._path], text=True)
    others = set(loaded.split()) - sys.stdlib_module_names - {"numpy"}
    assert {name for name in others if "cython" not in name and name[0] != "_"} == {"rsretrieval"}
