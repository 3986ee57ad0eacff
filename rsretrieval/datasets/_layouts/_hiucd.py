"""Hi-UCD, full and mini: images by split and year, and masks that label their tiles."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets._checking import try_each
from rsretrieval.datasets._layouts._folder_names import (
    by_folder,
    first_split,
    mismatch,
    root_levels,
    skip_strays,
)
from rsretrieval.datasets._walk import Found
from rsretrieval.datasets.columns import make_listing, with_column
from rsretrieval.datasets.files import open_file
from rsretrieval.datasets.scene import Skipped

TILE = 256
_TREE = (
    "<split>/image/<year>/[9/]<id>.png, with masks in <split>/mask/<year>_<year>/ "
    "or <split>/mask_merge/<year>_<year>/9/"
)
# By the index that a mask holds; 0 is unlabelled.
_CLASSES = (
    None,
    "water",
    "grass",
    "building",
    "greenhouse",
    "road",
    "bridge",
    "others",
    "bare land",
    "woodland",
)
_CHANGED = 2
_YEAR = re.compile(r"(?:19|20)\d\d")
_YEARS = re.compile(r"((?:19|20)\d\d)_((?:19|20)\d\d)")
_MASKS = re.compile(r"masks?(?:_\w+)?|labels?", re.IGNORECASE)


def is_mask_folder(name: str) -> bool:
    return _MASKS.fullmatch(name) is not None


def is_image_folder(levels: list[str]) -> bool:
    """Whether a folder is Hi-UCD's, which would otherwise pass for another dataset's classes."""
    return any(a.lower() == "image" and _YEAR.fullmatch(b) for a, b in pairwise(levels))


def list_hiucd(root: Path, found: Found) -> pa.Table:
    """The images, with the columns `_mask` and `_mask_band` for `label_tiles`."""
    masks: dict[tuple[str, str, str], tuple[str, int]] = {}
    images = []
    for levels, files in by_folder(found.files):
        dated = next((i for i, level in enumerate(levels) if _YEAR.match(level)), len(levels))
        above, date = levels[:dated], "".join(levels[dated : dated + 1])
        place = "/".join(
            level for level in above if not is_mask_folder(level) and level.lower() != "image"
        )
        below = len(levels) - dated  # counted from the end, as an archive may be a level more
        names = ["/".join(file.split("/")[-max(below, 1) :]) for file in files]
        split = first_split([*above, *root_levels(root)])
        if years := _YEARS.fullmatch(date):
            for name, file in zip(names, files, strict=True):
                masks[place, years[2], name] = (file, 1)
                masks.setdefault((place, years[1], name), (file, 0))
        elif any(map(is_mask_folder, [root.name, *levels])):
            continue
        elif _YEAR.fullmatch(date):
            images += [(f, split, (place, date, n)) for f, n in zip(files, names, strict=True)]
        else:
            skip_strays(root, found, files, "hiucd")
    if not images:
        raise mismatch(root, found, "hiucd", _TREE)
    pairs = [masks.get(key, (None, None)) for _, _, key in images]
    return make_listing(
        {
            "path": [file for file, _, _ in images],
            "split": pa.array([split for _, split, _ in images], pa.string()),
            "year": [int(key[1]) for _, _, key in images],
            "_mask": pa.array([mask for mask, _ in pairs], pa.string()),
            "_mask_band": pa.array([band for _, band in pairs], pa.int8()),
        }
    )


def label_tiles(root: Path, tiles: pa.Table, skipped: list[Skipped]) -> pa.Table:
    """Give each tile that has a mask its dominant class and its share of changed pixels."""
    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, mask in enumerate(tiles["_mask"].to_pylist()):
        if mask:
            rows_of[mask].append(row)
    paths, windows, bands = (tiles[name].to_pylist() for name in ("path", "window", "_mask_band"))

    def summarise(mask: str) -> list[tuple[str | None, float | None]]:
        rows = rows_of[mask]
        indices = _read_mask(root / mask, {root / paths[row] for row in rows})
        return [_summarise_tile(indices, windows[row], bands[row]) for row in rows]

    labels: list[str | None] = [None] * len(tiles)
    changes: list[float | None] = [None] * len(tiles)
    for mask, result in try_each(summarise, rows_of, "Reading masks", len(rows_of)):
        if isinstance(result, Exception):
            skipped.append(Skipped(str(root / mask), f"{result}; its tiles have no label"))
            continue
        for row, (label, change) in zip(rows_of[mask], result, strict=True):
            labels[row], changes[row] = label, change
    tiles = with_column(tiles, "label", labels).drop_columns(["_mask", "_mask_band"])
    return tiles.append_column("change", pa.array(changes, pa.float64()))


def _read_mask(path: Path, images: set[Path]) -> NDArray[Any]:
    try:
        with open_file(str(path)) as file, Image.open(file) as mask:
            for image_path in sorted(images):
                with open_file(str(image_path)) as other, Image.open(other) as image:
                    if image.size != mask.size:
                        raise InputError(f"the mask is {mask.size} px and its image {image.size}")
            if mask.mode not in ("RGB", "RGBA", "P"):
                raise InputError("the mask does not have Hi-UCD's three bands")
            indices = np.asarray(mask.convert("RGB"))
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"the mask cannot be read ({error})") from error
    if indices.max() >= len(_CLASSES) or indices[..., 2].max() > _CHANGED:
        raise InputError("the mask holds colours, not Hi-UCD's class indices")
    return indices


def _summarise_tile(
    indices: NDArray[Any], window: Sequence[int] | None, band: int
) -> tuple[str | None, float | None]:
    if window:
        column, row, width, height = window
        indices = indices[row : row + height, column : column + width]
    counts = np.bincount(indices[..., band].ravel())
    counts[0] = 0
    change = indices[..., 2]
    share = np.count_nonzero(change == _CHANGED) / change.size if change.any() else None
    return _CLASSES[int(counts.argmax())], share
