"""The `_job` folder: the ledger of which shards have finished, and the locks between jobs.

The system drops a lock when its process dies, so a killed job blocks no other.
"""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from rsretrieval._atomic import atomic_write, lock, release, storage_errors
from rsretrieval._errors import FormatError, InputError, StorageError, UsageError
from rsretrieval.features._provenance import Provenance, parse_versioned

logger = logging.getLogger(__name__)

JOB_FOLDER = "_job"  # Parquet readers pass over names that start with an underscore.
_NAME = "ledger.json"
_SHARDS_NAMED = 10


class Shard(NamedTuple):
    """One of `total` jobs that share a source. A job without shards is 0 of 1."""

    number: int
    total: int

    @classmethod
    def checked(cls, shard: tuple[int, int] | None) -> Self:
        match shard:
            case None:
                return cls(0, 1)
            case (int(number), int(total)) if total >= 1 and 0 <= number <= total:
                return cls(number % total, total)  # Job arrays count from 0 or from 1.
        raise UsageError(
            f"A shard is I of N, with I from 0 to N-1 or from 1 to N. {shard!r} is not."
        )


@dataclass
class Ledger:
    provenance: Provenance
    source: str
    """A digest of all scenes, as the job that started last saw them."""
    shards: int
    finished: dict[int, int] = field(default_factory=dict)
    """The number of rows of each shard that has finished."""

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        path = folder / JOB_FOLDER / _NAME
        try:
            stored = parse_versioned(path.read_bytes(), path)
            finished = {int(number): int(rows) for number, rows in stored["finished"].items()}
            return cls(Provenance.from_json(stored), stored["source"], +stored["shards"], finished)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise StorageError(f"Cannot read {path}: {error.strerror}.") from error
        except FormatError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise FormatError(
                f"{path} is damaged. Delete it and run `rsretrieval embed` again, "
                "which keeps the embeddings."
            ) from error

    def write(self, folder: Path) -> None:
        state = {"source": self.source, "shards": self.shards, "finished": self.finished}
        with atomic_write(folder / JOB_FOLDER / _NAME) as file:
            file.write(json.dumps(self.provenance.to_json() | state, indent=1).encode())

    @property
    def missing(self) -> list[int]:
        return [number for number in range(self.shards) if number not in self.finished]

    def require_finished(self, folder: Path) -> None:
        if not self.missing:
            return
        if self.shards == 1:
            raise InputError(
                f"{folder} is unfinished: its job was stopped or is still running. "
                "Run the same `embed` or `build` command again; it goes on where it stopped."
            )
        names = ", ".join(f"{number}/{self.shards}" for number in self.missing[:_SHARDS_NAMED])
        if (more := len(self.missing) - _SHARDS_NAMED) > 0:
            names += f" and {more} more"
        raise InputError(
            f"{folder} is unfinished: shard {names} did not finish on the source as it now is. "
            "Run `embed` again with --shard for each, or once without --shard."
        )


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
