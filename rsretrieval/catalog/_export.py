"""Exports a catalog as a bundle, once the ONNX encoder is shown to find what torch finds."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsretrieval._errors import InputError, NotFoundError, RSRetrievalError
from rsretrieval._progress import Progress
from rsretrieval.catalog._bundle import check_target, write_bundle
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Pixels
from rsretrieval.datasets.pixels import read_pixels
from rsretrieval.features.encoders import BoundEncoder, Exporter, Floats, PathLike, Spec, check_spec

HITS = 10
LEAST_SHARED_HITS = 0.8

_LEAST_COSINE = 0.98
_SAMPLES = 48  # for int8, every third one calibrates it and is not used to judge it
_FEWEST_TO_CALIBRATE = 12
_MOST_TRIED = 512
_EFFORT = 20_000  # so that the index's own misses do not pass for the encoder's


class Agreement(NamedTuple):
    """Of the exported encoder with torch."""

    scenes: int
    mean_cosine: float
    least_cosine: float
    shared_hits: float


def export_bundle(
    snapshot: Snapshot,
    folder: Path,
    *,
    int8: bool = False,
    weights: PathLike | None = None,
    least_shared_hits: float = LEAST_SHARED_HITS,
) -> Agreement | None:
    """None for builtin, which is part of the package and so has no copy to check."""
    spec = _exportable(snapshot)
    check_target(folder)
    snapshot.index.file.verify()  # damage is cheaper to find here than on the device
    if spec["kind"] == "builtin":
        write_bundle(folder, snapshot.path, spec, None)
        return None

    samples = _samples(snapshot, spec["max_side"])
    exporter = Exporter(spec, weights)
    prepared = {row: exporter.original.prepare(pixels) for row, pixels in samples.items()}
    if int8:
        rows = list(prepared)[::3] if len(prepared) >= _FEWEST_TO_CALIBRATE else []
        graph = exporter.int8_graph([prepared.pop(row) for row in rows])
    else:
        graph = exporter.float_graph()
    agreement = _compare(snapshot, prepared, exporter.original, exporter.copy(graph))
    if agreement.shared_hits < least_shared_hits or agreement.mean_cosine < _LEAST_COSINE:
        remedy = "Export without --int8" if int8 else "Upgrade torch and onnxruntime"
        raise InputError(
            f"The export agrees poorly with torch: {agreement.shared_hits:.1%} of the top {HITS} "
            f"hits (--min-agreement is {least_shared_hits:g}), and embeddings at cosine "
            f"{agreement.mean_cosine:.4f} ({_LEAST_COSINE} needed). Nothing was written. {remedy}."
        )
    write_bundle(folder, snapshot.path, spec, graph, int8=int8)
    return agreement


def _exportable(snapshot: Snapshot) -> Spec:
    spec: Spec | None = snapshot.meta["encoder"]
    if spec is None:
        raise InputError(
            f"{snapshot.path} holds others' embeddings and has no encoder to export. "
            "Copy the file itself, and search it by scene id or vector."
        )
    check_spec(spec)
    if spec["kind"] == "custom":
        raise InputError(
            f"{snapshot.path} was made by a user's own encoder, {spec['name']}, which cannot be "
            "exported. Copy the file itself, and open it with Catalog.open(path, encoder=...)."
        )
    return spec


def _samples(snapshot: Snapshot, max_side: int | None) -> dict[int, Pixels]:
    live = np.flatnonzero(snapshot.live)
    tried = np.random.default_rng(0).choice(live, min(len(live), _MOST_TRIED), replace=False)
    samples: dict[int, Pixels] = {}
    problem = "The index is empty."
    for row in tried.tolist():
        scene = snapshot.records.scene(row)
        try:
            options = snapshot.read_options(row)
            samples[row] = read_pixels(scene.path, scene.window, options, max_side)
        except RSRetrievalError as error:
            problem = str(error)
        if len(samples) == _SAMPLES:
            break
    if not samples:
        raise NotFoundError(
            "The export is checked on some of the indexed scenes, and none can be read. "
            f"If the imagery has moved, give --root. {problem}"
        )
    return samples


def _compare(
    snapshot: Snapshot, prepared: dict[int, Floats], original: BoundEncoder, copy: BoundEncoder
) -> Agreement:
    scenes = list(prepared.values())
    pairs = []
    with Progress("Checking the export", len(scenes)) as progress:
        for start in range(0, len(scenes), original.batch_size):
            batch = scenes[start : start + original.batch_size]
            pairs.append(np.stack([original.encode(batch), copy.encode(batch)]))
            progress.advance(len(batch))
    expected, found = np.concatenate(pairs, axis=1)
    lengths = np.linalg.norm(expected, axis=1) * np.linalg.norm(found, axis=1)
    cosines = (expected * found).sum(axis=1) / np.maximum(lengths, 1e-30)
    hits = zip(*(_hits(snapshot, list(prepared), v) for v in (expected, found)), strict=True)
    shared = [len(first & second) / len(first) if first else 1.0 for first, second in hits]
    return Agreement(
        len(scenes), float(cosines.mean()), float(cosines.min()), float(np.mean(shared))
    )


def _hits(snapshot: Snapshot, rows: list[int], queries: Floats) -> list[set[int]]:
    """Each query's hits but for its own scene, which any encoder would find."""
    found, _ = snapshot.index.search(queries, HITS + 1, effort=_EFFORT)
    pairs = zip(rows, found, strict=True)
    return [set(hits[hits != own][:HITS].tolist()) for own, hits in pairs]
