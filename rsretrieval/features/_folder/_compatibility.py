"""Compares a folder's rows with a job that is about to start, before anything is changed.

A job is refused if it would mix encoders or lose every row. Rows that an earlier release read under
other rules are looked at one file at a time, since most files are still read as they were.
"""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval._isolation import isolated
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval._threads import ordered_map
from rsretrieval.datasets import Dataset
from rsretrieval.datasets.files import join
from rsretrieval.datasets.pixels import reading_change
from rsretrieval.datasets.scene import scene_exists
from rsretrieval.features._folder._inventory import GONE, UNREACHABLE, Inventory, keys_of
from rsretrieval.features._folder._ledger import Ledger
from rsretrieval.features._folder._parts import (
    BOOKKEEPING,
    bookkeeping_of,
    provenance_of,
    read_parts,
)
from rsretrieval.features._provenance import Provenance
from rsretrieval.features.extraction import SCENE_ERRORS

logger = logging.getLogger(__name__)


class Comparison:
    """Raises InputError if the job must not run, as `agree` does for a part of other settings."""

    def __init__(
        self,
        folder: Path,
        dataset: Dataset,
        inventory: Inventory,
        agree: Callable[[Provenance], object],
        *,
        threads: int,
        progress: bool,
    ) -> None:
        self._dataset, self._inventory = dataset, inventory
        self._threads, self._progress = threads, progress
        self._outdated: list[tuple[Path, int, NDArray[np.intp]]] = []  # part, rules, positions
        self._affected: set[Path] = set()
        self._reasons = Counter[str]()
        self.read_differently = np.zeros(len(dataset), bool)
        self.no_longer_scenes = 0
        """Rows of files that are still there, but are now passed over or joined with others."""
        self.parts: list[Path] = []
        """Those with such rows come last, so that a deletion that is cut short is resumed."""
        ledger = Ledger.read(folder)
        self._checked = bool(ledger and not ledger.missing and ledger.source == inventory.digest())
        stored, shared = 0, False
        for path, table in read_parts(folder, ["id", "window", *BOOKKEEPING]):
            made = provenance_of(table.schema, path)
            agree(made)
            self.parts.append(path)
            stored += len(table)
            rules = bookkeeping_of(table)[:, -1]
            if shared and (rules == inventory.rules).all():
                continue
            positions = inventory.find(keys_of(table["id"].to_pylist()))
            stamps = inventory.stamps[positions[positions >= 0], 0]
            shared |= not np.isin(stamps, (GONE, UNREACHABLE)).all()
            self._note_outdated(path, table, positions, rules, made)
        if stored and not (shared or self.no_longer_scenes):
            raise InputError(
                f"{dataset.root} has none of the {counted(stored, 'scene')} in {folder}, which is "
                "left as it was. Check that this is the right source and that it is mounted, or "
                "choose another output."
            )
        if self._outdated:
            self._find_changes()
        self.parts.sort(key=self._affected.__contains__)

    def explain(self) -> None:
        for reason, count in self._reasons.most_common():
            logger.warning(
                "Embedding %s again, since %s.",
                *(counted(count, "scene"), reason.rstrip(".")),
            )
        if self.no_longer_scenes:
            logger.warning(
                "Dropping %s whose files this release no longer takes for scenes. They are now "
                "passed over, as masks and previews are, or read together as a scene's bands.",
                counted(self.no_longer_scenes, "row"),
            )

    def _note_outdated(
        self,
        part: Path,
        table: pa.Table,
        positions: NDArray[np.intp],
        rules: NDArray[np.int64],
        made: Provenance,
    ) -> None:
        if self._checked:
            return
        outdated = rules != self._inventory.rules
        for version in np.unique(rules[outdated]).tolist():
            self._outdated.append((part, version, positions[(rules == version) & (positions >= 0)]))
        settings = self._dataset.settings
        chosen = any(value != made.dataset.get(name) for name, value in settings.items() if value)
        if chosen or not self._dataset.recognised:
            return  # It is the user who has left those files out.
        for row in table.select(["id", "window"]).filter(outdated & (positions < 0)).to_pylist():
            name = row["id"].rpartition("@")[0] if row["window"] else row["id"]
            if scene_exists(join(self._dataset.root, name)):
                self.no_longer_scenes += 1
                self._affected.add(part)

    def _find_changes(self) -> None:
        total = sum(len(positions) for _, _, positions in self._outdated)
        known: dict[tuple[str, int], str | None] = {}
        with Progress("Checking how scenes are read", total, show=self._progress) as bar:
            for part, rules, positions in self._outdated:
                scenes = [self._dataset[position] for position in positions.tolist()]
                keys = [(scene.path, rules) for scene in scenes]
                new = list(set(keys) - known.keys())
                known.update(zip(new, ordered_map(self._change, new, self._threads), strict=True))
                reasons = [known[key] for key in keys]
                self.read_differently[positions] = list(map(bool, reasons))
                self._reasons.update(filter(None, reasons))
                if any(reasons):
                    self._affected.add(part)
                # Only a tiled file comes up again.
                for scene in scenes:
                    if scene.window is None:
                        known.pop((scene.path, rules), None)
                bar.advance(len(scenes))

    def _change(self, key: tuple[str, int]) -> str | None:
        path, rules = key
        now = self._dataset.read_options
        old, new = dataclasses.replace(now, rules=rules, meant_for={}), now
        if rules > now.rules:  # The source is a scene table of an earlier release.
            old, new = new, old
        try:
            return isolated(reading_change, path, old, new)
        except SCENE_ERRORS:
            return "their files could not be compared" if scene_exists(path) else None
