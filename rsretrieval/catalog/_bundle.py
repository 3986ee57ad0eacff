"""A bundle: one folder with an index and its encoder, which can be moved anywhere.

bundle.json    format, version, and the encoder's spec, precision and SHA-256
index.rsr      the index, byte for byte
encoder.onnx   the network; builtin needs none
"""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rsretrieval._atomic import atomic_write, lock, release, storage_errors
from rsretrieval._errors import FormatError, NotFoundError, StorageError, UsageError
from rsretrieval.features.encoders import Exported, Spec, file_hash

MANIFEST, INDEX, GRAPH = "bundle.json", "index.rsr", "encoder.onnx"

_FORMAT = "rsretrieval-bundle"
_VERSION = 1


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
