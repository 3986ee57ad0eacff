"""Opens the source of an addition: imagery, listed as the index's was, or embeddings."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from rsretrieval._errors import InputError, UsageError
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Dataset, open_dataset
from rsretrieval.datasets.columns import is_scene_table
from rsretrieval.datasets.pixels import ReadOptions
from rsretrieval.features.embeddings import (
    PARQUET_SUFFIXES,
    VECTOR_NAMES,
    Features,
    Ledger,
    ParquetFile,
    list_item,
    open_features,
    parquet_files,
)
from rsretrieval.features.encoders import spec_differences

_log = logging.getLogger(__name__)


def holds_embeddings(source: object, snapshot: Snapshot) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source)
    if path.is_dir():
        if snapshot.meta["encoder"] is None:
            return bool(parquet_files(path))
        names = (name for name in path.glob("[!._]*") if name.suffix.lower() in PARQUET_SUFFIXES)
        tables = map(ParquetFile.open, filter(Path.is_file, names))
        return Ledger.read(path) is not None or any(_has_vectors(t, snapshot) for t in tables)
    if path.suffix.lower() in PARQUET_SUFFIXES and path.is_file():
        return not is_scene_table(path) and _has_vectors(ParquetFile.open(path), snapshot)
    return path.suffix.lower() in (".npy", ".h5", ".hdf5")


def _has_vectors(table: ParquetFile, snapshot: Snapshot) -> bool:
    """A manifest can have lists of numbers too, such as a box, so the column's name counts."""
    lists = [
        field.name.lower()
        for field in table.schema
        if (item := list_item(field.type)) is not None and _is_measure(item)
    ]
    if snapshot.meta["encoder"] is None or "path" not in map(str.lower, table.schema.names):
        return bool(lists)
    return any(name in VECTOR_NAMES for name in lists)


def _is_measure(item: pa.DataType) -> bool:
    """Windows are lists too, but of wide whole numbers."""
    return bool(pa.types.is_floating(item) or item in (pa.int8(), pa.uint8()))


def open_embeddings(source: Any, snapshot: Snapshot, options: dict[str, Any]) -> Features:
    for name in options:
        raise UsageError(f"{source} holds embeddings, so the option {name!r} does not apply.")
    features = open_features(source)
    spec, dimension = snapshot.meta["encoder"], snapshot.index.space.dimension
    if spec and features.provenance:
        if differences := spec_differences(spec, features.provenance.encoder):
            raise InputError(
                f"{source} was not embedded as the index was ({'; '.join(differences)}). "
                "Add its imagery instead."
            )
        made = features.provenance
        _warn_if_unlike(source, made.dataset, made.read_options, snapshot)
    elif features.dimension != dimension:
        raise InputError(
            f"{source} holds vectors of dimension {features.dimension}, but the index has "
            f"dimension {dimension}. Use vectors from the encoder that made the index."
        )
    elif spec:
        _log.warning("%s names no encoder. Its vectors are taken as %s's.", source, spec["name"])
    return features


def open_imagery(source: Any, snapshot: Snapshot, options: dict[str, Any]) -> Dataset:
    if isinstance(source, Dataset):
        for name in options:
            raise UsageError(f"A Dataset is listed already. Give {name!r} to open_dataset.")
        _warn_if_unlike(source.root, source.settings, source.read_options.to_json(), snapshot)
        return source
    if not isinstance(source, str | os.PathLike):
        raise UsageError(
            f"The source must be a path or a Dataset, not a {type(source).__name__}. "
            "Save vectors as a .npy file."
        )
    if Path(source).is_file() and is_scene_table(Path(source)):
        table = open_dataset(source, **options)
        if table.read_options == ReadOptions():
            table = open_dataset(source, **_read_options_at(table.root, snapshot) | options)
        _warn_if_unlike(source, table.settings, table.read_options.to_json(), snapshot)
        return table
    settings = snapshot.meta["dataset"] or {}
    if not options.keys() & {"sensor", "bands"}:
        options = _read_options_at(Path(source), snapshot) | options
    inherited = {name: settings.get(name) for name in ("tile", "stride") if "tile" not in options}
    if (layout := settings.get("dataset", "folder")) != "folder" and Path(source).is_dir():
        try:
            return open_dataset(source, **inherited | {"dataset": layout} | options)
        except InputError:
            if "dataset" in options:
                raise
            _log.info("%s is not laid out as %s, so it is read as a plain folder.", source, layout)
    try:
        return open_dataset(source, **inherited | options)
    except UsageError:
        if not any(inherited.values()):
            raise
        return open_dataset(source, **options)  # a manifest that lists its own tiles


def _read_options_at(source: Path, snapshot: Snapshot) -> dict[str, Any]:
    """How the indexed imagery at that place was read, or else that of the build."""
    place, origins = Path(os.path.realpath(source)), snapshot.origins
    for _, _, row in snapshot.records.rows_by_path([str(place)]):
        if snapshot.live[row]:
            return snapshot.read_options(row).to_json()

    def nearness(origin: int) -> int:
        """The depth of the deepest folder that holds the place and all of the origin's samples."""
        root, samples = origins.root(origin), origins.stored[origin]["samples"]
        if root is None or not place.is_relative_to(root := os.path.realpath(root)):
            return -1
        folders = [Path(root, name).parent for name in samples] or [Path(root)]
        shared = Path(os.path.commonpath(folders))
        return len((shared if place.is_relative_to(shared) else Path(root)).parts)

    return dict(origins.stored[max(range(len(origins)), key=nearness)]["read_options"])


def _warn_if_unlike(
    source: object, settings: Mapping[str, Any], reading: Mapping[str, Any], snapshot: Snapshot
) -> None:
    """For a source that was listed or embedded already, and so cannot take the index's options."""
    ours = snapshot.meta["origins"][0]["read_options"] | (snapshot.meta["dataset"] or {})
    theirs = {**reading, **settings}
    names = ("tile", "stride", "sensor", "bands", "units", "scale", "offset")
    if unlike := [f"--{name}" for name in names if theirs.get(name) != ours.get(name)]:
        _log.warning(
            "%s was prepared with another %s than the indexed imagery. If that is not meant, "
            "remove its scenes and add the imagery itself.",
            *(source, ", ".join(unlike)),
        )
