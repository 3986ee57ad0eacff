"""The ledger of a features folder: which shards have finished, and on what state of the source."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import FormatError, InputError, StorageError, UsageError
from rsretrieval.features._provenance import Provenance, parse_versioned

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
