"""A set of base vectors and held-out queries in the work folder, and its exact neighbours."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

K = 10
QUERIES = 1000
CHUNK = 8192

Floats = NDArray[np.float32]


@dataclass(frozen=True)
class VectorSet:
    """The first `rows` rows of a folder's base. Rows are shuffled, so these are a fair sample."""

    folder: Path
    rows: int

    @classmethod
    def open(cls, folder: Path) -> "VectorSet":
        return cls(folder, len(np.load(folder / "base.npy", mmap_mode="r")))

    @property
    def base(self) -> Floats:
        base: Floats = np.load(self.folder / "base.npy", mmap_mode="r")
        return base[: self.rows]

    @property
    def queries(self) -> Floats:
        queries: Floats = np.load(self.folder / "queries.npy")
        return queries

    @property
    def cache(self) -> Path:
        """The folder for all that is computed from exactly these rows."""
        folder = self.folder / str(self.rows)
        folder.mkdir(exist_ok=True)
        return folder

    def head(self, rows: int | None) -> "VectorSet":
        return replace(self, rows=min(rows or self.rows, self.rows))

    def describe(self) -> dict[str, Any]:
        queries, dimension = self.queries.shape
        return {
            "name": self.folder.name,
            "rows": self.rows,
            "dimension": dimension,
            "queries": queries,
        }

    def radii(self) -> NDArray[np.float64]:
        """The squared distance from each query to its K-th nearest row."""
        path = self.cache / "radii.npy"
        if not path.exists():
            partial = path.with_suffix(".partial.npy")
            np.save(partial, _exact_radii(self.base, self.queries))
            partial.replace(path)
        radii: NDArray[np.float64] = np.load(path)
        return radii


def is_set(folder: Path) -> bool:
    return (folder / "base.npy").exists() and (folder / "queries.npy").exists()


@contextmanager
def new_set(folder: Path, rows: int, queries: Floats) -> Iterator[Floats]:
    """Give the base to fill. The folder counts as a set only once that has been done."""
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / "base.partial.npy"
    shape = (rows, queries.shape[1])
    base = np.lib.format.open_memmap(partial, "w+", np.float32, shape)
    yield base
    base.flush()
    np.save(folder / "queries.npy", queries.astype(np.float32))
    partial.replace(folder / "base.npy")


def hold_out(features: Path, work: Path) -> VectorSet:
    """Split anything that `rsretrieval index` reads into queries and base. A set stays as it is."""
    if is_set(features):
        return VectorSet.open(features)
    files = sorted(features.rglob("*")) if features.is_dir() else [features]
    state = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    stamp = hashlib.sha256(repr(state).encode()).hexdigest()[:8]
    folder = work / f"{features.resolve().stem}-{stamp}"
    if not is_set(folder):
        from rsretrieval.features._open import open_features

        work.mkdir(parents=True, exist_ok=True)
        vectors = open_features(features).vectors(scratch=work)
        if len(vectors) < 2 * QUERIES:
            raise ValueError(f"{features} has {len(vectors):,} rows; {2 * QUERIES:,} are needed")
        order = np.random.default_rng(0).permutation(len(vectors))
        held, kept = order[:QUERIES], order[QUERIES:]
        with new_set(folder, len(kept), vectors[held]) as base:
            for start in range(0, len(kept), CHUNK):
                base[start : start + CHUNK] = vectors[kept[start : start + CHUNK]]
    return VectorSet.open(folder)


def recall(data: VectorSet, found: list[Any]) -> float:
    """Recall@K of the rows found for the first queries. A tie with the K-th neighbour counts."""
    base, good = data.base, 0
    for query, radius, hits in zip(data.queries, data.radii(), found, strict=False):
        rows = np.unique(np.asarray(hits, dtype=np.int64).ravel()[:K])
        rows = rows[(rows >= 0) & (rows < data.rows)]  # Some peers pad their answers.
        good += int((_squared_distances(base[rows], query) <= radius * (1 + 1e-12)).sum())
    return good / (K * len(found))


def _squared_distances(rows: Floats, query: Floats) -> NDArray[np.float64]:
    return np.square(rows.astype(np.float64) - query).sum(axis=1)  # type: ignore[no-any-return]


def _exact_radii(base: Floats, queries: Floats) -> NDArray[np.float64]:
    """Shortlist in float32, centred so that a large mean costs no digits; decide in float64."""
    centre = queries.mean(axis=0)
    centred = queries - centre
    rows = np.empty((len(queries), 0), np.int64)
    scores = np.empty((len(queries), 0), np.float32)
    for start in range(0, len(base), CHUNK):
        chunk = base[start : start + CHUNK] - centre
        numbers = np.arange(start, start + len(chunk))
        scores = np.hstack([scores, np.square(chunk).sum(axis=1) - 2 * centred @ chunk.T])
        rows = np.hstack([rows, np.broadcast_to(numbers, (len(queries), len(chunk)))])
        shortlist = min(5 * K, rows.shape[1])
        best = np.argpartition(scores, shortlist - 1, axis=1)[:, :shortlist]
        scores, rows = np.take_along_axis(scores, best, 1), np.take_along_axis(rows, best, 1)
    exact = [_squared_distances(base[r], query) for r, query in zip(rows, queries, strict=True)]
    return np.sort(exact, axis=1)[:, K - 1]
