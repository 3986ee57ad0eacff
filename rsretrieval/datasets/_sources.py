"""Tells the kinds of source apart, lists them, and then selects and tiles."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import (
    InputError,
    NotFoundError,
    RSRetrievalError,
    StorageError,
    UsageError,
)
from rsretrieval._text import counted, printable
from rsretrieval.datasets._band_files import band_files
from rsretrieval.datasets._dataset import Dataset
from rsretrieval.datasets._layouts import LAYOUTS, _hiucd
from rsretrieval.datasets._layouts._folder_names import split_name
from rsretrieval.datasets._manifest import Notation, read_manifest
from rsretrieval.datasets._scene_table import read_scene_table
from rsretrieval.datasets._tiling import cut_tiles
from rsretrieval.datasets._walk import Found, find_images, is_text
from rsretrieval.datasets.columns import is_parquet, is_scene_table
from rsretrieval.datasets.pixels import IMAGE_SUFFIXES, ReadOptions
from rsretrieval.datasets.scene import Skipped

_DEFAULTS = {"dataset": "folder", "tile": None, "stride": None, "splits": None, "years": None}
_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
_REMEDIES = {
    (".xlsx", ".xlsm", ".xls", ".ods", ".numbers"): "Save the sheet as 'CSV UTF-8'.",
    (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar"): "Unpack it first.",
    (".toml",): "Give a config as --config.",
}


def load(
    source: Path,
    settings: dict[str, Any],
    reading: dict[str, Any],
    image_root: Path | None,
    notation: Notation,
) -> Dataset:
    """Open a source with the settings and read options that were given."""
    try:
        # A linked file keeps its own name, which is its scene's id.
        source = source.resolve() if source.is_dir() else source.parent.resolve() / source.name
        _check_places(source, image_root)
        image_root = image_root and image_root.resolve()
        if source.is_file() and is_scene_table(source):
            listed = read_scene_table(source, image_root)
            settings = _with_stored(source, settings, dict(listed.settings))
            options = dataclasses.replace(listed.read_options, **reading)
        else:
            settings, options = _completed(_DEFAULTS | settings), ReadOptions(**reading)
            skipped: list[Skipped] = []
            root, listing = _list(source, settings["dataset"], image_root, notation, skipped)
            listed = Dataset(listing, root, options, _DEFAULTS, tuple(skipped))
    except RSRetrievalError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {source}: {error.strerror or error}.") from error
    require_scenes(listed, source)
    return require_scenes(_shape(listed, settings, options), source)


def require_scenes(dataset: Dataset, source: object) -> Dataset:
    """Zero scenes is an error, which gives the first cause."""
    if len(dataset):
        return dataset
    if not dataset.skipped:
        raise InputError(f"{source} lists no images. Add a row for each.")
    count = counted(len(dataset.skipped), "file")
    raise InputError(f"{source} gives no scenes: {count} left out. The first: {dataset.skipped[0]}")


def _check_places(source: Path, image_root: Path | None) -> None:
    if not source.exists() and not band_files(str(source)):
        raise NotFoundError(f"{printable(source)} does not exist. Check the path, or mount it.")
    if image_root and not image_root.is_dir():
        raise NotFoundError(f"--image-root {image_root} is not a folder.")
    for place in filter(None, (source, image_root)):
        if not is_text(os.path.abspath(place)):  # noqa: PTH100 (the name as it will be stored)
            raise InputError(f"{printable(place)} is not valid UTF-8. Rename it.")


def _completed(settings: dict[str, Any]) -> dict[str, Any]:
    tile = settings["tile"] or (_hiucd.TILE if settings["dataset"] == "hiucd" else None)
    if settings["stride"] and not tile:
        raise UsageError("--stride needs --tile.")
    return settings | {"tile": tile, "stride": settings["stride"] or tile}


def _with_stored(table: Path, given: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    for name in ("dataset", "tile", "stride"):
        if stored[name] is not None and given.get(name, stored[name]) != stored[name]:
            raise UsageError(
                f"{table} was prepared with --{name} {stored[name]}, not {given[name]}. Leave "
                "the option out, or start from the imagery again."
            )
    return _completed(stored | given)


def _list(
    source: Path, dataset: str, image_root: Path | None, notation: Notation, skipped: list[Skipped]
) -> tuple[Path, pa.Table]:
    if source.is_file() and (source.suffix.lower() in _TEXT_SUFFIXES or is_parquet(source)):
        if dataset not in ("folder", "gun"):
            raise UsageError(f"--dataset {dataset} reads a folder, and {source} is a manifest.")
        root = image_root or source.parent
        return root, read_manifest(source, root, notation, skipped, False)
    found = find_images(source) if source.is_dir() else _one_image(source)
    if image_root:
        raise UsageError("--image-root is for a manifest or a scene table, not for imagery itself.")
    if found.files == [""]:
        source, found = source.parent, Found([source.name], found.skipped)
    elif found.files[:1] == [""]:
        found.files[0] = "."
    if dataset == "folder" and not found.files and not found.skipped:
        raise InputError(
            f"{source} holds no images. These kinds are looked for, at any depth: "
            f"{' '.join(sorted(IMAGE_SUFFIXES))}."
        )
    listing = LAYOUTS[dataset](source, found)
    skipped += found.skipped
    return source, listing


def _one_image(path: Path) -> Found:
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES or not path.exists():
        return Found([""])
    remedy = next((text for suffixes, text in _REMEDIES.items() if suffix in suffixes), None)
    raise InputError(
        f"{path} is not a folder, an image ({' '.join(sorted(IMAGE_SUFFIXES))}) or a manifest "
        f"(.csv .tsv .parquet). {remedy or 'Convert it, or wrap it in a VRT.'}"
    )


def _shape(listed: Dataset, settings: dict[str, Any], options: ReadOptions) -> Dataset:
    """Select and tile, where the listing has not been so already."""
    splits, years = (
        settings[name] if settings[name] != listed.settings[name] else None
        for name in ("splits", "years")
    )
    listing = _select(listed._listing, splits or (), years or ())
    skipped = list(listed.skipped)
    if settings["tile"] and not listed.settings["tile"]:
        if listing["window"].null_count < len(listing):
            raise UsageError("This source lists tiles already. Leave --tile out.")
        size, stride = settings["tile"], settings["stride"]
        listing = cut_tiles(listing, listed.root, size, stride, options, skipped)
        if settings["dataset"] == "hiucd":
            listing = _hiucd.label_tiles(listed.root, listing, skipped)
    return Dataset(listing, listed.root, options, settings, tuple(skipped))


def _select(listing: pa.Table, splits: Sequence[str], years: Sequence[int]) -> pa.Table:
    if splits:
        if "split" not in listing.column_names:
            raise InputError(
                "--splits needs a split for each scene, and this source has none. Give a manifest "
                "with a split column, or split folders with --dataset millionaid, hiucd or gun."
            )
        listing = _keep(listing, listing["split"], splits, "split", _one_spelling)
    if years:
        listing = _keep(listing, _years(listing), [str(year) for year in years], "year", str)
    return listing


def _one_spelling(split: str) -> str:
    return split_name(split) or split.lower()


def _years(listing: pa.Table) -> pa.ChunkedArray:
    if "year" in listing.column_names:
        return listing["year"]
    if "date" in listing.column_names:
        return pc.year(listing["date"])
    raise InputError(
        "--years needs a year for each scene, and this source has none. Give a manifest with a "
        "year or date column, or --dataset hiucd."
    )


def _keep(
    listing: pa.Table,
    values: pa.ChunkedArray,
    wanted: Sequence[str],
    noun: str,
    spell: Callable[[str], str],
) -> pa.Table:
    texts = values.cast(pa.string())
    known = sorted(pc.unique(texts.drop_null()).to_pylist())
    for name in wanted:
        if spell(name) not in map(spell, known):
            raise InputError(
                f"No scene has the {noun} {name}. Choose from: {', '.join(known) or 'none'}."
            )
    chosen = [name for name in known if spell(name) in map(spell, wanted)]
    return listing.filter(pc.is_in(texts, pa.array(chosen)))
