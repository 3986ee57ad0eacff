import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from rsretrieval._errors import UsageError
from rsretrieval.index import EdgeANN
from support.index_isolation import exit_code, isolated, start
from support.vectors import assert_well_formed, clustered

VECTORS, QUERIES = clustered(2000), clustered(100, seed=1)


@isolated
def test_many_threads_on_one_index(build):
    index = build(VECTORS)
    masks = [None, np.arange(2000) % 2 == 0]
    expected = [index.search(QUERIES, mask=mask)[0] for mask in masks]

    def search(turn):
        return [index.search(query, mask=masks[turn % 2])[0] for query in QUERIES]

    with ThreadPoolExecutor(16) as pool:
        for turn, rows in enumerate(pool.map(search, range(32))):
            np.testing.assert_array_equal(rows, expected[turn % 2])


@isolated
def test_close_during_searches(build, path):
    expected = build(VECTORS).search(QUERIES, effort=2000)

    def search_until_closed(index, started):
        with pytest.raises(UsageError, match="closed"):
            while True:
                started.release()
                np.testing.assert_array_equal(index.search(QUERIES, effort=2000), expected)

    with ThreadPoolExecutor(3) as pool:
        for _ in range(5):
            index, started = EdgeANN.open(path), threading.Semaphore(0)
            searches = [pool.submit(search_until_closed, index, started) for _ in range(3)]
            assert all(started.acquire(timeout=60) for _ in range(3))
            index.close()
            for search in searches:
                search.result()


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs /proc")
@isolated
def test_close_lets_go_of_the_file_at_once(build, path):
    descriptors = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    with build(VECTORS[:300]) as index:
        index.add(QUERIES)
        index.compact()
        index.search(QUERIES)
        assert str(path) in Path("/proc/self/maps").read_text()
    assert str(path.parent) not in Path("/proc/self/maps").read_text()
    assert len(os.listdir("/proc/self/fd")) <= descriptors  # noqa: PTH208


def test_fork_after_a_threaded_search(build, path):
    index = build(VECTORS, threads=4)
    expected = index.search(QUERIES, threads=4)

    def in_the_child():
        np.testing.assert_array_equal(index.search(QUERIES, threads=4), expected)
        index.add(QUERIES)
        index.compact(threads=4)

    assert exit_code(start(in_the_child)) == 0
    np.testing.assert_array_equal(index.search(QUERIES, threads=4), expected)
    assert len(EdgeANN.open(path)) == 2100


def test_pickling_to_a_spawned_worker(build, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    index = build(VECTORS, path=path.name)
    monkeypatch.undo()
    assert len(pickle.dumps(index)) < 1000
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(index.search, QUERIES).result(timeout=120)
    np.testing.assert_array_equal(found, index.search(QUERIES))


def test_writers_take_turns_while_readers_open_and_search(build, path):
    build(VECTORS[:100], exact=True)

    def write(rows):
        index = EdgeANN.open(path)
        for row in rows:
            index.add(VECTORS[row])
            if row % 7 == 0:
                index.compact()

    def write_on_threads(rows):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write, np.array_split(rows, 2)))

    def read():
        for _ in range(60):
            with EdgeANN.open(path) as index:
                assert_well_formed(index.search(QUERIES[0], 999), len(index), range(len(index)))
                index.verify()

    children = [start(write_on_threads, rows) for rows in np.arange(100, 148).reshape(3, -1)]
    assert [exit_code(child) for child in [start(read), *children]] == [0] * 4
    index = EdgeANN.open(path)
    rows, distances = index.search(VECTORS[:148], 1, exact=True)
    assert len(index) == 148 and sorted(rows.ravel()) == list(range(148)) and not distances.any()
