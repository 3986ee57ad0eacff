"""Brings the stored rows of one shard into line with the source, and finds what is left to embed.

Stale rows go before any new one is written, so that no id is ever in the folder twice.
"""

import dataclasses
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._atomic import storage_errors
from rsretrieval._progress import Progress
from rsretrieval._threads import ordered_map
from rsretrieval.datasets import Dataset
from rsretrieval.datasets.files import is_url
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
    BOOKKEEPING,
    OWN_FOOTPRINT,
    PartFormat,
    bookkeeping_of,
    has_footprints,
    is_version_1,
    read_part,
    read_parts,
    write_part,
)
from rsretrieval.features.extraction import NO_CHECKSUM, checksum_of

Mask = NDArray[np.bool_]


@dataclasses.dataclass
class _Verdicts:
    """What becomes of a part's rows of one shard."""

    kept: Mask
    positions: NDArray[np.intp]  # of their scenes in the dataset, or -1
    before: NDArray[np.int64]  # the columns of BOOKKEEPING
    after: NDArray[np.int64]

    @property
    def renewed(self) -> Mask:
        """The rows whose path, label, place or attributes have changed."""
        return np.asarray(self.kept & (self.before[:, 1] != self.after[:, 1]))


@dataclasses.dataclass(kw_only=True)
class Reconciliation:
    """One pass over the parts. Make it, `run` it, and read the counts."""

    folder: Path
    dataset: Dataset
    inventory: Inventory
    form: PartFormat
    shard: Shard
    read_differently: Mask
    """The scenes whose rows are stale if they were read under other rules."""
    threads: int
    progress: bool
    full_check: bool = False
    """Trust no file's size and time."""
    upgrade: bool = False
    """Rewrite parts of version 1 even if none of their rows has changed."""

    def __post_init__(self) -> None:
        self._skipped = {Path(skipped.path) for skipped in self.dataset.skipped}
        self._skipped_remote = any(is_url(skipped.path) for skipped in self.dataset.skipped)
        self._cleanup = ExitStack()
        self._checksums_of_tiled: dict[str, int] = {}
        self.pending = owned_by(self.shard, self.inventory.keys)
        """For each scene, whether this shard has yet to embed it."""
        self.kept = self.removed = self.unreachable = 0
        self.unverifiable = 0
        """Rows that a full check has dropped for want of a checksum."""
        self.parts_rewritten = self.parts_of_version_1 = 0

    def run(self) -> None:
        # Only this job changes this shard's rows, so they can be judged without the folder's lock.
        with self._cleanup:
            for path, table in read_parts(self.folder, ["id", "path", *BOOKKEEPING]):
                verdicts = self._judge(table.filter(self._owned(table)))
                self.kept += int(verdicts.kept.sum())
                same = verdicts.kept.all() and not verdicts.renewed.any()
                if same and is_version_1(table.schema) and not self.upgrade:
                    self.parts_of_version_1 += 1
                    continue
                self._add_checksums(verdicts)
                if not same or (verdicts.before != verdicts.after).any():
                    self.parts_rewritten += 1
                    with folder_lock(self.folder):
                        self._rewrite(path, verdicts)

    @cached_property
    def _bar(self) -> Progress:
        """Shown only once there is a file to compare."""
        bar = Progress("Comparing contents", None, unit="files", show=self.progress)
        return self._cleanup.enter_context(bar)

    def _owned(self, table: pa.Table) -> Mask:
        return owned_by(self.shard, keys_of(table["id"].to_pylist()))

    def _judge(self, table: pa.Table) -> _Verdicts:
        positions = self.inventory.find(keys_of(table["id"].to_pylist()))
        listed, before = positions >= 0, bookkeeping_of(table)
        file_then, record_then, checksums, rules_then = before.T
        after = self.inventory.bookkeeping(positions, checksums)
        file_now, record_now, _, rules_now = after.T

        kept = np.zeros(len(table), bool)  # Of rows with one id, only the first can stay.
        kept[np.unique(positions, return_index=True)[1]] = True
        kept &= listed & self.pending[positions] & (file_now != GONE)
        unreachable = kept & (file_now == UNREACHABLE)
        # Once the source stops giving a footprint, the image has to be asked for one.
        kept &= ~(record_then & ~record_now & OWN_FOOTPRINT).astype(bool)
        kept &= ~(self.read_differently[positions] & (rules_then != rules_now))
        kept &= ~unreachable
        in_doubt = kept & ((file_now != file_then) | self.full_check)
        comparable = in_doubt & (checksums != NO_CHECKSUM)
        kept[in_doubt] = False
        kept[comparable] = self._checksums(positions[comparable]) == checksums[comparable]
        kept |= unreachable
        file_now[unreachable], rules_now[unreachable] = (
            file_then[unreachable],
            rules_then[unreachable],
        )

        self.pending[positions[kept]] = False
        self.unverifiable += int((in_doubt & ~comparable & (file_now == file_then)).sum())
        self.unreachable += int(unreachable.sum())
        self.removed += int((listed & (file_now == GONE)).sum())
        for row in np.flatnonzero(~listed):
            after[row] = before[row]
            kept[row] = self._is_out_of_sight(table["path"][row].as_py(), file_then[row])
            self.unreachable += int(kept[row])
            self.removed += int(not kept[row])
        return _Verdicts(kept, positions, before, after)

    def _is_out_of_sight(self, path: str, stored_stamp: int) -> bool:
        """Whether a scene is missing from the listing only because it could not be looked at."""
        if is_url(path):  # Any catalog that did not answer may be the one that lists it.
            return self._skipped_remote
        stamp = stamp_of(path)
        if stamp == UNREACHABLE or (stamp == stored_stamp and Path(path) in self._skipped):
            return True
        return bool(self._skipped) and not self._skipped.isdisjoint(Path(path).parents)

    def _add_checksums(self, verdicts: _Verdicts) -> None:
        """Rows of version 1 have none. Their files are unchanged, so they can be summed now."""
        file_then, _, checksums, _ = verdicts.after.T
        unchanged = self.inventory.stamps[verdicts.positions, 0] == file_then
        rows = verdicts.kept & (verdicts.positions >= 0) & unchanged & (checksums == NO_CHECKSUM)
        checksums[rows] = self._checksums(verdicts.positions[rows])

    def _checksums(self, positions: NDArray[np.intp]) -> NDArray[np.int64]:
        """NO_CHECKSUM for a file that has changed since the inventory was taken."""

        def checksum(path: str) -> int:
            found = checksum_of(path)
            return found if stamp_of(path) == stamps[path] else NO_CHECKSUM

        scenes = [self.dataset[position] for position in positions.tolist()]
        paths, known = [scene.path for scene in scenes], self._checksums_of_tiled
        stamps = dict(zip(paths, self.inventory.stamps[positions, 0], strict=True))
        found = {path: known[path] for path in stamps if path in known}
        new = [path for path in stamps if path not in known]
        for path, value in zip(new, ordered_map(checksum, new, self.threads), strict=True):
            found[path] = value
            self._bar.advance()
        known.update((scene.path, found[scene.path]) for scene in scenes if scene.window)
        return np.array([found[path] for path in paths], np.int64)

    def _rewrite(self, path: Path, verdicts: _Verdicts) -> None:
        table = self.form.conform(read_part(path), located=True)
        owned = self._owned(table)
        own, renewed = table.filter(owned), verdicts.renewed
        for name, values in zip(BOOKKEEPING, verdicts.after.T, strict=True):
            own = own.set_column(own.schema.get_field_index(name), name, pa.array(values))
        pieces = [table.filter(~owned), own.filter(verdicts.kept & ~renewed)]
        if renewed.any():
            pieces.append(self._renew(own.filter(renewed), verdicts.positions[renewed]))
        table = pa.concat_tables(pieces)
        if len(table):
            write_part(path, self.form.conform(table, located=has_footprints(table)))
        else:
            with storage_errors(path):
                path.unlink()

    def _renew(self, table: pa.Table, positions: NDArray[np.intp]) -> pa.Table:
        """The stored embeddings, with the labels, paths and attributes that the source has now."""
        scenes = []
        for position, wkb in zip(positions.tolist(), table["geometry"].to_pylist(), strict=True):
            scene = self.dataset[position]
            if wkb and scene.footprint is None:
                scene = dataclasses.replace(scene, footprint=Footprint.from_wkb(wkb))
            scenes.append(scene)
        vectors = table["embedding"].combine_chunks().flatten().to_numpy()
        return self.form.table(scenes, vectors, bookkeeping_of(table))
