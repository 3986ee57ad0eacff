"""Measurements with ample memory. Each public function runs in a process of its own."""

import hashlib
import importlib
import itertools
import math
import statistics
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.ann.curves import GOAL, Point, Setting
from benchmarks.ann.methods import Ladder, Method, Search, Tuner
from benchmarks.ann.sets import Floats, K, VectorSet, recall
from benchmarks.common.pages import FilePages
from rsretrieval._threads import core_count

LEAST_QUERIES = 3
ROUNDS = 25  # A shared machine has slow spells of seconds, which a median must outlast.
_BATCH_ROUNDS = 15
_POINT_SECONDS = 0.3
_EXACT_SECONDS = 3.0
_SLOW_MS = 1.0


def build(method: Method, data: VectorSet, path: Path) -> float:
    """Seconds from rows in the page cache to a saved index."""
    importlib.import_module(method.module)
    base = np.asarray(data.base)
    base.max()
    start = time.perf_counter()
    method.build(base, path)
    return time.perf_counter() - start


def open_warm(method: Method, path: Path) -> Tuner:
    tune = method.open(path)
    if method.mapped:
        with FilePages(path) as pages:
            pages.load()
    return tune


def timed(search: Search, queries: Iterable[Floats], seconds: float) -> tuple[float, list[Any]]:
    """Milliseconds a query, and the answers, for as many of the queries as `seconds` allow."""
    found = []
    start = time.perf_counter()
    for query in queries:
        found.append(search(query))
        if time.perf_counter() - start > seconds and len(found) >= LEAST_QUERIES:
            break
    return 1000 * (time.perf_counter() - start) / len(found), found


def sweep(method: Method, data: VectorSet, path: Path, stop: float) -> list[Point]:
    """Climb each of the method's ladders until recall reaches `stop` or no longer rises."""
    tune, queries = open_warm(method, path), list(data.queries)
    ladders = method.ladders(data.rows)

    def measure(setting: Setting, ladder: int) -> Point:
        search = tune(setting)
        search(queries[-1])
        ms, found = timed(search, queries, _POINT_SECONDS if ladders else _EXACT_SECONDS)
        count = len(found)
        if ladders:  # Only an exact method may have its recall judged on fewer queries.
            with ThreadPoolExecutor(core_count() if method.thread_safe else 1) as pool:
                found += pool.map(search, queries[count:])
        return Point(
            setting=setting,
            ladder=ladder,
            recall=recall(data, found),
            recall_queries=len(found),
            ms=ms,
            timed_queries=count,
        )

    points = [measure({}, -1)] if method.has_default else []
    for number, ladder in enumerate(ladders):
        rungs: list[Point] = []
        while (value := next_rung(ladder, rungs, stop)) is not None:
            rungs.append(measure({**ladder.fixed, ladder.knob: value}, number))
        if (value := middle_rung(ladder, rungs)) is not None:
            rungs.append(measure({**ladder.fixed, ladder.knob: value}, number))
        points += rungs
    return points


def next_rung(ladder: Ladder, rungs: list[Point], stop: float) -> int | None:
    if not rungs:
        return min(ladder.first, ladder.last)
    last = rungs[-1]
    value = last["setting"][ladder.knob]
    # Low efforts may all do the same work, so a level stretch ends a ladder only once work grows.
    level = (
        len(rungs) > 2
        and last["recall"] - rungs[-3]["recall"] < 0.002
        and last["ms"] > 1.3 * rungs[-3]["ms"]
        and last["recall"] > rungs[0]["recall"]
    )
    if last["recall"] >= stop or value >= ladder.last or level:
        return None
    step = 2 if last["ms"] > _SLOW_MS or last["recall"] < 0.85 else 1.5
    return min(math.ceil(value * step), ladder.last)


def middle_rung(ladder: Ladder, rungs: list[Point]) -> int | None:
    """A value between the two around the goal, since a curve that levels off bends there."""
    for below, above in itertools.pairwise(rungs):
        if below["recall"] < GOAL <= above["recall"] and below["ms"] <= _SLOW_MS:
            low, high = below["setting"][ladder.knob], above["setting"][ladder.knob]
            return (low + high) // 2 if high - low > 1 else None
    return None


def race(entries: list[tuple[Method, Path, list[Point]]], queries: Floats) -> list[list[Point]]:
    """Time the points again, in turns, so that a slow spell of the machine hits all alike."""
    lanes: list[tuple[Tuner, Point, Iterator[Floats], list[float]]] = []
    for method, path, points in entries:
        tune = open_warm(method, path)
        for point in points:
            point["timed_queries"] = 0
            lanes.append((tune, point, itertools.cycle(queries), []))
    for _ in range(ROUNDS):
        for tune, point, stream, times in lanes:
            search = tune(point["setting"])
            timed(search, queries[::-1], _POINT_SECONDS / 20)  # Back into the processor's caches.
            ms, found = timed(search, itertools.islice(stream, len(queries)), _POINT_SECONDS)
            times.append(ms)
            point["ms"] = statistics.median(times)
            point["timed_queries"] += len(found)
    return [points for _, _, points in entries]


def batch(path: Path, queries: Floats, setting: Setting) -> dict[str, float]:
    """Queries a second of one of our indexes, asked in one call, on one thread and on two.

    Hashing takes the same turns. It shares nothing, so its gain is all that the machine allows.
    """
    from rsretrieval.index import EdgeANN

    many, block = np.tile(queries, (4, 1)), bytes(1 << 26)
    seconds: dict[tuple[str, int], list[float]] = {}
    with EdgeANN.open(path) as index:

        def search(threads: int) -> None:
            index.search(many, K, setting.get("effort"), threads=threads)

        def hash_blocks(threads: int) -> None:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(hashlib.sha256, [block] * 4))

        search(1)
        for _, job, threads in itertools.product(
            range(_BATCH_ROUNDS), (search, hash_blocks), (1, 2)
        ):
            start = time.perf_counter()
            job(threads)
            seconds.setdefault((job.__name__, threads), []).append(time.perf_counter() - start)
    median = {key: statistics.median(times) for key, times in seconds.items()}
    return {
        "one_thread": len(many) / median["search", 1],
        "two_threads": len(many) / median["search", 2],
        "hashing_gain": median["hash_blocks", 1] / median["hash_blocks", 2],
    }
