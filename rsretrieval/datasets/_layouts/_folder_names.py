"""What the names of folders mean, and the message for a tree that does not fit its layout."""

import itertools
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from rsretrieval._errors import InputError
from rsretrieval.datasets._walk import Found
from rsretrieval.datasets.scene import Skipped

_SPLITS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}


def split_name(name: str) -> str | None:
    """The split that a folder's name stands for, if any."""
    return _SPLITS.get(name.lower())


def by_folder(files: list[str]) -> Iterator[tuple[list[str], list[str]]]:
    """Runs of files in one folder, each with that folder's levels below the root."""
    for folder, run in itertools.groupby(files, lambda file: file.rpartition("/")[0]):
        # macOS stores accents apart, and a label must match what a keyboard types.
        yield (unicodedata.normalize("NFC", folder).split("/") if folder else []), list(run)


def skip_strays(root: Path, found: Found, files: list[str], dataset: str) -> None:
    reason = f"it lies outside the {dataset} layout"
    found.skipped += (Skipped(str(root / file), reason) for file in files)


def mismatch(root: Path, found: Found, dataset: str, expected: str) -> InputError:
    seen = f"images such as {found.files[0]}" if found.files else "no images"
    return InputError(
        f"{root} does not match --dataset {dataset}. Expected {expected}. Found {seen}. "
        "Give the folder that holds that tree, or use --dataset folder."
    )
