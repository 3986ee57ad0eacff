"""Synthetic sets made from a real one: more rows of the same kind, and a skewed spectrum."""

import glob
from pathlib import Path

import numpy as np

from benchmarks._sets import CHUNK, Floats, VectorSet, is_set, new_set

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
