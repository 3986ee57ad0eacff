"""Brings the stored rows of one shard into line with the source, and finds what is left to embed.

Stale rows go before any new one is written, so that no id is ever in the folder twice.
"""

import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._atomic import storage_errors
from rsretrieval._errors import InputError, NotFoundError
from rsretrieval._text import counted
from rsretrieval.datasets import Dataset
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.features._folder._inventory import (
    GONE,
    UNREACHABLE,
    Inventory,
    keys_of,
    owned_by,
    stamp_of,
)
from rsretrieval.features._folder._ledger import Shard, folder_lock
from rsretrieval.features._folder._parts import (
    FILE_STAMP,
    OWN_FOOTPRINT,
    RECORD_STAMP,
    PartFormat,
    has_footprints,
    list_parts,
    provenance_of,
    read_part,
    write_part,
)

logger = logging.getLogger(__name__)

# What becomes of a row. Any other verdict is the position of the scene whose record it takes.
_KEEP, _DROP = -1, -2


def require_same_source(
    folder: Path, dataset: Dataset, inventory: Inventory, form: PartFormat
) -> None:
    """Refuse, before anything changes, a job that would mix encoders or lose every row."""
    stored, shared = 0, False
    for path, table in _stored(folder, ["id"]):
        provenance_of(table.schema, path).require_same(form.provenance, folder)
        stored += len(table)
        if not shared:
            positions = inventory.find(keys_of(table["id"].to_pylist()))
            stamps = inventory.stamps[positions[positions >= 0], 0]
            shared = not np.isin(stamps, (GONE, UNREACHABLE)).all()
    if stored and not shared:
        raise InputError(
            f"{dataset.root} has none of the {counted(stored, 'scene')} in {folder}, which is left "
            "as it was. Check that this is the right source and that it is mounted, or choose "
            "another output."
        )


class Reconciliation:
    def __init__(
        self, folder: Path, dataset: Dataset, inventory: Inventory, form: PartFormat, shard: Shard
    ) -> None:
        self._folder, self._dataset, self._inventory = folder, dataset, inventory
        self._form, self._shard = form, shard
        self._skipped = {Path(skipped.path) for skipped in dataset.skipped}
        self._unseen = 0
        self.pending = owned_by(shard, inventory.keys)
        """For each scene, whether this shard has yet to embed it."""
        self.kept = 0
        self.removed = 0

    def run(self) -> None:
        # Only this job changes this shard's rows, so they can be judged without the folder's lock.
        for path, table in _stored(self._folder, ["id", "path", FILE_STAMP, RECORD_STAMP]):
            verdicts = self._judge(table.filter(self._owned(table)))
            self.kept += int((verdicts != _DROP).sum())
            if (verdicts != _KEEP).any():
                with folder_lock(self._folder):
                    self._rewrite(path, verdicts)
        if self._unseen:
            logger.warning(
                "Kept %s whose files cannot be reached now.", counted(self._unseen, "stored scene")
            )

    def _owned(self, table: pa.Table) -> NDArray[np.bool_]:
        return owned_by(self._shard, keys_of(table["id"].to_pylist()))

    def _judge(self, table: pa.Table) -> NDArray[np.intp]:
        positions = self._inventory.find(keys_of(table["id"].to_pylist()))
        listed = positions >= 0
        file_then, record_then = table[FILE_STAMP].to_numpy(), table[RECORD_STAMP].to_numpy()
        file_now, record_now = self._inventory.stamps[positions].T
        # Once the source stops giving a footprint, the image has to be asked for one.
        unplaced = (record_then & ~record_now & OWN_FOOTPRINT).astype(bool)
        unreachable = file_now == UNREACHABLE
        current = np.zeros(len(table), bool)  # Of rows with one id, only the first can stay.
        current[np.unique(positions, return_index=True)[1]] = True
        current &= listed & self.pending[positions]
        current &= ((file_now == file_then) & (file_now != GONE) & ~unplaced) | unreachable
        self.pending[positions[current]] = False
        verdicts = np.where(current, np.where(record_now == record_then, _KEEP, positions), _DROP)
        self._unseen += int((current & unreachable).sum())
        self.removed += int((listed & (file_now == GONE)).sum())
        for row in np.flatnonzero(~listed):
            if self._is_out_of_sight(table["path"][row].as_py(), file_then[row]):
                verdicts[row] = _KEEP
                self._unseen += 1
            else:
                self.removed += 1
        return verdicts

    def _is_out_of_sight(self, path: str, stored_stamp: int) -> bool:
        """Whether a scene is missing from the listing only because it could not be looked at."""
        stamp = stamp_of(path)
        if stamp == UNREACHABLE or (stamp == stored_stamp and Path(path) in self._skipped):
            return True
        return bool(self._skipped) and not self._skipped.isdisjoint(Path(path).parents)

    def _rewrite(self, path: Path, own_verdicts: NDArray[np.intp]) -> None:
        table = self._form.conform(read_part(path), located=True)
        verdicts = np.full(len(table), _KEEP)
        verdicts[self._owned(table)] = own_verdicts
        renewed = verdicts >= 0
        pieces = [table.filter(verdicts == _KEEP)]
        if renewed.any():
            pieces.append(self._renew(table.filter(renewed), verdicts[renewed]))
        table = pa.concat_tables(pieces)
        if len(table):
            write_part(path, self._form.conform(table, located=has_footprints(table)))
        else:
            with storage_errors(path):
                path.unlink()

    def _renew(self, table: pa.Table, positions: NDArray[np.intp]) -> pa.Table:
        """The stored embeddings, with the labels, paths and attributes that the source has now."""
        scenes = []
        for position, wkb in zip(positions.tolist(), table["geometry"].to_pylist(), strict=True):
            scene = self._dataset[position]
            if wkb and scene.footprint is None:
                scene = dataclasses.replace(scene, footprint=Footprint.from_wkb(wkb))
            scenes.append(scene)
        stamps = np.column_stack(
            [table[FILE_STAMP].to_numpy(), self._inventory.stamps[positions, 1]]
        )
        vectors = table["embedding"].combine_chunks().flatten().to_numpy()
        return self._form.table(scenes, vectors, stamps)


def _stored(folder: Path, columns: list[str]) -> Iterator[tuple[Path, pa.Table]]:
    for path in list_parts(folder):
        try:
            table = read_part(path, columns)
        except NotFoundError:  # Another shard has dropped its last row.
            continue
        yield path, table
