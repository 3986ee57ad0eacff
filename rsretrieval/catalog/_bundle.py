"""A bundle: one folder with an index and its encoder, which can be moved anywhere.

bundle.json    format, version, and the encoder's spec, precision and SHA-256
index.rsr      the index, byte for byte
encoder.onnx   the network; builtin and lite need none

A network is exported only once its ONNX copy is shown to find what torch finds.
"""

import fcntl
import json
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._atomic import atomic_write, lock, release, storage_errors
from rsretrieval._errors import (
    FormatError,
    InputError,
    NotFoundError,
    StorageError,
    UsageError,
)
from rsretrieval._progress import Progress
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Pixels
from rsretrieval.features.encoders import (
    BoundEncoder,
    Exported,
    Exporter,
    Spec,
    check_spec,
    file_hash,
)

MANIFEST, INDEX, GRAPH = "bundle.json", "index.rsr", "encoder.onnx"

_FORMAT = "rsretrieval-bundle"
_VERSION = 1

HITS = 10
LEAST_SHARED_HITS = 0.8

_LEAST_COSINE = 0.98
_SAMPLES = 48  # for int8, every third one calibrates it and is not used to judge it
_FEWEST_TO_CALIBRATE = 12
_MOST_TRIED = 512
_EFFORT = 20_000  # so that the index's own misses do not pass for the encoder's
_log = logging.getLogger(__name__)


def locate(path: str | os.PathLike[str]) -> tuple[Path, Exported | None]:
    """The index file that `path` means, and the network that is bundled with it, if any."""
    path = Path(path)
    if path.is_dir():
        folder = path
    elif path.name == INDEX and path.with_name(MANIFEST).is_file():
        folder = path.parent
    else:
        return path, None
    manifest = _read_manifest(folder)
    if not (folder / INDEX).is_file():
        raise NotFoundError(f"The bundle {folder} lacks {INDEX}. Copy the whole folder again.")
    match manifest.get("encoder", ""):
        case None:
            return folder / INDEX, None
        case {"hash": str(digest), "spec": dict(spec)}:
            return folder / INDEX, Exported(folder.absolute() / GRAPH, digest, spec)
    raise _damaged(folder)


