"""Filters, scene records and updates: recall, bytes, time and memory."""

import argparse
import logging
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from benchmarks.ann.sets import K, VectorSet, hold_out, recall
from benchmarks.common.report import Target, markdown_table, report
from rsretrieval import Catalog
from rsretrieval.features import embed
from rsretrieval.features.embeddings import open_features
from rsretrieval.index import EdgeANN

KINDS = ("box", "box without the query's class", "mask without the query's nearer half")

_SHARES = (0.5, 0.1, 0.01, 0.001, 0.0001)
_QUERIES = 200


def eurosat_features(images: Path, places: Path, work: Path) -> Path:
    """Embed the tiles through a manifest that has every column of the places."""
    table = pq.read_table(places).rename_columns({"label_name": "label"})
    pairs = zip(table["label"].to_pylist(), table["image_id"].to_pylist(), strict=True)
    paths = [f"{label}/{Path(name).stem}.jpg" for label, name in pairs]
    manifest = work / "eurosat-places.parquet"
    pq.write_table(table.append_column("path", pa.array(paths)), manifest)
    embed(manifest, work / "eurosat-places", model="builtin", image_root=images)
    return work / "eurosat-places"


def filter_recalls(
    catalog: Catalog, features: Path, scratch: Path
) -> dict[float, dict[str, float]]:
    """Mean recall@10 for each share of the scenes that pass, and each kind of filter."""
    stored = open_features(features)
    trial = _Trial(catalog, np.asarray(stored.vectors(scratch)), stored.records(scratch))
    totals = {share: np.zeros(len(KINDS)) for share in _SHARES}
    for query in trial.rng.choice(len(catalog), _QUERIES, replace=False):
        trial.ask(int(query))
        for share, total in totals.items():
            count = max(1, round(share * len(catalog)))
            total += [trial.box(count, False), trial.box(count, True), trial.mask(count)]
    return {
        share: dict(zip(KINDS, (total / _QUERIES).tolist(), strict=True))
        for share, total in totals.items()
    }


