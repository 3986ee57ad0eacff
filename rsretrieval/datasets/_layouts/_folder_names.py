"""What the names of folders mean, and the message for a tree that does not fit its layout."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from rsretrieval._errors import InputError
from rsretrieval.datasets._walk import Found
from rsretrieval.datasets.files import ARCHIVE_SUFFIX
from rsretrieval.datasets.scene import Skipped

_SHARD = re.compile(r"\.parquet$|(?:^|[-_.])\d+\.tar(?:\.\w+)?$|\d{4}\.tar$", re.IGNORECASE)
_SPLITS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}


def first_split(names: Iterable[str]) -> str | None:
    return next(filter(None, map(split_name, names)), None)


def split_name(name: str) -> str | None:
    """The split that a folder's name stands for, if any."""
    return _SPLITS.get(name.lower())


def by_folder(files: list[str]) -> Iterator[tuple[list[str], list[str]]]:
    """Runs of files in one folder, each with that folder's levels below the root."""
    for folder, run in itertools.groupby(files, lambda file: file.rpartition("/")[0]):
        # macOS stores accents apart, and a label must match what a keyboard types.
        levels = unicodedata.normalize("NFC", folder).split("/") if folder else []
        yield (_unpacked(levels) if "." in folder else levels), list(run)


def is_in_shard(file: str) -> bool:
    """Whether an image lies directly in a Parquet file or a numbered tar, and so in no class."""
    return _SHARD.search(file.rpartition("/")[0]) is not None


def root_levels(root: Path) -> list[str]:
    """The names of the root and of the folder above it, which may be a split's."""
    return [level for name in (root.name, root.parent.name) for level in _unpacked([name]) or [""]]


def _unpacked(levels: list[str]) -> list[str]:
    """The levels as they would be with each archive unpacked into a folder of its name.

    A shard is no class, so it leaves only the split that its name may start with.
    """
    unpacked = []
    for level, following in zip(levels, [*levels[1:], None], strict=True):
        name = ARCHIVE_SUFFIX.sub("", level)
        if name != level and _SHARD.search(level):
            name = split_name(re.split(r"[-_.]", name)[0]) or ""
        if name and (name == level or name != following):
            unpacked.append(name)
    return unpacked


def skip_strays(root: Path, found: Found, files: list[str], dataset: str) -> None:
    reason = f"it lies outside the {dataset} layout"
    found.skipped += (Skipped(str(root / file), reason) for file in files)


def mismatch(root: Path, found: Found, dataset: str, expected: str) -> InputError:
    seen = f"images such as {found.files[0]}" if found.files else "no images"
    return InputError(
        f"{root} does not match --dataset {dataset}. Expected {expected}. Found {seen}. "
        "Give the folder that holds that tree, or use --dataset folder."
    )
