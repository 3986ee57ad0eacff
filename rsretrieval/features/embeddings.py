"""Opens embeddings on disk, whether `embed` or another program wrote them.

Other packages ask `holds_embeddings` whether a path has any, and read them through the `Features`
that `open_features` returns. Importing this module loads pyarrow.
"""

import os
from pathlib import Path

import pyarrow as pa

from rsretrieval._errors import FormatError, InputError, NotFoundError, StorageError
from rsretrieval.datasets.columns import is_scene_table
from rsretrieval.features._features import RECORD_SCHEMA, Features
from rsretrieval.features._folder._folder_reader import StoredFeatures
from rsretrieval.features._folder._ledger import Ledger
from rsretrieval.features._folder._parts import is_part
from rsretrieval.features._imported._vector_arrays import Hdf5Features, NumpyFeatures
from rsretrieval.features._imported._vector_tables import VECTOR_NAMES, TableFeatures
from rsretrieval.features._parquet import ParquetFile, list_item

__all__ = ["RECORD_SCHEMA", "Features", "holds_embeddings", "open_features"]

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


def holds_embeddings(path: Path, *, has_encoder: bool) -> bool:
    """Whether a source holds embeddings. For an index with an encoder it could be imagery too."""
    if path.is_dir():
        if not has_encoder:
            return bool(parquet_files(path))
        names = (name for name in path.glob("[!._]*") if name.suffix.lower() in PARQUET_SUFFIXES)
        tables = map(ParquetFile.open, filter(Path.is_file, names))
        return Ledger.read(path) is not None or any(_has_vectors(t, has_encoder) for t in tables)
    if path.suffix.lower() in PARQUET_SUFFIXES and path.is_file():
        return not is_scene_table(path) and _has_vectors(ParquetFile.open(path), has_encoder)
    return path.suffix.lower() in (".npy", ".h5", ".hdf5")


def _has_vectors(table: ParquetFile, has_encoder: bool) -> bool:
    """A manifest can have lists of numbers too, such as a box, so the column's name counts."""
    lists = [
        field.name.lower()
        for field in table.schema
        if (item := list_item(field.type)) is not None and _is_measure(item)
    ]
    if not has_encoder or "path" not in map(str.lower, table.schema.names):
        return bool(lists)
    return any(name in VECTOR_NAMES for name in lists)


def _is_measure(item: pa.DataType) -> bool:
    """Windows are lists too, but of wide whole numbers."""
    return bool(pa.types.is_floating(item) or item in (pa.int8(), pa.uint8()))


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
