"""The list of scenes that a job skipped: a CSV file beside its output."""

import codecs
import csv
import glob
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from rsretrieval._atomic import atomic_write, storage_errors
from rsretrieval._errors import StorageError
from rsretrieval._text import counted, csv_text
from rsretrieval.features._folder._ledger import Shard
from rsretrieval.features.extraction import SkippedScene

logger = logging.getLogger(__name__)

_FILES_LOGGED = 5
_BYTES_IN_MEMORY = 1 << 20


class Report:
    """Counts and lists skipped scenes. `reporting` makes it."""

    def __init__(self, rows: IO[bytes]) -> None:
        self._csv = csv.writer(codecs.getwriter("utf-8")(rows))
        self._csv.writerow(["id", "path", "problem", "reason"])
        self._logged: set[str] = set()
        self.bad = 0
        self.empty = 0
        self.path: Path | None = None

    def add(self, scene: SkippedScene) -> None:
        problem = "empty" if scene.empty else "bad"
        with storage_errors("the list of skipped scenes"):
            self._csv.writerow(map(csv_text, (scene.id, scene.path, problem, scene.reason)))
        self.empty += scene.empty
        self.bad += not scene.empty
        if not scene.empty and scene.path not in self._logged and len(self._logged) < _FILES_LOGGED:
            self._logged.add(scene.path)
            logger.warning("Skipped: %s", scene.as_error())


@contextmanager
def reporting(folder: Path, shard: Shard) -> Iterator[Report]:
    """Save the report when the block ends, however it does.

    Every run tries all skipped scenes again, so its report replaces the earlier ones.
    """
    # Where the output is a mount point, its parent may not be writable.
    beside = os.access(folder.parent, os.W_OK)
    stem = folder.with_name(f"{folder.name}.skipped") if beside else folder / "_skipped"
    ending = ".csv" if shard.total == 1 else f"-of-{shard.total}.csv"
    path = Path(f"{stem}{ending}" if shard.total == 1 else f"{stem}-{shard.number}{ending}")
    with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY, dir=str(folder)) as rows:
        report = Report(rows)
        try:
            yield report
        except BaseException:
            with suppress(StorageError):
                _save(report, rows, path)
            raise
        _save(report, rows, path)
    earlier = [Path(f"{stem}.csv"), *stem.parent.glob(f"{glob.escape(stem.name)}-*-of-*.csv")]
    for other in earlier:
        of_sibling = shard.total > 1 and other != path and other.name.endswith(ending)
        if other != report.path and not of_sibling:
            with suppress(OSError):
                other.unlink()


def _save(report: Report, rows: IO[bytes], path: Path) -> None:
    counts = {"bad scene": report.bad, "mostly empty scene": report.empty}
    if not any(counts.values()):
        return
    with atomic_write(path) as file:
        rows.seek(0)
        shutil.copyfileobj(rows, file)
    report.path = path
    skipped = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
    level = logging.WARNING if report.bad else logging.INFO
    logger.log(level, "Skipped %s, listed in %s", skipped, path)
