"""Builds and searches synthetic catalogs of growing size: what stays flat, and what does not.

Scenes have 768-d vectors, ids, paths, labels, dates, cloud cover and points. The points are in no
order, which is the hard case. Each filter passes the same number of scenes at every size.
"""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.common.pages import FilePages, bytes_read
from benchmarks.common.process import measure, private_bytes
from benchmarks.common.report import Target, markdown_table, report
from rsretrieval import Catalog
from rsretrieval.index import EdgeANN

_PART_ROWS, _DRAWN = 100_000, 1000
_DIMENSION, _LATENT, _CLUSTERS = 768, 160, 1000
_QUERIES, _K = 200, 10
_CLASS_ROWS, _DAY_ROWS, _BOX_ROWS = 5000, 2000, 1000
_LAND = (-120.0, -40.0, 120.0, 60.0)
_FIRST_DAY = np.datetime64("2010-01-01")
_FLAT = ("place_ms", "new_box_ms", "same_box_ms", "vector_ms")
_BUILD = "import sys; from rsretrieval import Catalog; Catalog.build(*sys.argv[1:])"


class _Source:
    """A mixture of Gaussians in 160 dimensions of falling variance, plus noise in all 768."""

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        scales = 7 / np.sqrt(np.arange(5, _LATENT + 5))
        self._axes = (rng.standard_normal((_LATENT, _DIMENSION)) * scales[:, None]).astype("f4")
        self._centres = rng.standard_normal((_CLUSTERS, _LATENT), np.float32)
        self._noise = 8 * rng.standard_normal((1 << 16, _DIMENSION), np.float32)
        self.queries = self.draw(_QUERIES, rng)

    def draw(self, count: int, rng: np.random.Generator) -> NDArray[np.float32]:
        """Whole numbers that fit in a byte, so that ten million rows fit on a disk."""
        latent = self._centres[rng.integers(_CLUSTERS, size=count)]
        latent += rng.standard_normal((count, _LATENT), np.float32)
        vectors = latent @ self._axes + self._noise[rng.integers(len(self._noise), size=count)]
        return np.asarray(np.rint(vectors, out=vectors).clip(-127, 127, out=vectors))


def _id(row: int) -> str:
    return f"class_{row // _CLASS_ROWS}/P{row:08}.jpg"


