"""What duplicates mean for a dataset: leakage between splits, and which scenes to keep."""

from __future__ import annotations

import csv
import io
import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import UsageError
from rsretrieval._text import counted
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._marks import escaped_id
from rsretrieval.catalog._output import csv_cell
from rsretrieval.catalog._results import StoredHits
from rsretrieval.catalog._snapshot import Snapshot

Rows = NDArray[np.int64]
Group = list[tuple[int, float]]  # rows, each with its distance from the first

_HELD_OUT = ("test", "val")  # how the names of splits start; the first keeps a shared picture
_COMPARED_SIDE = 1024
_MOST_COMPARED = 16
_log = logging.getLogger(__name__)


class Splits:
    """Each scene's value in the column that `--across` names."""

    def __init__(self, snapshot: Snapshot, column: str) -> None:
        if column not in (known := snapshot.records.column_names()):
            raise UsageError(
                f"This index has no column {column!r} to compare across. It has {', '.join(known)}."
                " A split comes from train/, val/ and test/ folders or from a manifest's column."
            )
        self.column = column
        self._values, self._codes = snapshot.records.codes(column)

    def of(self, *rows: int) -> list[str]:
        codes = set(self._codes[list(rows)].tolist()) - {-1}
        return sorted({str(self._values[code]) for code in codes})

    def leaking(self, groups: Sequence[Group]) -> list[tuple[Group, list[str]]]:
        """The groups that lie in several splits, each with those splits. Logs their numbers."""
        named = [(group, self.of(*(row for row, _ in group))) for group in groups]
        leaks = [(group, splits) for group, splits in named if len(splits) > 1]
        pairs = Counter(pair for _, splits in leaks for pair in combinations(splits[:20], 2))
        for pair, count in pairs.most_common(20):
            _log.info("%s: %s and %s share %s.", self.column, *pair, counted(count, "picture"))
        if not leaks:
            _log.info("No picture has more than one %s.", self.column)
        return leaks


def check_lists(snapshot: Snapshot, rows: Rows, keep: Path | None, drop: Path | None) -> None:
    """Refuse, before the long work, what `write_lists` could not write."""
    for path in filter(None, (keep, drop)):
        if path.suffix.lower() not in (".csv", ".txt"):
            raise UsageError(f"The list is written as CSV, so {path} should end in .csv.")
    if keep and drop and keep.resolve() == drop.resolve():
        raise UsageError(f"--keep-list and --drop-list both name {keep}. Give each its own file.")
    if keep and len(rows) and not any(snapshot.records.image(int(r))[0] for r in rows[[0, -1]]):
        raise UsageError(
            f"{snapshot.path} names no images, so no manifest can list its scenes. Write the "
            "duplicates with --drop-list, and give that file to `remove`."
        )


def write_lists(
    snapshot: Snapshot,
    rows: Rows,
    groups: Sequence[Group],
    splits: Splits | None,
    keep: Path | None,
    drop: Path | None,
) -> None:
    redundant = _redundant(snapshot, groups, splits)
    if keep:
        _write_manifest(snapshot, np.setdiff1d(rows, redundant, assume_unique=True), keep)
    if drop:
        _write_csv(drop, [["id"], *([escaped_id(n)] for n in snapshot.records.ids(redundant))])
        _log.info("Wrote the ids of %s to %s.", counted(len(redundant), "redundant scene"), drop)


def _redundant(snapshot: Snapshot, groups: Sequence[Group], splits: Splits | None) -> Rows:
    """All but one scene of each group.

    A held-out split keeps its scene, so that scores on it stay comparable. Among equals the
    largest picture stays, since a crop or a reduced copy is smaller than its original.
    """
    if splits is None and "split" in snapshot.records.column_names():
        splits = Splits(snapshot, "split")

    def precedence(row: int) -> list[bool]:
        split = "".join(splits.of(row)).lower() if splits else ""
        return [split.startswith(name) for name in _HELD_OUT]

    def size(row: int) -> int:
        picture = snapshot.thumbnail(row, _COMPARED_SIDE)
        return 0 if picture is None else picture.width * picture.height

    dropped = []
    for group in groups:
        rows = sorted(row for row, _ in group)
        best = max(map(precedence, rows))
        kept = max([row for row in rows if precedence(row) == best][:_MOST_COMPARED], key=size)
        dropped += [row for row in rows if row != kept]
    return np.array(sorted(dropped), np.int64)


def _write_manifest(snapshot: Snapshot, rows: Rows, path: Path) -> None:
    """A manifest of these scenes, with their windows, labels, attributes and point locations."""
    attributes = [name for name in snapshot.records.column_names() if name not in ("label", "path")]
    home, left_out = path.absolute().parent, 0

    def lines() -> Iterator[list[Any]]:
        nonlocal left_out
        yield ["path", "window", "label", *place, *map(csv_cell, attributes)]
        for hit in StoredHits(snapshot, rows, np.zeros(len(rows))):
            if hit.path is None:
                left_out += 1
                continue
            window = ",".join(map(str, hit.window or ()))
            values = (hit.label, *_point(hit)[: len(place)], *map(hit.attributes.get, attributes))
            yield [csv_cell(_relative(hit.path, home)), window, *map(csv_cell, values)]

    boxes = snapshot.records.boxes(rows)
    place = ["longitude", "latitude"] if (boxes[:, :2] == boxes[:, 2:]).all(axis=1).any() else []
    _write_csv(path, lines())
    if left_out:
        _log.warning("The keep-list lacks %s without an image.", counted(left_out, "scene"))
    _log.info("Wrote %s to %s.", counted(len(rows) - left_out, "scene"), path)


def _point(hit: Hit) -> Sequence[float | None]:
    """A place that a manifest gave. An outline is read from the image again."""
    return hit.bbox[:2] if hit.bbox and hit.bbox[:2] == hit.bbox[2:] else (None, None)


def _relative(path: str, home: Path) -> str:
    """Relative where the image lies beside or below the manifest, so that both can move."""
    if not path.startswith(inside := os.path.normpath(home).rstrip(os.sep) + os.sep):
        return path
    return path.removeprefix(inside)


def _write_csv(path: Path, lines: Iterable[list[Any]]) -> None:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "surrogateescape", newline="")
        csv.writer(text).writerows(lines)
        text.detach()
