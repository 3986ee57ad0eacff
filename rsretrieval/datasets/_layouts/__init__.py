"""Folder layouts. Each turns the image paths below a root into a listing."""

import io
import logging
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa

from rsretrieval._errors import InputError, StorageError
from rsretrieval.datasets._layouts._folder_names import (
    by_folder,
    first_split,
    is_in_shard,
    mismatch,
    root_levels,
    skip_strays,
    split_name,
)
from rsretrieval.datasets._layouts._hiucd import is_image_folder, is_mask_folder, list_hiucd
from rsretrieval.datasets._walk import Found
from rsretrieval.datasets.columns import make_listing
from rsretrieval.datasets.files import ARCHIVE_SUFFIX, is_file, is_folder, open_file
from rsretrieval.datasets.scene import Skipped

_GUN_TREE = "[<split>/][<region>/]<class>/<image>, or a manifest as the source"

_MILLIONAID_TREE = (
    "train/<top>/[<mid>/]<leaf>/<image> and test/<image>, "
    "or all_img/<image> beside train_labels.txt and valid_labels.txt"
)
_RSP_IMAGES = "all_img/"
_RSP_LISTS = {"train": "train_labels.txt", "val": "valid_labels.txt"}
_TEXT_COLUMNS = ("path", "label", "split", "top_class", "mid_class", "leaf_class")

logger = logging.getLogger(__name__)


def list_folder(root: Path, found: Found) -> pa.Table:
    """Every image, with the name of its folder as its label, and its split if it lies in one."""
    labels: list[str | None] = []
    splits: list[tuple[str | None, int]] = []
    masks, is_hiucd = None, False
    # A shard that is named as the source still has its split, as it would in its folder.
    own = first_split(root_levels(root)[:1]) if not root.is_dir() else None
    for levels, files in by_folder(found.files):
        if any(map(is_mask_folder, levels)):
            masks = masks or "/".join(levels)
        is_hiucd = is_hiucd or is_image_folder(levels)
        # A folder named after the one product in it is that scene, not its class.
        if levels and len(files) == 1 and files[0].endswith(f"/{levels[-1]}"):
            levels.pop()
        label = None if is_in_shard(files[0]) else _last_class(levels)
        if found.labels:
            labels += (
                _class_of(found.labels[f], levels) if f in found.labels else label for f in files
            )
        else:
            labels += [label] * len(files)
        splits.append((first_split(reversed(levels)) or own, len(files)))
    if is_hiucd:
        logger.warning("Years are taken for classes here. For Hi-UCD, use --dataset hiucd.")
    if masks:
        logger.warning("%s may hold masks, but is listed as scenes. See --exclude.", masks)
    columns = {"path": found.files, "label": labels}
    if not any(split for split, _ in splits):
        return make_listing(columns)
    names, counts = zip(*splits, strict=True)
    rows = np.repeat(np.arange(len(names), dtype=np.int32), counts)
    return make_listing(columns | {"split": pa.array(names, pa.string()).take(rows)})


def _last_class(levels: list[str]) -> str | None:
    return next((level for level in reversed(levels) if not split_name(level)), None)


def _class_of(stated: str | None, levels: list[str]) -> str | None:
    """A product names the folder that it lies in, which may be a split or an archive."""
    name = ARCHIVE_SUFFIX.sub("", unicodedata.normalize("NFC", stated or ""))
    return _last_class(levels[: levels.index(name) + 1]) if name in levels else None


def list_gun(root: Path, found: Found) -> pa.Table:
    """Class folders. Levels above them become the attributes `split` and `region`."""
    columns: dict[str, list[str | None]] = {"path": [], "label": [], "split": [], "region": []}
    for levels, files in by_folder(found.files):
        if is_image_folder(levels):
            raise mismatch(root, found, "gun", _GUN_TREE)
        if not levels:
            skip_strays(root, found, files, "gun")
            continue
        split = first_split([*levels, root_levels(root)[0]])
        names = [level for level in levels if not split_name(level)]
        label = names.pop() if names else None
        columns["path"] += files
        for name, value in ("label", label), ("split", split), ("region", "/".join(names) or None):
            columns[name] += [value] * len(files)
    if not any(columns["label"]):
        raise mismatch(root, found, "gun", _GUN_TREE)
    return make_listing({name: values for name, values in columns.items() if any(values)})