class _Trial:
    """A query is an indexed tile, which never counts as its own neighbour."""

    def __init__(self, catalog: Catalog, vectors: NDArray[np.float32], records: Any) -> None:
        self.rng = np.random.default_rng(0)
        self._catalog, self._vectors = catalog, vectors
        self._index = EdgeANN.open(catalog.info()["path"])
        table = pa.Table.from_batches(records)
        self._rows = {name: row for row, name in enumerate(table["id"].to_pylist())}
        self._labels = np.array(table["label"].to_pylist())
        points = b"".join(wkb[-16:] for wkb in table["geometry"].to_pylist())
        self._places = np.frombuffer(points, "<f8").reshape(-1, 2)

    def ask(self, row: int) -> None:
        self._query = row
        self._distances = np.linalg.norm(self._vectors - self._vectors[row], axis=1)

    def box(self, count: int, other_classes: bool) -> float:
        """A square around a random tile, as large as it must be to pass `count` scenes."""
        label = self._labels[self._query]
        allowed = (self._labels != label) | (not other_classes)
        centre = self._places[self.rng.choice(np.flatnonzero(allowed))]
        reach = np.abs(self._places - centre).max(axis=1)
        half = np.partition(reach[allowed], [count - 1, count])[count - 1 : count + 1].mean()
        bbox = np.clip([*(centre - half), *(centre + half)], [-180, -90] * 2, [180, 90] * 2)
        where = f"label!={label}" if other_classes else None
        passing = allowed & (reach <= half)
        k = K + int(passing[self._query])
        hits = self._catalog.search(self._vectors[self._query], k, bbox=bbox, where=where)
        return self._recall([self._rows[hit.id] for hit in hits], passing)

    def mask(self, count: int) -> float:
        farther = np.argsort(self._distances)[len(self._distances) // 2 :]
        passing = np.zeros(len(self._distances), bool)
        passing[self.rng.choice(farther, count, replace=False)] = True
        rows, _ = self._index.search(self._vectors[self._query], K, mask=passing)
        return self._recall(rows.tolist(), passing)

    def _recall(self, rows: list[int], passing: NDArray[np.bool_]) -> float:
        passing[self._query] = False
        truth = np.sort(self._distances[passing])[:K]
        found = [row for row in rows if row != self._query][:K]
        if len(found) != len(truth) or not passing[found].all():
            raise RuntimeError("a filtered search gave too few hits, or one that does not pass")
        return float(np.mean(self._distances[found] <= truth[-1])) if found else 1.0


Part = tuple[dict[str, Any], list[Target]]

_ADDED = 100
_FIRST_FRAMES, _DAY_FRAMES = 100, 500
_GROWTH = 0.2


def filters(features: Path, scratch: Path, layout: str) -> Part:
    catalog = Catalog.build(features, scratch / "eurosat.rsr", layout=layout)
    record_bytes = catalog.info()["sections"]["records"] / len(catalog)
    recalls = filter_recalls(catalog, features, scratch)
    rows = [[f"{share:.2%}", *by_kind.values()] for share, by_kind in recalls.items()]
    print(markdown_table(["Scenes that pass", *KINDS], rows), end="\n\n")
    targets = [
        Target(f"least recall@10: {kind}", min(r[kind] for r in recalls.values()), at_least=0.95)
        for kind in KINDS
    ]
    targets.append(Target("scene records", record_bytes, at_most=40, unit="bytes a scene"))
    return {"recall": recalls, "record_bytes": record_bytes}, targets


def updates(data: VectorSet, scratch: Path, layout: str) -> Part:
    def write(name: str, vectors: Any, first: int) -> Path:
        ids = pa.array(np.arange(first, first + len(vectors))).cast(pa.string())
        column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
        table = pa.table({"id": ids, "embedding": column})
        pq.write_table(table, scratch / name, 8192, compression="none", use_dictionary=False)
        return scratch / name

    def reached(catalog: Catalog) -> float:
        found = catalog.search_many(data.queries, K)
        return recall(data, [[int(hit.id) for hit in hits] for hits in found])

    fresh = Catalog.build(data.folder / "base.npy", scratch / "fresh.rsr", layout=layout)
    results = {"rows": data.rows, "recall_fresh": reached(fresh)}
    few = write("few.parquet", data.queries[:_ADDED], data.rows)
    start = time.perf_counter()
    fresh.add(few)
    results["add_seconds"] = time.perf_counter() - start

    before = round(data.rows / (1 + _GROWTH))
    np.save(scratch / "before.npy", data.base[:before])
    grown = Catalog.build(scratch / "before.npy", scratch / "grown.rsr", layout=layout)
    grown.add(write("growth.parquet", data.base[before:], before))
    results["recall_grown"] = reached(grown)
    start = time.perf_counter()
    grown.compact()
    results["compact_seconds"] = time.perf_counter() - start
    results["recall_compacted"] = reached(grown)
    adding = f"add {_ADDED} scenes to {data.rows:,}"
    targets = [Target(adding, results["add_seconds"], at_most=1, unit="s")]
    for state in ("grown", "compacted"):
        lost = results["recall_fresh"] - results[f"recall_{state}"]
        targets.append(Target(f"recall lost to a fresh build: {state}", lost, at_most=0.02))
    return results, targets


def single_additions(count: int, scratch: Path, layout: str) -> Part:
    """A drone's day: one 768-d frame a call, each with a place and a time."""
    vectors = np.random.default_rng(0).standard_normal((_FIRST_FRAMES + count, 768), np.float32)

    def write(rows: range) -> Path:
        columns = {
            "id": [f"flight/{row:06}.jpg" for row in rows],
            "lon": [8 + row / 1e4 for row in rows],
            "lat": [47.0] * len(rows),
            "datetime": np.array(rows, "M8[s]"),
            "embedding": pa.FixedSizeListArray.from_arrays(vectors[rows].ravel(), 768),
        }
        pq.write_table(pa.table(columns), scratch / "frames.parquet")
        return scratch / "frames.parquet"

    def search_ms() -> float:
        start = time.perf_counter()
        for query in vectors[:50]:
            _ = [(hit.id, hit.label, hit.bbox) for hit in catalog.search(query)]
        return (time.perf_counter() - start) * 1000 / 50

    catalog = Catalog.build(write(range(_FIRST_FRAMES)), scratch / "drone.rsr", layout=layout)
    states = {"0": {"mb": catalog.info()["bytes"] / 1e6, "search_ms": search_ms()}}
    seconds, largest = [], 0.0
    for added, row in enumerate(range(_FIRST_FRAMES, len(vectors)), 1):
        frame, start = write(range(row, row + 1)), time.perf_counter()
        catalog.add(frame)
        seconds.append(time.perf_counter() - start)
        largest = max(largest, (scratch / "drone.rsr").stat().st_size / 1e6)
        if added in (_DAY_FRAMES, count):
            add_ms = 1000 * float(np.mean(seconds[-_DAY_FRAMES:]))
            states[str(added)] = {"mb": largest, "search_ms": search_ms(), "add_ms": add_ms}
    catalog.compact()
    states["compacted"] = {"mb": catalog.info()["bytes"] / 1e6, "search_ms": search_ms()}
    day = states.get(str(_DAY_FRAMES), {}).get("mb")
    return states, [Target(f"file after {_DAY_FRAMES} single additions", day, at_most=3, unit="MB")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--eurosat", type=Path, help="the folder of EuroSAT's RGB class folders")
    parser.add_argument("--places", type=Path, help="eurosat_places.parquet")
    parser.add_argument("--vectors", type=Path, help="for updates: a benchmark set, or features")
    parser.add_argument("--additions", type=int, default=0, help="how many single ones to make")
    parser.add_argument("--layout", choices=("packed", "forest"), default="packed")
    parser.add_argument("--work", type=Path, required=True, help="keeps embeddings between runs")
    parser.add_argument("--output", type=Path, default=Path("catalog.json"))
    arguments = parser.parse_args()
    if (arguments.eurosat is None) != (arguments.places is None):
        parser.error("--eurosat and --places go together")
    logging.disable(logging.WARNING)  # each of the later additions would advise a compaction
    work, layout, parts = arguments.work, arguments.layout, {}
    work.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=work) as folder:
        scratch = Path(folder)
        if arguments.eurosat:
            features = eurosat_features(arguments.eurosat, arguments.places, work)
            parts["filters"] = filters(features, scratch, layout)
        if arguments.vectors:
            parts["updates"] = updates(hold_out(arguments.vectors, work), scratch, layout)
        if arguments.additions:
            parts["additions"] = single_additions(arguments.additions, scratch, layout)
    results = {name: part[0] for name, part in parts.items()}
    targets = [target for part in parts.values() for target in part[1]]
    report(arguments.output, {"layout": layout, **results}, targets)


if __name__ == "__main__":
    main()
