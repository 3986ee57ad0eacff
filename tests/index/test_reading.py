"""What the catalog reads through the store: filters, single rows, and all rows in blocks."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

from rsretrieval import InputError, UsageError
from rsretrieval.index import EdgeANN
from rsretrieval.index._space import read_rows
from rsretrieval.index.store import IndexState
from support.vectors import all_distances, assert_well_formed, clustered, recall_of

VECTORS, QUERIES = clustered(5000, 40), clustered(40, 40, seed=1)
VECTORS[[9, 4950]] = 0
LIVE = ~np.isin(np.arange(5000), [0, 63, 64, 700, *range(1000, 1200), 11, 4999])


@pytest.fixture(scope="module", params=["euclidean", "cosine"])
def state(request, layout, tmp_path_factory):
    """With rows that were compacted away, added, and removed since."""
    path = tmp_path_factory.mktemp("reading") / "index.rsr"
    index = EdgeANN.build(VECTORS[:4900], path, layout=layout, metric=request.param)
    index.remove([0, 63, 64, 700, *range(1000, 1200)])
    index.compact()
    index.add(VECTORS[4900:])
    index.remove([11, 4999])
    return IndexState(path)


def test_live_rows(state):
    np.testing.assert_array_equal(state.live_rows(), LIVE)
    np.testing.assert_array_equal(state.is_live(np.arange(-1, 5001)), [False, *LIVE, False])


@pytest.mark.parametrize("share", [1, 0.5, 0.05, 0.001, 0])
def test_a_filter_is_the_same_from_a_mask_or_from_rows(state, share):
    mask = np.random.default_rng(0).random(5000) < share
    mask[9] = share > 0
    allowed = np.flatnonzero(mask & LIVE)
    by_mask, by_rows = state.filter(mask), state.filter(np.flatnonzero(mask)[::-1].repeat(2))
    found = state.search(QUERIES, mask=by_mask)
    assert by_mask.count == by_rows.count == len(allowed)
    assert_well_formed(found, min(10, len(allowed)), allowed)
    np.testing.assert_array_equal(state.search(QUERIES, mask=by_rows), found)
    np.testing.assert_array_equal(state.search(QUERIES[3], mask=by_rows)[0], found[0][3])
    if share:
        assert recall_of(found[0], VECTORS, QUERIES, state.metric, mask & LIVE) >= 0.93


def test_a_filter_without_some_rows(state):
    for whole in (state.filter(None), state.filter(range(300))):
        count, best = whole.count, state.search(QUERIES[0], 3, mask=whole)[0]
        narrower = whole.without({*best.tolist(), 11})
        assert (whole.count, narrower.count) == (count, count - 3)
        rest = state.search(QUERIES[0], 5000, mask=narrower)[0]
        assert len(rest) == count - 3 and 9 in rest and not np.isin(best, rest).any()


def test_a_prepared_mask_is_a_copy_and_serves_one_state(build):
    index, mask = build(VECTORS[:100]), np.arange(100) < 3
    prepared = index.prepare_mask(mask)
    mask[:] = True
    assert sorted(index.search(QUERIES[0], mask=prepared)[0]) == [0, 1, 2]
    with pytest.raises(InputError, match="no row 100"):
        index.prepare_mask([100])
    index.remove([1])
    with pytest.raises(UsageError, match="Make it again"):
        index.search(QUERIES[0], mask=prepared)


def test_blocks_give_each_live_row_once_in_coordinates_that_keep_distances(state):
    shares = [pair for part in range(3) for pair in state.blocks(700, (part, 3))]
    rows, coordinates = map(np.concatenate, zip(*shares, strict=True))
    np.testing.assert_array_equal(np.sort(rows), np.flatnonzero(LIVE))
    np.testing.assert_array_equal(state.coordinates(rows), coordinates)
    queries = QUERIES[:3]
    found = all_distances(coordinates, state.to_coordinates(queries))
    if state.metric == "cosine":
        queries = queries / np.linalg.norm(queries, axis=1)[:, None]
    np.testing.assert_allclose(found, all_distances(state.vectors(rows), queries), rtol=1e-3)


def test_vectors_come_in_the_order_and_shape_of_the_rows(state):
    rows = np.array([[4998, 5, 9], [5, 1200, 62]])
    vectors = state.vectors(rows)
    np.testing.assert_allclose(vectors[1, 1], state.vectors(1200))
    assert not vectors[0, 2].any() or state.metric != "cosine"
    others = np.delete(np.arange(6), 2)
    nearest = all_distances(VECTORS, vectors.reshape(6, -1)[others], state.metric).argmin(axis=1)
    np.testing.assert_array_equal(nearest, rows.ravel()[others])


@pytest.mark.skipif(not Path("/proc/self/smaps").exists(), reason="needs /proc")
@pytest.mark.parametrize("mode", ["r", "r+", "c"])
def test_reading_a_large_memory_map_leaves_no_pages_behind_and_loses_no_change(tmp_path, mode):
    path = tmp_path / "vectors"
    path.touch()
    os.truncate(path, 1 << 26)
    source = np.memmap(path, np.float32, mode).reshape(-1, 1024)
    if mode != "r":
        source[77] = 1
    assert sum(read_rows(source, slice(at, at + 4096)).sum() for at in range(0, 1 << 14, 4096)) == (
        0 if mode == "r" else 1024
    )
    which = np.random.default_rng(0).permutation(2000)
    np.testing.assert_array_equal(read_rows(source, which)[:, 0], (which == 77) & (mode != "r"))
    resident = re.search(
        rf"{path}\n.*?Rss: +(\d+)", Path("/proc/self/smaps").read_text(), re.DOTALL
    )
    assert (int(resident[1]) < 8192) == (mode != "c")
