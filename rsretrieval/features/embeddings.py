"""Opens embeddings on disk, whether `embed` or another program wrote them.

Other packages ask `holds_embeddings` whether a path has any, and read them through the `Features`
that `open_features` returns. Importing this module loads pyarrow.
"""

import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from rsretrieval._errors import FormatError, InputError, NotFoundError, StorageError
from rsretrieval._isolation import isolated
from rsretrieval.datasets.columns import is_scene_table
from rsretrieval.datasets.pixels import IMAGE_SUFFIXES, probe
from rsretrieval.features._features import RECORD_SCHEMA, Features
from rsretrieval.features._folder._folder_reader import StoredFeatures
from rsretrieval.features._folder._ledger import Ledger
from rsretrieval.features._folder._parts import is_part
from rsretrieval.features._imported._vector_arrays import ChipFeatures, Hdf5Features, NumpyFeatures
from rsretrieval.features._imported._vector_rasters import (
    ALPHAEARTH_BANDS,
    RASTER_SUFFIXES,
    RasterFeatures,
    is_alphaearth,
)
from rsretrieval.features._imported._vector_tables import VECTOR_NAMES, TableFeatures
from rsretrieval.features._parquet import ParquetFile, list_item, open_all
from rsretrieval.features.extraction import SCENE_ERRORS

__all__ = ["RECORD_SCHEMA", "Features", "holds_embeddings", "open_features"]

_PARQUET_SUFFIXES = (".parquet", ".geoparquet", ".gpq", ".pq")
_HDF5_SUFFIXES = (".h5", ".hdf5")
# AlphaEarth rasters come with a VRT each, which is no sign of imagery.
_IMAGERY_SUFFIXES = (*(IMAGE_SUFFIXES - {".vrt"}), ".zip", ".tar", ".gpkg", ".mbtiles", ".nc")
_IMAGE_COLUMN = re.compile(r"path|(file|image)[\W_]?(name|path|file)?", re.I)  # as in a manifest
_RASTERS_PROBED = 8
_KINDS = "Give a folder that `rsretrieval embed` wrote, Parquet, .npy, HDF5 or AlphaEarth rasters."
_log = logging.getLogger(__name__)


def open_features(
    path: str | os.PathLike[str], *, tile: int | None = None, stride: int | None = None
) -> Features:
    """Open a features folder, or others' embeddings in a file or a folder.

    `tile` and `stride` cut AlphaEarth rasters, and nothing else.
    """
    path = Path(os.path.abspath(path))  # noqa: PTH100
    try:
        if rasters := _alphaearth_rasters(path):
            return RasterFeatures(path, rasters, tile, stride)
        features = _open_folder(path) if path.is_dir() else _open_file(path)
    except OSError as error:
        if error.strerror is None:
            raise
        if isinstance(error, FileNotFoundError):
            raise NotFoundError(f"{path} does not exist. {_KINDS}") from error
        raise StorageError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
    # One config serves `embed` and `index`, so the tiling that made a folder is no mistake here.
    made = features.provenance.dataset if features.provenance else {}
    if tile not in (None, made.get("tile")) or stride not in (None, made.get("stride")):
        _log.warning("%s has a vector for each scene, so --tile and --stride do nothing.", path)
    return features