def check_target(folder: Path) -> None:
    """A bundle may replace only an empty folder or another bundle."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise UsageError(f"{folder} is a file, and a bundle is a folder. Choose another name.")
    names = {entry.name for entry in folder.iterdir() if not entry.name.startswith(".")}
    if names - {MANIFEST, INDEX, GRAPH} or (names and MANIFEST not in names):
        raise UsageError(f"{folder} holds other files than a bundle's. Choose a new folder.")
    if any(entry.is_dir() for entry in folder.iterdir()) or folder.samefile(Path.cwd()):
        raise UsageError(f"{folder} is in other use, and would be replaced. Choose a new folder.")


def write_bundle(
    folder: Path, index: Path, spec: Spec, graph: bytes | None, *, int8: bool = False
) -> None:
    """Write the folder whole, or leave what was there."""
    with storage_errors(folder):
        check_target(folder)
        with _staged(folder.resolve()) as staging:
            with index.open("rb") as source, atomic_write(staging / INDEX) as copy:
                with suppress(OSError):  # waits for an `add` that is under way
                    fcntl.flock(source, fcntl.LOCK_SH)
                shutil.copyfileobj(source, copy, 1 << 20)
            encoder = None
            if graph is not None:
                with atomic_write(staging / GRAPH) as file:
                    file.write(graph)
                precision = "int8" if int8 else "float32"
                encoder = {"precision": precision, "hash": file_hash(staging / GRAPH), "spec": spec}
            manifest = {"format": _FORMAT, "version": _VERSION, "encoder": encoder}
            with atomic_write(staging / MANIFEST) as file:
                file.write(json.dumps(manifest, indent=1).encode() + b"\n")


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """Give an empty folder that takes the place of `folder` if the block ends without an error."""
    work = folder.with_name(f".{folder.name}.rsr-export")
    new, old = work / "new", work / "old"
    work.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(work, os.O_RDONLY)
    try:
        try:
            lock(descriptor, wait=False)
        except BlockingIOError:
            raise StorageError(f"Another export is writing {folder}. Wait until it ends.") from None
        try:
            _tidy(folder, new, old)  # after an export that was killed
            new.mkdir()
            yield new
            if folder.exists():
                for hidden in folder.glob(".*"):
                    shutil.copy2(hidden, new)
                folder.rename(old)
            new.rename(folder)
        finally:
            _tidy(folder, new, old)
            work.rmdir()
    finally:
        release(descriptor)


def _tidy(folder: Path, new: Path, old: Path) -> None:
    if old.exists() and not folder.exists():
        old.rename(folder)
    for leftover in (new, old):
        shutil.rmtree(leftover, ignore_errors=True)


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except FileNotFoundError:
        raise FormatError(
            f"{folder} is a folder without {MANIFEST}. Give a .rsr file, or a bundle from "
            "`rsretrieval export`."
        ) from None
    except OSError as error:
        raise StorageError(f"Cannot read {folder / MANIFEST}: {error.strerror}.") from error
    except (ValueError, RecursionError):
        raise _damaged(folder) from None
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise _damaged(folder)
    version = manifest.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise FormatError(
            f"The bundle {folder} has format version {version}, and this release reads up to "
            f"{_VERSION}. Upgrade rsretrieval."
        )
    if version != _VERSION:
        raise _damaged(folder)
    return manifest


def _damaged(folder: Path) -> FormatError:
    return FormatError(f"{folder / MANIFEST} is damaged. Copy or export the bundle again.")


class Agreement(NamedTuple):
    """How well an exported network agrees with its torch original.

    Attributes:
        scenes: The number of indexed scenes that both embedded.
        mean_cosine: The mean cosine between a scene's two embeddings.
        least_cosine: The lowest such cosine.
        shared_hits: The mean share of a scene's top ten hits that both find.
    """

    scenes: int
    mean_cosine: float
    least_cosine: float
    shared_hits: float


def export_bundle(
    snapshot: Snapshot,
    folder: Path,
    *,
    int8: bool = False,
    weights: str | os.PathLike[str] | None = None,
    least_shared_hits: float = LEAST_SHARED_HITS,
) -> Agreement | None:
    """None for builtin and lite, which the base install has, so that there is no copy to check."""
    if not isinstance(least_shared_hits, Real) or not 0 <= float(least_shared_hits) <= 1:
        raise UsageError(f"--min-agreement is a share from 0 to 1, not {least_shared_hits!r}.")
    spec = _exportable(snapshot)
    check_target(folder)
    snapshot.index.verify()  # damage is cheaper to find here than on the device
    if spec["kind"] != "network":
        write_bundle(folder, snapshot.path, spec, None)
        _log.info("%s comes with the base install, so the bundle needs no ONNX file.", spec["name"])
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
    for row in tried.tolist():
        if (pixels := snapshot.pixels(row, max_side)) is not None:
            samples[row] = pixels
        if len(samples) == _SAMPLES:
            break
    if not samples:
        raise NotFoundError(
            "The export is checked on some of the indexed scenes, and none can be read. "
            "If the imagery has moved, give --root."
        )
    return samples


def _compare(
    snapshot: Snapshot,
    prepared: dict[int, NDArray[np.float32]],
    original: BoundEncoder,
    copy: BoundEncoder,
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


def _hits(snapshot: Snapshot, rows: list[int], queries: NDArray[np.float32]) -> list[set[int]]:
    """Each query's hits but for its own scene, which any encoder would find."""
    found, _ = snapshot.index.search(queries, HITS + 1, effort=_EFFORT)
    pairs = zip(rows, found, strict=True)
    return [set(hits[hits != own][:HITS].tolist()) for own, hits in pairs]
