"""Keeps jobs on one folder apart. The system drops a lock when its process dies."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rsretrieval._atomic import lock, release, storage_errors
from rsretrieval._errors import StorageError
from rsretrieval.features._store._ledger import JOB_FOLDER, Shard

logger = logging.getLogger(__name__)


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Held briefly, to change the ledger or a part that may hold other shards' rows."""
    with _lock_file(folder, "folder.lock") as descriptor:
        lock(descriptor)
        yield


@contextmanager
def shard_lock(folder: Path, shard: Shard) -> Iterator[bool]:
    """Held by a job while it runs. Enter it under the folder's lock.

    Gives whether other shards are running.
    """
    with _lock_file(folder, f"shard-{shard.number}-of-{shard.total}.lock") as descriptor:
        running = [
            path.stem for path in (folder / JOB_FOLDER).glob("shard-*.lock") if _is_held(path)
        ]
        for name in running:
            _, number, _, total = name.split("-")
            if int(total) != shard.total or int(number) == shard.number:
                which = "" if total == "1" else f" (shard {number}/{total})"
                raise StorageError(
                    f"Another job{which} is writing {folder}. Wait for it to end, or choose "
                    "another output. Only different shards of the same N can run at once."
                )
        if not lock(descriptor):
            problem = f"The file system of {folder} has no locks"
            if shard.total > 1:
                raise StorageError(f"{problem}, which --shard needs. Mount it with flock support.")
            logger.warning("%s, so take care that no other job writes there.", problem)
        yield bool(running)


def _is_held(path: Path) -> bool:
    with _lock_file(path.parent.parent, path.name) as descriptor:
        try:
            lock(descriptor, wait=False)
        except BlockingIOError:
            return True
    return False


@contextmanager
def _lock_file(folder: Path, name: str) -> Iterator[int]:
    with storage_errors(folder):
        (folder / JOB_FOLDER).mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / JOB_FOLDER / name, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        yield descriptor
    finally:
        release(descriptor)
