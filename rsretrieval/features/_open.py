"""Tells what kind of embeddings a path holds."""

import os
from pathlib import Path

from rsretrieval._errors import FormatError, InputError, NotFoundError, StorageError
from rsretrieval.features._features import Features
from rsretrieval.features._others._arrays import Hdf5Features, NumpyFeatures
from rsretrieval.features._others._tables import TableFeatures
from rsretrieval.features._parquet import ParquetFile
from rsretrieval.features._store._ledger import Ledger
from rsretrieval.features._store._parts import is_part
from rsretrieval.features._store._reader import StoredFeatures

PARQUET_SUFFIXES = (".parquet", ".geoparquet", ".gpq", ".pq")
_KINDS = "Give a folder that `rsretrieval embed` wrote, Parquet, a .npy file or an HDF5 file."


def open_features(path: str | os.PathLike[str]) -> Features:
    """Open a features folder, others' Parquet (a file or a folder), .npy or ann-benchmarks HDF5."""
    path = Path(path).absolute()
    try:
        return _open_folder(path) if path.is_dir() else _open_file(path)
    except OSError as error:
        if error.strerror is None:
            raise
        if isinstance(error, FileNotFoundError):
            raise NotFoundError(f"{path} does not exist. {_KINDS}") from error
        raise StorageError(f"Cannot read {error.filename or path}: {error.strerror}.") from error


def _open_file(path: Path) -> Features:
    magic = b""
    if path.is_file() or not path.exists():  # A pipe would block.
        with path.open("rb") as file:
            magic = file.read(6)
    if magic.startswith(b"PAR1"):
        files = [ParquetFile.open(path)]
        return StoredFeatures(path, files) if is_part(files[0]) else TableFeatures(path, files)
    if magic == b"\x93NUMPY":
        return NumpyFeatures(path)
    if magic.startswith(b"\x89HDF"):
        return Hdf5Features(path)
    raise FormatError(f"{path} holds no embeddings that can be read. {_KINDS}")


def _open_folder(folder: Path) -> Features:
    ledger = Ledger.read(folder)
    if ledger is not None:
        ledger.require_finished(folder)
    files = [ParquetFile.open(path) for path in parquet_files(folder)]
    parts = list(filter(is_part, files))
    if inner := next((part.path.parent for part in parts if part.path.parent != folder), None):
        raise InputError(f"{folder} holds the features folder {inner}. Give that one.")
    if parts or ledger:
        return StoredFeatures.of_folder(folder, files, ledger)
    if not files:
        raise InputError(f"{folder} holds no Parquet files. For images, use `rsretrieval build`.")
    return TableFeatures(folder, files)


def parquet_files(folder: Path) -> list[Path]:
    def fail(error: OSError) -> None:
        raise error

    found = []
    for parent, folders, names in os.walk(folder, onerror=fail):
        # By the convention of Parquet folders, such names are not data.
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        found += [
            Path(parent, name)
            for name in names
            if name.lower().endswith(PARQUET_SUFFIXES) and not name.startswith((".", "_"))
        ]
    return sorted(found)
