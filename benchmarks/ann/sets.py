"""Sets of base vectors and held-out queries, their exact neighbours, and synthetic sets."""

import glob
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
        from rsretrieval.features.embeddings import open_features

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


_NEIGHBOURS = 64
_CELL_ROWS = 400

# Measured on a sample of Clay's embeddings.
_STRONG_COMPONENTS = 4
_STRONG_SHARE = 0.98
_MEAN_OVER_SPREAD = 3.8


def synthetic(real: VectorSet, rows: int, work: Path) -> VectorSet:
    """`rows` rows, and new queries, drawn from the local distributions of the real rows."""
    folder = work / f"{real.folder.name}-{real.rows}-synthetic-{rows}"
    if not is_set(folder):
        rng, source = np.random.default_rng(0), real.base
        with new_set(folder, rows, _draw(source, len(real.queries), rng)) as base:
            for start in range(0, rows, real.rows):
                base[start : start + real.rows] = _draw(source, min(real.rows, rows - start), rng)
    return VectorSet.open(folder)


def at_least(real: VectorSet, rows: int, work: Path) -> VectorSet:
    """The real set if it has `rows` rows, else a synthetic one: any large enough that exists."""
    if rows <= real.rows:
        return real
    made = work.glob(f"{glob.escape(real.folder.name)}-{real.rows}-synthetic-*")
    sets = (VectorSet.open(folder) for folder in sorted(made) if is_set(folder))
    return next((data for data in sets if data.rows >= rows), None) or synthetic(real, rows, work)


def _draw(real: Floats, count: int, rng: np.random.Generator) -> Floats:
    """One row for each of the first `count` real rows, from a Gaussian fitted to its neighbours.

    Noise added to the row itself would give knots of near-copies, which any index finds easily.
    Here two draws for one row lie as far apart as two of its neighbours do. Neighbours are sought
    in random cells, new at every call, so that no cell's border shows in the result.
    """
    drawn = np.empty((count, real.shape[1]), np.float32)
    for members in _cells(real, rng):
        wanted = np.flatnonzero(members < count)
        cell = real[members]
        centre = cell.mean(axis=0)
        cell = cell - centre
        size = min(_NEIGHBOURS, len(cell))
        scores = np.square(cell).sum(axis=1) - 2 * cell[wanted] @ cell.T
        nearest = np.argpartition(scores, size - 1, axis=1)[:, :size]
        noise = rng.standard_normal(nearest.shape) / np.sqrt(max(size - 1, 1))
        weights = np.zeros_like(scores)
        np.put_along_axis(weights, nearest, noise - noise.mean(1, keepdims=True) + 1 / size, 1)
        drawn[members[wanted]] = centre + weights @ cell
    return drawn


def _cells(real: Floats, rng: np.random.Generator) -> list[np.ndarray]:
    """Row numbers grouped by their nearest random seed row, in groups of a useful size."""
    mean = real[:CHUNK].mean(axis=0)
    seeds = real[rng.choice(len(real), max(len(real) // _CELL_ROWS, 1), replace=False)] - mean

    def assign(rows: Floats) -> np.ndarray:
        return np.asarray((np.square(seeds).sum(axis=1) - 2 * (rows - mean) @ seeds.T).argmin(1))

    cell = np.concatenate([assign(real[i : i + CHUNK]) for i in range(0, len(real), CHUNK)])
    sizes = np.bincount(cell, minlength=len(seeds))
    # A draw from a cell of a few rows would be a near-copy, so those rows join larger cells.
    large = np.flatnonzero(sizes >= min(_NEIGHBOURS, sizes.max()))
    strays = np.flatnonzero(~np.isin(cell, large))
    seeds = seeds[large]
    cell[strays] = large[assign(real[strays])]
    groups = [np.flatnonzero(cell == number) for number in large]
    return [part for group in groups for part in np.array_split(group, -(-len(group) // CHUNK))]


def skewed(real: VectorSet, work: Path) -> VectorSet:
    """The real rows, stretched and moved until they are as skewed as a masked autoencoder's."""
    folder = work / f"{real.folder.name}-{real.rows}-skewed"
    if not is_set(folder):
        source = real.base
        sample = source[: 4 * CHUNK]
        mean = sample.mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(sample, rowvar=False))
        strong = axes[:, -_STRONG_COMPONENTS:].astype(np.float32)
        total = variances[:-_STRONG_COMPONENTS].sum() / (1 - _STRONG_SHARE)
        stretch = float(np.sqrt(total * _STRONG_SHARE / variances[-_STRONG_COMPONENTS:].sum()))
        offset = np.random.default_rng(0).standard_normal(len(mean)).astype(np.float32)
        offset *= _MEAN_OVER_SPREAD * np.sqrt(total) / np.linalg.norm(offset)

        def skew(rows: Floats) -> Floats:
            centred = rows - mean
            return np.asarray(centred + (stretch - 1) * (centred @ strong) @ strong.T + offset)

        with new_set(folder, real.rows, skew(real.queries)) as base:
            for start in range(0, real.rows, CHUNK):
                base[start : start + CHUNK] = skew(source[start : start + CHUNK])
    return VectorSet.open(folder)


def as_parquet(data: VectorSet) -> Path:
    """The base as one Parquet file with an id and an embedding a row."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    path = data.cache / "base.parquet"
    if not path.exists():
        base, partial = data.base, path.with_suffix(".partial")
        schema = pa.schema({"id": pa.string(), "embedding": pa.list_(pa.float32(), base.shape[1])})
        with pq.ParquetWriter(partial, schema, compression="none", use_dictionary=False) as writer:
            for start in range(0, len(base), CHUNK):
                chunk = base[start : start + CHUNK]
                ids = [f"scene{row:07}" for row in range(start, start + len(chunk))]
                vectors = pa.FixedSizeListArray.from_arrays(chunk.ravel(), base.shape[1])
                writer.write_table(pa.table([ids, vectors], schema=schema))
        partial.replace(path)
    return path
