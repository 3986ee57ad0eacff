"""Opens the source of an addition: imagery, listed as the index's was, or embeddings."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import Any

import pyarrow as pa

from rsretrieval._errors import InputError, UsageError
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Dataset, open_dataset
from rsretrieval.datasets._table import is_scene_table
from rsretrieval.features._encoders import spec_differences
from rsretrieval.features._features import Features
from rsretrieval.features._open import open_features
from rsretrieval.features._parquet import ParquetFile, list_item
from rsretrieval.features._store._ledger import Ledger
from rsretrieval.features._store._parts import is_part

_log = logging.getLogger(__name__)


def holds_embeddings(source: object, snapshot: Snapshot) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source)
    if path.is_dir():
        if snapshot.meta["encoder"] is None:
            return any(path.rglob("*.*parquet"))
        tables = map(ParquetFile.open, path.glob("[!._]*.parquet"))
        return Ledger.read(path) is not None or any(map(is_part, tables))
    if path.suffix.lower() in (".parquet", ".geoparquet", ".gpq", ".pq") and path.is_file():
        items = [list_item(field.type) for field in ParquetFile.open(path).schema]
        return any(item is not None and _is_measure(item) for item in items)
    return path.suffix.lower() in (".npy", ".h5", ".hdf5")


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
        return source
    if not isinstance(source, str | os.PathLike):
        raise UsageError(
            f"The source must be a path or a Dataset, not a {type(source).__name__}. "
            "Save vectors as a .npy file."
        )
    if Path(source).is_file() and is_scene_table(Path(source)):
        return open_dataset(source, **options)
    settings = snapshot.meta["dataset"] or {}
    if not options.keys() & {"sensor", "bands"}:
        options = snapshot.meta["origins"][0]["read_options"] | options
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