def list_millionaid(root: Path, found: Found) -> pa.Table:
    lists = {split: root / name for split, name in _RSP_LISTS.items() if is_file(str(root / name))}
    if lists and is_folder(str(root / _RSP_IMAGES)):
        return _list_rsp(root, found, lists)
    return _list_hierarchy(root, found)


def _list_hierarchy(root: Path, found: Found) -> pa.Table:
    above = [name for name in root_levels(root)[:1] if split_name(name)]
    runs = [
        (_split_and_classes(_from_split(levels, files[0]), above), files)
        for levels, files in by_folder(found.files)
    ]
    if any(is_image_folder(classes) for (_, classes), _ in runs):
        raise mismatch(root, found, "millionaid", _MILLIONAID_TREE)
    trained = [classes for (split, classes), _ in runs if split == "train"]
    tops = {classes[0] for classes in trained if len(classes) in (2, 3)}
    columns: dict[str, list[str | None]] = {name: [] for name in _TEXT_COLUMNS}
    for (split, classes), files in runs:
        # Folders under test/ may be mere batches: they are classes only if train/ has them too.
        labelled = len(classes) in (2, 3) and classes[0] in tops
        if split is None or (split == "train" and not labelled):
            skip_strays(root, found, files, "millionaid")
            continue
        top, leaf = (classes[0], classes[-1]) if labelled else (None, None)
        mid = classes[1] if labelled and len(classes) == 3 else None
        columns["path"] += files
        for name, value in zip(_TEXT_COLUMNS[1:], (leaf, split, top, mid, leaf), strict=True):
            columns[name] += [value] * len(files)
    if not columns["path"] or (trained and not tops):
        raise mismatch(root, found, "millionaid", _MILLIONAID_TREE)
    return make_listing({name: pa.array(values, pa.string()) for name, values in columns.items()})


def _from_split(levels: list[str], file: str) -> list[str]:
    """Without the folders in which an archive wraps a split, as in `train.zip/MillionAID/train`."""
    starts = [number for number, level in enumerate(levels) if split_name(level)]
    return levels[starts[-1] :] if starts and ARCHIVE_SUFFIX.search(file) else levels


def _split_and_classes(levels: list[str], above: list[str]) -> tuple[str | None, list[str]]:
    if not (levels and split_name(levels[0])):
        levels = above + levels
    return (split_name(levels[0]) if levels else None), levels[1:]


def _list_rsp(root: Path, found: Found, lists: dict[str, Path]) -> pa.Table:
    files = [file for file in found.files if file.startswith(_RSP_IMAGES)]
    if not files:
        raise mismatch(root, found, "millionaid", _MILLIONAID_TREE)
    skip_strays(
        root, found, [f for f in found.files if not f.startswith(_RSP_IMAGES)], "millionaid"
    )
    entries: dict[str, tuple[str, int, str]] = {}
    for split, path in lists.items():
        _read_label_list(path, split, entries)
    rows = [entries.pop(file[len(_RSP_IMAGES) :], (None, None, None)) for file in files]
    found.skipped += (
        Skipped(str(root / _RSP_IMAGES / name), f"{lists[split].name} lists it, but it is missing")
        for name, (_, _, split) in entries.items()
    )
    return make_listing(
        {
            "path": files,
            "label": [row[0] for row in rows],
            "split": pa.array([row[2] for row in rows], pa.string()),
            "class_index": pa.array([row[1] for row in rows], pa.int64()),
        }
    )


def _read_label_list(path: Path, split: str, entries: dict[str, tuple[str, int, str]]) -> None:
    shared: dict[tuple[str, int, str], tuple[str, int, str]] = {}  # One tuple a class, not a line.
    try:
        with io.TextIOWrapper(open_file(str(path)), "utf-8-sig") as lines:
            for number, line in enumerate(lines, 1):
                words = line.split()
                if not words:
                    continue
                if len(words) < 3 or not words[-1].isdecimal():
                    raise InputError(
                        f"{path}, line {number}: expected a file name, a class name and an "
                        f"integer, but found {line.strip()!r}."
                    )
                entry = (" ".join(words[1:-1]), int(words[-1]), split)
                if entries.setdefault(words[0], shared.setdefault(entry, entry)) != entry:
                    raise InputError(
                        f"{path}, line {number}: {words[0]} is already listed with another class "
                        "or split. Remove one of the two lines."
                    )
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}.") from error


LAYOUTS: dict[str, Callable[[Path, Found], pa.Table]] = {
    "folder": list_folder,
    "millionaid": list_millionaid,
    "hiucd": list_hiucd,
    "gun": list_gun,
}
