"""A job's hold on a features folder, from its first new part to the ledger's last word."""

import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from rsretrieval._atomic import storage_errors, sweep
from rsretrieval._errors import NotFoundError, StorageError
from rsretrieval.features._folder._inventory import Inventory, keys_of
from rsretrieval.features._folder._ledger import Ledger, Shard, folder_lock, shard_lock
from rsretrieval.features._folder._parts import (
    PartFormat,
    has_footprints,
    is_version_1,
    list_parts,
    provenance_of,
    read_part,
    write_part,
)
from rsretrieval.features._parquet import ParquetFile, open_all
from rsretrieval.features._provenance import Provenance
from rsretrieval.features.extraction import Embedded

PART_ROWS = 2048
PART_SECONDS = 45.0  # Leaves room, within a minute, for a batch that is slower than the last.
_PART_BYTES = 4 << 20  # Writing a part takes several times its size in memory.


def stored_provenance(folder: Path, without: Sequence[Path] = ()) -> Provenance | None:
    """How the rows in a folder were made, if it has any."""
    if folder.exists() and not folder.is_dir():
        raise StorageError(f"Cannot write {folder}: it is a file, and embeddings need a folder.")
    Ledger.read(folder)  # Refuses a newer format.
    for path in sorted(set(list_parts(folder)) - set(without)):
        with suppress(NotFoundError):
            return provenance_of(ParquetFile.open(path).schema, path)
    return None


class Writer:
    """Gathers rows and commits them as parts. `writing` makes it."""

    def __init__(self, folder: Path, form: PartFormat, inventory: Inventory, shard: Shard) -> None:
        self._folder, self.form, self._inventory, self._shard = folder, form, inventory, shard
        self._batches: list[Embedded] = []
        self._part_rows = min(PART_ROWS, _PART_BYTES // (4 * form.dimension))
        self._next_part = len(list_parts(folder))
        self._located = False
        self._last_commit = self._last_batch = time.monotonic()
        self.written = 0

    def add(self, batch: Embedded) -> None:
        """Take a batch, and commit if the part is full or the next batch would come too late."""
        if batch.scenes:
            self._batches.append(batch)
        now = time.monotonic()
        next_batch = now + (now - self._last_batch)
        self._last_batch = now
        rows = sum(len(batch.scenes) for batch in self._batches)
        if rows >= self._part_rows or next_batch - self._last_commit >= PART_SECONDS:
            self.commit()

    def commit(self) -> None:
        # Taken first: after Ctrl-C in the middle of this, a second call must not write them again.
        batches, self._batches = self._batches, []
        if not batches:
            return
        scenes = [scene for batch in batches for scene in batch.scenes]
        positions = self._inventory.find(keys_of(scene.id for scene in scenes))
        checksums = [checksum for batch in batches for checksum in batch.checksums]
        bookkeeping = self._inventory.bookkeeping(positions, checksums)
        table = self.form.table(scenes, np.concatenate([b.vectors for b in batches]), bookkeeping)
        self._located |= has_footprints(table)
        name = f"part-{self._next_part:06}-{secrets.token_hex(4)}.parquet"
        write_part(self._folder / name, self.form.conform(table, located=self._located))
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
        schemas = [file.schema for file in open_all(parts)]
        if all(is_version_1(schema) and schema is schemas[0] for schema in schemas):
            return  # Nothing has changed, so there is no need to rewrite a released folder.
        located = any(has_footprints(read_part(path, ["geometry"])) for path in parts)
        schema = self.form.schema(located=located)
        for path, stored in zip(parts, schemas, strict=True):
            if not stored.equals(schema) or stored.metadata != schema.metadata:
                write_part(path, self.form.conform(read_part(path), located=located))


@contextmanager
def writing(
    folder: Path,
    inventory: Inventory,
    shard: Shard,
    agree: Callable[[Provenance | None], PartFormat],
    obsolete: Sequence[Path] = (),
) -> Iterator[Writer]:
    """Hold the folder for one shard. It counts as unfinished until `Writer.finish`.

    The `obsolete` parts are deleted. `agree` is then told what the folder is bound to, by its rows
    or by a running shard, and gives the format in which to write.
    """
    with ExitStack() as held:
        with folder_lock(folder):
            others_running = held.enter_context(shard_lock(folder, shard))
            old = Ledger.read(folder)
            # Until there are rows or running shards, a failed start may be retried differently.
            running = old.provenance if old and others_running else None
            form = agree(stored_provenance(folder, without=obsolete) or running)
            new = Ledger(form.provenance, inventory.digest(), shard.total)
            if old and (old.source, old.shards) == (new.source, new.shards) and not obsolete:
                new.finished = {n: rows for n, rows in old.finished.items() if n != shard.number}
            new.write(folder)
            for path in obsolete:
                with storage_errors(path):
                    path.unlink(missing_ok=True)
        sweep(folder)
        writer = Writer(folder, form, inventory, shard)
        try:
            yield writer
        except BaseException:
            with suppress(StorageError):  # The first error is the one to report.
                writer.commit()
            raise
