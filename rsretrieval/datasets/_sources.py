"""Tells the kinds of source apart, lists them, and then selects and tiles."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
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
from rsretrieval.datasets import _stac, files
from rsretrieval.datasets._dataset import Dataset
from rsretrieval.datasets._globs import Globs
from rsretrieval.datasets._imagery_listing import describe, list_imagery
from rsretrieval.datasets._layouts import _hiucd
from rsretrieval.datasets._layouts._folder_names import split_name
from rsretrieval.datasets._manifest import Notation, read_manifest
from rsretrieval.datasets._scene_table import read_scene_table
from rsretrieval.datasets._tiling import cut_tiles
from rsretrieval.datasets._walk import Found, is_text
from rsretrieval.datasets.columns import (
    column_of,
    holds_images,
    is_parquet,
    is_scene_table,
    values_of,
)
from rsretrieval.datasets.pixels import ReadOptions, bind_options
from rsretrieval.datasets.scene import scene_exists

_DEFAULTS = {"dataset": "folder", "tile": None, "stride": None, "splits": None, "years": None}
_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The options of `open_dataset`, checked. The two mappings hold only those that were given."""

    settings: dict[str, Any]
    reading: dict[str, Any]
    read_options: ReadOptions | None
    image_root: Path | None
    notation: Notation
    include: list[str]
    exclude: list[str]
    allow_network: bool


def load(source: Path | str, request: Request) -> Dataset:
    """Open a local source, or a remote one by its public name."""
    try:
        if isinstance(source, Path):
            # A linked file keeps its own name, which is its scene's id.
            source = source.resolve() if source.is_dir() else source.parent.resolve() / source.name
            _check_places(source, request.image_root)
            if request.allow_network or (source.suffix.lower() == ".vrt" and source.is_file()):
                files.grant(str(source))
        request = replace(request, image_root=request.image_root and request.image_root.resolve())
        if isinstance(source, Path) and source.is_file() and is_scene_table(source):
            listed, settings = _open_scene_table(source, request)
        else:
            settings = _completed(_DEFAULTS | request.settings)
            listed = _list(source, settings["dataset"], request)
    except RSRetrievalError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {source}: {error.strerror or error}.") from error
    require_scenes(listed, source)
    if listed.recognised:
        logger.info("%s", listed.recognised)
    return require_scenes(_shape(replace(listed, _grants=files.grants()), settings), source)


def require_scenes(dataset: Dataset, source: object) -> Dataset:
    """Zero scenes is an error, which gives the first cause."""
    if len(dataset):
        return dataset
    source = files.redact(str(source))
    if not dataset.skipped:
        raise InputError(f"{source} lists no images. Add a row for each.")
    count = counted(len(dataset.skipped), "file")
    raise InputError(f"{source} gives no scenes: {count} left out. The first: {dataset.skipped[0]}")


def _check_places(source: Path, image_root: Path | None) -> None:
    if not (source.exists() or scene_exists(str(source)) or files.is_folder(str(source))):
        with suppress(FileNotFoundError, NotADirectoryError):
            files.file_stamp(str(source))  # It raises if an archive is damaged, or refuses this.
        raise NotFoundError(f"{printable(source)} does not exist. Check the path, or mount it.")
    if image_root and not files.is_folder(str(image_root)):
        raise NotFoundError(f"--image-root {image_root} is not a folder or an archive.")
    for place in filter(None, (source, image_root)):
        if not is_text(os.path.abspath(place)):  # noqa: PTH100 (the name as it will be stored)
            raise InputError(f"{printable(place)} is not valid UTF-8. Rename it.")


def _open_scene_table(path: Path, request: Request) -> tuple[Dataset, dict[str, Any]]:
    table = read_scene_table(path, request.image_root)
    settings = _with_stored(path, request.settings, dict(table.settings))
    # The user has named the table, and so the STAC items and the URLs that it was prepared from.
    paths, pattern = table._listing["path"], r"^https?://|\.(geo)?json(/|$)"
    if request.allow_network or pc.count_distinct(paths).as_py() == 1:
        pattern += r"|\.vrt$"  # One of many was found in a folder, and not named.
    if request.allow_network:
        files.grant(str(table.root))
    named = pc.match_substring_regex(paths, pattern, ignore_case=True)
    for name in values_of(pc.unique(paths.filter(named))):
        files.grant(_stac.document_of(files.join(table.root, name)))
    listing = _filtered(table._listing, Globs(str(table.root), request.include, request.exclude))
    options = table.read_options.updated(**request.reading)
    return replace(table, _listing=listing, read_options=options), settings


def _list(source: Path | str, dataset: str, request: Request) -> Dataset:
    options = (request.read_options or ReadOptions()).overridden(**request.reading)
    if isinstance(source, Path) and _is_manifest(source):
        if dataset not in ("folder", "gun"):
            raise UsageError(f"--dataset {dataset} reads a folder, and {source} is a manifest.")
        root, found = request.image_root or source.parent, Found()
        listing = read_manifest(
            source, root, request.notation, found.skipped, request.allow_network
        )
        listing = _filtered(listing, Globs(str(root), request.include, request.exclude))
    elif request.image_root:
        raise UsageError("--image-root is for a manifest or a scene table, not for imagery itself.")
    else:
        root, listing, found = list_imagery(source, dataset, request)
    return Dataset(listing, root, options, _DEFAULTS, tuple(found.skipped), describe(found))


def _is_manifest(source: Path) -> bool:
    if not source.is_file():
        return False
    if is_parquet(source):
        return not holds_images(source)
    return source.suffix.lower() in _TEXT_SUFFIXES


def _filtered(listing: pa.Table, globs: Globs) -> pa.Table:
    if globs:
        listing = listing.filter(
            column_of(map(globs.keeps, values_of(listing["path"])), pa.bool_())
        )
        globs.check_used(len(listing))
    return listing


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


def _shape(listed: Dataset, settings: dict[str, Any]) -> Dataset:
    """Select and tile, where the listing has not been so already."""
    splits, years = (
        settings[name] if settings[name] != listed.settings[name] else None
        for name in ("splits", "years")
    )
    listing = _select(listed._listing, splits or (), years or ())
    skipped, paths = list(listed.skipped), listing["path"]
    options = bind_options(
        listed.read_options, len(paths), lambda row: files.join(listed.root, paths[row].as_py())
    )
    if settings["tile"] and not listed.settings["tile"]:
        if listing["window"].null_count < len(listing):
            raise UsageError("This source lists tiles already. Leave --tile out.")
        size, stride = settings["tile"], settings["stride"]
        listing = cut_tiles(listing, listed.root, size, stride, options, skipped)
        if settings["dataset"] == "hiucd":
            listing = _hiucd.label_tiles(listed.root, listing, skipped)
    return replace(
        listed, _listing=listing, read_options=options, settings=settings, skipped=tuple(skipped)
    )


def _select(listing: pa.Table, splits: Sequence[str], years: Sequence[int]) -> pa.Table:
    if splits:
        if "split" not in listing.column_names:
            raise InputError(
                "--splits needs a split for each scene, and this source has none. Put the images "
                "in train, val and test folders, or give a manifest with a split column."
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
    if "date" in listing.column_names and pa.types.is_date(listing["date"].type):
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