def holds_embeddings(source: str | os.PathLike[str], *, has_encoder: bool | None = None) -> bool:
    """Whether a file or folder holds embeddings, which are indexed as they are, and not imagery.

    A folder with images in it is imagery, whatever else it holds. So is a table that lists images.

    Args:
        source: The file or folder.
        has_encoder: For a source that is added to an index, whether that index has an encoder. A
            table that has both paths and embeddings then counts as embeddings. Without an encoder,
            so does a folder that has both.
    """
    path = Path(source)
    if not path.is_dir():
        is_array = path.suffix.lower() in (".npy", *_HDF5_SUFFIXES)
        return is_array or _is_table_of_vectors(path, has_encoder) or _is_raster_of_vectors(path)
    if Ledger.read(path) is not None:
        return True
    tables, has_arrays = [], False
    for file in _files_below(path, skip_unreadable=True):
        name = file.name.lower()
        has_arrays |= name.endswith(".npy")
        if name.endswith(_PARQUET_SUFFIXES):
            tables.append(file)
        elif name.endswith(_IMAGERY_SUFFIXES) and has_encoder is not False:
            return _is_raster_of_vectors(file)
    if has_encoder is False:
        return has_arrays or bool(tables) or bool(_alphaearth_rasters(path))
    return any(_is_table_of_vectors(t, has_encoder) for t in tables) or (has_arrays and not tables)


def _is_raster_of_vectors(file: Path) -> bool:
    if file.suffix.lower() not in RASTER_SUFFIXES:
        return False
    try:  # Most files that come here are imagery, which may crash its decoder.
        return len(isolated(probe, file.absolute()).bands) == len(
            ALPHAEARTH_BANDS
        ) and is_alphaearth(file)
    except SCENE_ERRORS:
        return False


def _is_table_of_vectors(file: Path, has_encoder: bool | None) -> bool:
    if file.suffix.lower() not in _PARQUET_SUFFIXES or not file.is_file() or is_scene_table(file):
        return False
    return _has_vectors(ParquetFile.open(file), has_encoder)


def _has_vectors(table: ParquetFile, has_encoder: bool | None) -> bool:
    """A manifest can have lists of numbers too, such as a box, so the columns' names count."""
    lists = [
        field.name.lower()
        for field in table.schema
        if (item := list_item(field.type)) is not None and _is_measure(item)
    ]
    if has_encoder is False:
        return bool(lists)
    if not any(map(_IMAGE_COLUMN.fullmatch, table.schema.names)):
        return any("box" not in name and "bounds" not in name for name in lists)
    return is_part(table) or (bool(has_encoder) and any(name in VECTOR_NAMES for name in lists))


def _is_measure(item: pa.DataType) -> bool:
    """Windows are lists too, but of wide whole numbers."""
    return bool(pa.types.is_floating(item) or item in (pa.int8(), pa.uint8()))


def _alphaearth_rasters(path: Path) -> list[Path]:
    """The GeoTIFFs at a path, if the first few show them to be AlphaEarth's."""
    if path.is_dir() and Ledger.read(path) is not None:
        return []
    files = _files_below(path) if path.is_dir() else [path]
    rasters = sorted(f for f in files if f.suffix.lower() in RASTER_SUFFIXES and f.is_file())
    return rasters if any(map(is_alphaearth, rasters[:_RASTERS_PROBED])) else []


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
    paths = sorted(_files_below(folder))
    files = open_all(path for path in paths if path.suffix.lower() in _PARQUET_SUFFIXES)
    parts = list(filter(is_part, files))
    if inner := next((part.path.parent for part in parts if part.path.parent != folder), None):
        raise InputError(f"{folder} holds the features folder {inner}. Give that one.")
    if parts or ledger:
        return StoredFeatures.of_folder(folder, files, ledger)
    chips = [path for path in paths if path.suffix.lower() == ".npy"]
    if chips and not any(_has_vectors(file, has_encoder=False) for file in files):
        return ChipFeatures(folder, chips)
    if not files:
        raise InputError(f"{folder} holds no embeddings. For images, use `rsretrieval build`.")
    return TableFeatures(folder, files)


def _files_below(folder: Path, *, skip_unreadable: bool = False) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise error

    for parent, folders, names in os.walk(folder, onerror=None if skip_unreadable else fail):
        # By the convention of Parquet folders, names that start with "_" are not data.
        folders[:] = sorted(name for name in folders if not name.startswith((".", "_")))
        for name in names:
            if name[0] != "." and not (name[0] == "_" and name.lower().endswith(_PARQUET_SUFFIXES)):
                yield Path(parent, name)
