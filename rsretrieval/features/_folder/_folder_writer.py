"""A job's hold on a features folder, from its first new part to the ledger's last word."""

import dataclasses
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._atomic import sweep
from rsretrieval._errors import NotFoundError, StorageError
from rsretrieval.datasets import Scene
from rsretrieval.features._folder._inventory import Inventory, keys_of
from rsretrieval.features._folder._ledger import Ledger, Shard, folder_lock, shard_lock
from rsretrieval.features._folder._parts import (
    PartFormat,
    has_footprints,
    list_parts,
    provenance_of,
    read_part,
    write_part,
)
from rsretrieval.features._parquet import ParquetFile
from rsretrieval.features._provenance import Provenance

PART_ROWS = 2048
PART_SECONDS = 45.0  # Leaves room, within a minute, for a batch that is slower than the last.
_PART_BYTES = 4 << 20  # Writing a part takes several times its size in memory.


def stored_provenance(folder: Path) -> Provenance | None:
    """How the rows in a folder were made, if it has any."""
    if folder.exists() and not folder.is_dir():
        raise StorageError(f"Cannot write {folder}: it is a file, and embeddings need a folder.")
    Ledger.read(folder)  # Refuses a newer format.
    for path in list_parts(folder):
        with suppress(NotFoundError):
            return provenance_of(ParquetFile.open(path).schema, path)
    return None


class Writer:
    """Gathers rows and commits them as parts. `writing` makes it."""

    def __init__(self, folder: Path, form: PartFormat, inventory: Inventory, shard: Shard) -> None:
        self._folder, self._form, self._inventory, self._shard = folder, form, inventory, shard
        self._scenes: list[Scene] = []
        self._vectors: list[NDArray[np.float32]] = []
        self._part_rows = min(PART_ROWS, _PART_BYTES // (4 * form.dimension))
        self._next_part = len(list_parts(folder))
        self._located = False
        self._last_commit = self._last_batch = time.monotonic()
        self.written = 0

    def add(self, scenes: Sequence[Scene], vectors: NDArray[np.float32]) -> None:
        """Take a batch, and commit if the part is full or the next batch would come too late."""
        self._scenes, self._vectors = [*self._scenes, *scenes], [*self._vectors, vectors]
        now = time.monotonic()
        next_batch = now + (now - self._last_batch)
        self._last_batch = now
        if len(self._scenes) >= self._part_rows or next_batch - self._last_commit >= PART_SECONDS:
            self.commit()

    def commit(self) -> None:
        # Taken first: after Ctrl-C in the middle of this, a second call must not write them again.
        scenes, vectors, self._scenes, self._vectors = self._scenes, self._vectors, [], []
        if not scenes:
            return
        stamps = self._inventory.stamps[self._inventory.find(keys_of(scene.id for scene in scenes))]
        table = self._form.table(scenes, np.concatenate(vectors), stamps)
        self._located |= has_footprints(table)
        name = f"part-{self._next_part:06}-{secrets.token_hex(4)}.parquet"
        write_part(self._folder / name, self._form.conform(table, located=self._located))
        pa.default_memory_pool().release_unused()  # Arrow's allocator would hoard it.
        self._next_part += 1
        self._last_commit = time.monotonic()
        self.written += len(scenes)

    def finish(self, rows: int) -> Ledger:
        """Record that this shard is done. The last one gives all parts one schema."""
        with folder_lock(self._folder):
            ledger = Ledger.read(self._folder)
            if ledger is None:
                raise StorageError(f"{self._folder} was deleted during the job. Run it again.")
            if ledger.source == self._inventory.digest():
                ledger.finished[self._shard.number] = rows
                if not ledger.missing:
                    self._unify_parts()
                ledger.write(self._folder)
            return ledger

    def _unify_parts(self) -> None:
        # Whether any image is georeferenced is known only once all have been opened.
        parts = list_parts(self._folder)
        located = any(has_footprints(read_part(path, ["geometry"])) for path in parts)
        schema = self._form.schema(located=located)
        for path in parts:
            stored = ParquetFile.open(path).schema
            if not stored.equals(schema) or stored.metadata != schema.metadata:
                write_part(path, self._form.conform(read_part(path), located=located))


@contextmanager
def writing(folder: Path, form: PartFormat, inventory: Inventory, shard: Shard) -> Iterator[Writer]:
    """Hold the folder for one shard. It counts as unfinished until `Writer.finish`."""
    with ExitStack() as held:
        with folder_lock(folder):
            others_running = held.enter_context(shard_lock(folder, shard))
            _begin(
                folder,
                Ledger(form.provenance, inventory.digest(), shard.total),
                shard,
                others_running,
            )
        sweep(folder)
        writer = Writer(folder, form, inventory, shard)
        try:
            yield writer
        except BaseException:
            with suppress(StorageError):  # The first error is the one to report.
                writer.commit()
            raise


def _begin(folder: Path, new: Ledger, shard: Shard, others_running: bool) -> None:
    old = Ledger.read(folder)
    # Until there are rows or running shards, a failed start may be retried with other settings.
    stored = stored_provenance(folder) or (old.provenance if old and others_running else None)
    if stored is not None:
        stored.require_same(new.provenance, folder)
    if old and (old.source, old.shards) == (new.source, new.shards):
        finished = {number: rows for number, rows in old.finished.items() if number != shard.number}
        new = dataclasses.replace(new, finished=finished)
    new.write(folder)
