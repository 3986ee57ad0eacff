from collections import Counter

import numpy as np
import pytest

from benchmarks.ann import imagery, sets


def store(folder, base, queries):
    with sets.new_set(folder, len(base), queries) as rows:
        rows[:] = base
    return sets.VectorSet.open(folder)


def squared_distances(queries, base):
    return np.array([np.square(base.astype(np.float64) - query).sum(axis=1) for query in queries])


@pytest.fixture
def data(tmp_path):
    rows = np.random.default_rng(0).normal(size=(2050, 32)).astype(np.float32)
    return store(tmp_path / "real", rows[50:], rows[:50])


def test_neighbours_are_exact_across_chunks_and_far_from_the_origin(data, tmp_path, monkeypatch):
    monkeypatch.setattr(sets, "CHUNK", 300)
    far = store(tmp_path / "far", data.base + 5000, data.queries + 5000).head(1500)
    expected = np.sort(squared_distances(far.queries, far.base))[:, 9]
    np.testing.assert_array_equal(far.radii(), expected)


def test_recall_gives_nothing_for_misses_repeats_or_padding(data):
    order = squared_distances(data.queries, data.base).argsort()
    assert sets.recall(data, list(order[:, :10])) == 1
    assert sets.recall(data, list(order[:, 3:13])) == 0.7
    assert sets.recall(data, [[rows[0]] * 9 + [-1] for rows in order]) == 0.1


def test_recall_accepts_any_of_tied_rows(tmp_path):
    same = store(tmp_path / "same", np.ones((100, 4)), np.zeros((1, 4)))
    assert sets.recall(same, [range(80, 90)]) == 1


def test_held_out_queries_leave_the_base_and_a_changed_file_is_split_again(data, tmp_path):
    np.save(tmp_path / "v.npy", data.base)
    held = sets.hold_out(tmp_path / "v.npy", tmp_path / "work")
    assert (held.rows, len(held.queries)) == (1000, 1000)
    assert sorted(map(bytes, [*held.base, *held.queries])) == sorted(map(bytes, data.base))
    np.save(tmp_path / "v.npy", np.vstack([data.base, data.queries]))
    assert sets.hold_out(tmp_path / "v.npy", tmp_path / "work").rows == 1050


def test_no_copy_of_a_querys_tile_is_in_the_base():
    queries, base = imagery.split(3000, 5400)
    copies = Counter(tile for tile, _ in base)
    assert len(set(base)) == 5400
    assert not copies.keys() & {tile for tile, _ in queries}
    assert set(copies.values()) == {2, 3}


def test_synthetic_rows_are_no_near_copies(data, tmp_path):
    more = sets.synthetic(data, 9000, tmp_path)
    real = np.sort(squared_distances(data.queries, data.base))[:, 0]
    among = np.sort(squared_distances(more.base[:50], more.base))[:, 1]
    assert more.rows == 9000
    assert 0.5 < np.median(among) / np.median(real) < 1
    assert more.base.std() == pytest.approx(data.base.std(), rel=0.15)
    assert sets.at_least(data, 8000, tmp_path) == more
    assert sets.at_least(data, 2000, tmp_path) == data


def test_the_skewed_set_has_clays_mean_and_spectrum(data, tmp_path):
    rows = sets.skewed(data, tmp_path).base
    variances = np.linalg.eigvalsh(np.cov(rows, rowvar=False))
    assert variances[-4:].sum() / variances.sum() == pytest.approx(0.98, abs=1e-3)
    assert np.linalg.norm(rows.mean(0)) / np.sqrt(variances.sum()) == pytest.approx(3.8, abs=0.01)
