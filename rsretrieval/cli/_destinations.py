"""Checks on an output's place, made before the work that would fill it."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from rsretrieval._atomic import storage_errors
from rsretrieval._errors import StorageError, UsageError
from rsretrieval.index.store import MAGIC


def check_writable(path: Path, inputs: Iterable[str | Path] = ()) -> None:
    with storage_errors(path):
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise StorageError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
        if path.exists() and any(path.samefile(it) for it in map(Path, inputs) if it.exists()):
            raise UsageError(f"{path} is both an input and an output. Choose another name.")
        folder = next(filter(Path.exists, path.resolve().parents))
        tempfile.TemporaryFile(dir=folder).close()


def check_index_place(path: Path) -> None:
    """A slip of -o must not cost an image or a manifest."""
    check_writable(path)
    if path.exists() and path.suffix.lower() != ".rsr":
        with path.open("rb") as file:
            if file.read(len(MAGIC)) not in (MAGIC, b""):
                raise UsageError(f"{path} exists and is not an index. Choose another name.")
