"""The scene table: a dataset as one Parquet file, with its root, settings and read options."""

import json
import os
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import FormatError, NotFoundError
from rsretrieval.datasets._dataset import Dataset
from rsretrieval.datasets.columns import (
    CORE_COLUMNS,
    SCENE_TABLE_KEY,
    open_parquet,
    read_parquet,
    with_column,
)
from rsretrieval.datasets.files import is_folder, join_all
from rsretrieval.datasets.geometry import geo_metadata
from rsretrieval.datasets.pixels import ReadOptions
from rsretrieval.datasets.scene import scene_id

VERSION = 1
_GROUP_ROWS = 65_536


def write_scene_table(dataset: Dataset, path: Path) -> None:
    listing = dataset._listing
    record = {
        "version": VERSION,
        "root": str(dataset.root),
        "relative_root": os.path.relpath(dataset.root, path.resolve().parent),
        "settings": dataset.settings,
        "read_options": dataset.read_options.to_json(),
    }
    metadata = {SCENE_TABLE_KEY.decode(): json.dumps(record)}
    if listing["geometry"].null_count < len(listing):
        metadata |= geo_metadata()
    else:
        listing = listing.drop_columns("geometry")
    schema = listing.schema.insert(0, pa.field("id", pa.string())).with_metadata(metadata)
    with (
        atomic_write(path) as file,
        pq.ParquetWriter(file, schema, compression="zstd", write_page_checksum=True) as writer,
    ):
        for start in range(0, len(listing), _GROUP_ROWS):
            group = listing.slice(start, _GROUP_ROWS)
            paths = group["path"].to_pylist()
            ids = list(map(scene_id, paths, group["window"].to_pylist()))
            group = with_column(group, "path", join_all(dataset.root, paths))
            writer.write_table(group.add_column(0, "id", pa.array(ids, pa.string())))


def read_scene_table(path: Path, image_root: Path | None) -> Dataset:
    try:
        record = json.loads(open_parquet(path).schema_arrow.metadata[SCENE_TABLE_KEY])
        if record["version"] > VERSION:
            raise FormatError(
                f"{path} is a scene table of version {record['version']}, and this release reads "
                f"up to {VERSION}. Upgrade rsretrieval."
            )
        listing = _listing(read_parquet(path))
        options = ReadOptions.from_json(record["read_options"])
        return Dataset(listing, image_root or _root(path, record), options, record["settings"])
    except (KeyError, TypeError, json.JSONDecodeError, pa.ArrowException) as error:
        raise FormatError(
            f"{path} is a damaged scene table ({error}). Run prepare again."
        ) from error


def _listing(table: pa.Table) -> pa.Table:
    # An id holds the path as it was relative to the root, which stays true when the root moves.
    ids = table["id"].cast(pa.string())
    paths = pc.if_else(table["window"].is_valid(), _without_window(ids), ids)
    core = {"path": paths, "window": table["window"], "label": table["label"]}
    core["geometry"] = table["geometry"] if "geometry" in table.column_names else pa.nulls(len(ids))
    others = [name for name in table.column_names if name not in (*core, "id")]
    return pa.table(
        {name: core[name].cast(kind) for name, kind in CORE_COLUMNS.items()}
        | {name: table[name] for name in others}
    )


def _without_window(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring_regex(ids, r"@\d+,\d+,\d+,\d+$", "")


def _root(path: Path, record: dict[str, Any]) -> Path:
    """The recorded root, or else its place beside the table, if the two have moved together."""
    for root in Path(record["root"]), (path.parent / record["relative_root"]).resolve():
        if is_folder(str(root)):
            return root
    raise NotFoundError(
        f"The imagery of {path} was in {record['root']}, which is not there. Mount it, or give "
        "its new place as --image-root."
    )
