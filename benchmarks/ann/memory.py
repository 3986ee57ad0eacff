"""Measurements of memory and of life without it. Each function runs in a process of its own."""

import importlib
import itertools
import mmap
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.ann.curves import Point, Setting
from benchmarks.ann.methods import Method, Search
from benchmarks.ann.sets import Floats, VectorSet
from benchmarks.ann.warm import LEAST_QUERIES, timed
from benchmarks.common.pages import PAGE, Budget, FilePages, bytes_read
from benchmarks.common.process import private_bytes

_BUSY_SECONDS = 0.5
_FILL_POINTS = 4  # The time for filling a budget, in units of a point's time.


def footprint(method: Method, data: VectorSet, path: Path, setting: Setting) -> dict[str, float]:
    """Peak private MB while searching, above an interpreter that holds NumPy and the queries."""
    queries = data.queries
    peak, done = [0], threading.Event()

    def sample() -> None:
        while not done.wait(0.002):
            peak[0] = max(peak[0], private_bytes())

    bare = private_bytes()
    importlib.import_module(method.module)
    imported = private_bytes()
    search = method.open(path)(setting)
    threading.Thread(target=sample, daemon=True).start()
    timed(search, queries, _BUSY_SECONDS)
    done.set()
    busy = max(peak[0], private_bytes())
    return {"private_mb": (busy - bare) / 1e6, "index_mb": (busy - imported) / 1e6}


def cold_start(method: Method, path: Path, setting: Setting, query: Floats) -> dict[str, float]:
    """Open the index and ask once, with the library loaded and none of the file in memory."""
    importlib.import_module(method.module)
    with FilePages(path) as pages:
        pages.evict_all()
    before, start = bytes_read(), time.perf_counter()
    method.open(path)(setting)(query)
    seconds = time.perf_counter() - start
    return {"ms": 1000 * seconds, "read_mb": (bytes_read() - before) / 1e6}


def under_budgets(
    method: Method,
    path: Path,
    queries: Floats,
    points: list[Point],
    allowances: list[int],
    seconds: float,
    read_ahead: bool,
) -> list[list[Point]]:
    """Time the points while the file keeps at most so many bytes in memory between queries.

    Give the largest allowance first: what it has cached then serves to fill the next.
    """
    with FilePages(path) as pages:
        pages.evict_all()
    tune, stream = method.open(path), itertools.cycle(queries)
    curves = []
    with FilePages(path) as pages:
        if not read_ahead:
            pages.advise(mmap.MADV_RANDOM)
        budget = Budget(pages)
        for allowance in allowances:
            allowed = allowance // PAGE
            search = tune(points[-1]["setting"])
            budget.trim(allowed)
            deadline = time.perf_counter() + _FILL_POINTS * seconds
            while time.perf_counter() < deadline:
                search(next(stream))
                if budget.trim(allowed):
                    break
            curve = []
            for point in points:
                turn = itertools.islice(stream, len(queries))
                curve.append(
                    _pinched(point, tune(point["setting"]), turn, budget, allowed, seconds)
                )
            curves.append(curve)
    return curves


def _pinched(
    point: Point,
    search: Search,
    queries: Iterator[Floats],
    budget: Budget,
    allowed: int,
    seconds: float,
) -> Point:
    times: list[float] = []
    before, deadline = bytes_read(), time.perf_counter() + seconds
    for query in queries:
        start = time.perf_counter()
        search(query)
        times.append(time.perf_counter() - start)
        budget.trim(allowed)
        if time.perf_counter() > deadline and len(times) >= LEAST_QUERIES:
            break
    return {
        **point,
        "ms": 1000 * sum(times) / len(times),
        "timed_queries": len(times),
        "read_mb": (bytes_read() - before) / 1e6 / len(times),
    }