def _write_part(path: Path, number: int, source: _Source) -> None:
    """With its rows nearest to each query beside it, from which the true neighbours follow."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, rows = np.random.default_rng(number + 1), number * _PART_ROWS + np.arange(_PART_ROWS)
    vectors = np.empty((_PART_ROWS, _DIMENSION), np.int8)
    distances = np.empty((_QUERIES, _PART_ROWS), np.float32)
    for start in range(0, _PART_ROWS, _DRAWN):
        drawn, span = source.draw(_DRAWN, rng), slice(start, start + _DRAWN)
        distances[:, span] = np.einsum("ij,ij->i", drawn, drawn) - 2 * (source.queries @ drawn.T)
        vectors[span] = drawn
    nearest = distances.argpartition(_K, axis=1)[:, :_K]
    truth = np.take_along_axis(distances, nearest, 1), rows[nearest]
    np.save(path.with_suffix(".npy"), np.stack(truth))
    ids = list(map(_id, rows.tolist()))
    columns = {
        "id": ids,
        "path": ids,
        "label": [name.partition("/")[0] for name in ids],
        "lon": rng.uniform(*_LAND[::2], _PART_ROWS),
        "lat": rng.uniform(*_LAND[1::2], _PART_ROWS),
        "date": _FIRST_DAY + (rows // _DAY_ROWS).astype("m8[D]"),
        "cloud_cover": rng.integers(100, size=_PART_ROWS),
        "embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), _DIMENSION),
    }
    points = np.zeros(_PART_ROWS, [("order", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])
    points["order"] = points["kind"] = 1
    points["x"], points["y"] = columns.pop("lon"), columns.pop("lat")
    wkb = pa.Array.from_buffers(pa.binary(21), _PART_ROWS, [None, pa.py_buffer(points)])
    table = pa.table(columns | {"geometry": wkb.cast(pa.binary())})
    pq.write_table(
        table, path.with_suffix(".tmp"), 20_000, compression="none", write_statistics=False
    )
    path.with_suffix(".tmp").rename(path)


def built(scenes: int, work: Path) -> dict[str, Any]:
    """Make the catalog of this size, unless an earlier run did, and give its build's figures."""
    figures, folder = work / f"{scenes}.json", work / str(scenes)
    if not figures.exists():
        source = _Source()
        np.save(work / "queries.npy", source.queries)
        folder.mkdir(exist_ok=True)
        for number in range(scenes // _PART_ROWS):
            if not (part := work / f"part-{number:04}.parquet").exists():
                _write_part(part, number, source)
            if not (folder / part.name).exists():
                (folder / part.name).hardlink_to(part)
        used = measure([sys.executable, "-c", _BUILD, folder, work / f"{scenes}.rsr"])
        own = {"build_s": used.seconds, "build_cpu_s": used.cpu_seconds}
        figures.write_text(json.dumps(own | {"build_private_mb": used.private_mb}))
    return dict(json.loads(figures.read_text()))


def _median_ms(call: Callable[[Any], Any], arguments: Sequence[Any]) -> float:
    times = []
    for argument in arguments:
        start = time.perf_counter()
        call(argument)
        times.append(1000 * (time.perf_counter() - start))
    return statistics.median(times)


def searched(scenes: int, work: Path) -> dict[str, float]:
    """Run in a process of its own, so that its memory is that of searching alone."""
    path, queries = work / f"{scenes}.rsr", list(np.load(work / "queries.npy"))
    rng = np.random.default_rng(0)

    def search(query: Any = queries[0], **options: Any) -> list[Any]:
        return [(hit.id, hit.label, hit.bbox) for hit in catalog.search(query, _K, **options)]

    with FilePages(path) as pages:
        pages.evict_all()
    before, read, start = private_bytes(), bytes_read(), time.perf_counter()
    catalog = Catalog.open(path)
    search()
    figures = {"cold_ms": 1000 * (time.perf_counter() - start)}
    figures["cold_read_mb"] = (bytes_read() - read) / 1e6
    found = [{name for name, _, _ in search(query)} for query in queries]
    figures["search_private_mb"] = (private_bytes() - before) / 1e6 - _held_mb(found)
    index = EdgeANN.open(path)
    with FilePages(path) as pages:
        pages.load()
    turns = [(_median_ms(index.search, queries), _median_ms(search, queries)) for _ in range(5)]
    figures["index_ms"], figures["search_ms"] = np.median(turns, axis=0).tolist()

    names = [_id(row) for row in rng.integers(scenes, size=60).tolist()]
    places = [catalog.search(id=name, k=1)[0].bbox or () for name in names]
    half = np.sqrt((_LAND[2] - _LAND[0]) * (_LAND[3] - _LAND[1]) * _BOX_ROWS / scenes) / 2
    boxes = [(*(c - half), *(c + half)) for c in rng.uniform((-100, -30), (100, 50), (60, 2))]
    labels = [f"class_{number}" for number in rng.choice(scenes // _CLASS_ROWS, 15, replace=False)]
    days = (
        _FIRST_DAY + rng.choice(scenes // _DAY_ROWS, 30, replace=False).astype("m8[D]")
    ).tolist()
    figures |= {
        "id_ms": _median_ms(lambda name: search(None, id=name), names),
        "vector_ms": _median_ms(catalog.vectors, names),
        "place_ms": _median_ms(lambda box: search(None, at=box[:2]), places),
        "new_box_ms": _median_ms(lambda box: search(bbox=box), boxes),
        "same_box_ms": _median_ms(lambda query: search(query, bbox=boxes[0]), queries),
        "new_label_ms": _median_ms(lambda label: search(label=label), labels),
        "new_day_ms": _median_ms(lambda day: search(since=day, until=day), days),
        "new_cloud_ms": _median_ms(lambda most: search(where=f"cloud_cover<{most}"), [9, 10, 11]),
        "same_cloud_ms": _median_ms(lambda query: search(query, where="cloud_cover<10"), queries),
    }
    info = catalog.info()
    figures |= {
        "file_mb": info["bytes"] / 1e6,
        "record_bytes": info["sections"]["records"] / scenes,
    }
    return figures | {"recall": _recall(found, scenes, work)}


def _held_mb(found: list[set[str]]) -> float:
    """What the benchmark itself keeps of the hits."""
    return sum(sys.getsizeof(item) for names in found for item in (names, *names)) / 1e6


def _recall(found: list[set[str]], scenes: int, work: Path) -> float:
    parts = [np.load(work / f"part-{number:04}.npy") for number in range(scenes // _PART_ROWS)]
    distances, rows = np.concatenate(parts, axis=2)
    truth = np.take_along_axis(rows, distances.argsort(axis=1)[:, :_K], 1).astype(int).tolist()
    pairs = zip(found, truth, strict=True)
    return statistics.fmean(len(names & set(map(_id, best))) / _K for names, best in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = [100_000, 1_000_000, 10_000_000]
    parser.add_argument("--scenes", type=int, nargs="+", default=sizes, help="each ten times more")
    parser.add_argument("--work", type=Path, required=True, help="needs 25 GB for ten million")
    parser.add_argument("--step", choices=("build", "search"), help="do only this")
    parser.add_argument("--output", type=Path, default=Path("large_collections.json"))
    arguments = parser.parse_args()
    if any(scenes < 1 or scenes % _PART_ROWS for scenes in arguments.scenes):
        parser.error(f"--scenes takes multiples of {_PART_ROWS}")
    (work := arguments.work).mkdir(parents=True, exist_ok=True)
    if arguments.step:
        step = built if arguments.step == "build" else searched
        print(*(json.dumps(step(scenes, work)) for scenes in arguments.scenes), sep="\n")
        return
    results = {}
    for scenes in arguments.scenes:
        child = [sys.executable, "-m", __spec__.name, "--work", work, "--step", "search"]
        results[scenes] = built(scenes, work)
        results[scenes] |= json.loads(measure([*child, "--scenes", str(scenes)]).stdout)
    rows = [[name, *(own[name] for own in results.values())] for name in results[scenes]]
    print(markdown_table(["Scenes", *(f"{scenes:,}" for scenes in results)], rows), end="\n\n")
    targets = []
    for scenes, own in results.items():
        ratio = own["search_ms"] / own["index_ms"]
        targets.append(Target(f"catalog over bare index: {scenes:,}", ratio, at_most=6, aim=3))
    for (few, small), (many, large) in pairwise(results.items()):
        ratios = {f"{name}: {many:,} over {few:,}": large[name] / small[name] for name in _FLAT}
        targets += [Target(name, ratio, at_most=2.5) for name, ratio in ratios.items()]
    report(arguments.output, {str(scenes): own for scenes, own in results.items()}, targets)


if __name__ == "__main__":
    main()
