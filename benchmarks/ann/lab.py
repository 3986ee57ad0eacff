"""Builds each index once, keeps it and its curve in the work folder, and records failures.

A record is a plain dict, ready for JSON. One with a "failure" has no figures to rely on.
"""

import hashlib
import json
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.ann import memory, warm
from benchmarks.ann.curves import (
    GOAL,
    Point,
    Setting,
    bracket,
    contenders,
    distinct,
    frontier,
    time_at,
)
from benchmarks.ann.methods import Method
from benchmarks.ann.sets import VectorSet
from benchmarks.ann.worker import call
from benchmarks.common.report import write_json

Record = dict[str, Any]

FULL_SWEEP = 0.99
COLD_STARTS = 5
_START = time.monotonic()


def note(text: str) -> None:
    minutes, seconds = divmod(int(time.monotonic() - _START), 60)
    print(f"[{minutes:2}:{seconds:02}] {text}", file=sys.stderr, flush=True)


@contextmanager
def recording_failure(record: Record, name: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        note(f"{name} FAILED: {error}")
        record["failure"] = str(error).strip().splitlines()[-1]


def working_setting(points: list[Point]) -> Setting:
    """The fastest setting that reaches the goal, or else the one that comes nearest."""
    return (bracket(points, GOAL) or frontier(points))[-1]["setting"]


@dataclass(frozen=True)
class Lab:
    data: VectorSet

    def path(self, method: Method) -> Path:
        recipe = hashlib.sha256(method.recipe.encode()).hexdigest()[:8]
        return self.data.cache / f"{method.package}-{recipe}.index"

    def built(self, method: Method) -> Record:
        """Build time and size. The index is built unless this version of the method has done so."""
        if not method.installed:
            note(f"{method.name} is NOT INSTALLED")
            return {"failure": f"{method.package} is not installed"}
        path, record = self.path(method), self._load(method)
        if record.get("version") == method.version() and path.exists():
            return dict(record["build"])
        note(f"building {method.name} on {self.data.rows:,} rows of {self.data.folder.name}")
        path.with_suffix(".json").unlink(missing_ok=True)
        build: Record = {"version": method.version(), "recipe": method.recipe}
        with recording_failure(build, method.name):
            seconds, usage = call(warm.build, method, self.data, path, all_cores=True)
            build["built_at"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
            build["build_seconds"] = seconds
            build["build_private_mb"] = usage.private_mb
            build["bytes"] = path.stat().st_size
            self._save(method, {"version": build["version"], "build": build, "sweeps": {}})
        return build

    def swept(self, method: Method, stop: float = FULL_SWEEP) -> Record:
        """The build's record with the method's warm "points", up to a recall of `stop` or more."""
        record = self.built(method)
        if "failure" in record:
            return record
        stored = self._load(method)
        key = "mapped" if method.mapped else "loaded"
        with recording_failure(record, method.name):
            if stored["sweeps"].get(key, {}).get("stop", 0) < stop:
                note(f"sweeping {method.name}")
                self.data.radii()
                points, _ = call(warm.sweep, method, self.data, self.path(method), stop)
                stored["sweeps"][key] = {"stop": stop, "points": points}
                self._save(method, stored)
            record["points"] = stored["sweeps"][key]["points"]
            record["ms_at"] = {str(GOAL): time_at(record["points"])}
        return record

    def raced(
        self, methods: Sequence[Method], stop: float = FULL_SWEEP, lower: Sequence[Method] = ()
    ) -> dict[str, Record]:
        """Sweep the methods, then time them in turns in one process around recall 0.95.

        Those in `lower` are timed around 0.9 too. "ms_at" comes from these timings alone.
        """
        records = {method.name: self.swept(method, stop) for method in methods}
        runners = [method for method in methods if "failure" not in records[method.name]]
        levels = {method: (0.9, GOAL) if method in lower else (GOAL,) for method in runners}
        entries = []
        for method in runners:
            points = records[method.name]["points"]
            chosen = [point for level in levels[method] for point in contenders(points, level)]
            chosen += [point for point in points if not point["setting"]]
            entries.append((method, self.path(method), distinct(chosen)))
        note(f"timing {len(runners)} methods in turns")
        results, _ = call(warm.race, entries, self.data.queries)
        for method, retimed in zip(runners, results, strict=True):
            record = records[method.name]
            record["points"] = distinct(record["points"] + retimed)
            record["ms_at"] = {str(level): time_at(retimed, level) for level in levels[method]}
        return records

    def with_footprint(self, method: Method, record: Record) -> Record:
        """Add the private memory of the open, busy index to a swept record."""
        if "failure" not in record:
            with recording_failure(record, method.name):
                setting = working_setting(record["points"])
                record |= call(memory.footprint, method, self.data, self.path(method), setting)[0]
        return record

    def cold(self, method: Method) -> Record:
        """Medians over several fresh processes, each with a query of its own."""
        swept = self.swept(method)
        if "failure" in swept:
            return swept
        note(f"starting {method.name} cold")
        setting = working_setting(swept["points"])
        record: Record = {"setting": setting}
        with recording_failure(record, method.name):
            record["runs"] = [
                call(memory.cold_start, method, self.path(method), setting, query)[0]
                for query in self.data.queries[:COLD_STARTS]
            ]
            for key in ("ms", "read_mb"):
                record[key] = statistics.median(run[key] for run in record["runs"])
        return record

    def _load(self, method: Method) -> Record:
        file = self.path(method).with_suffix(".json")
        return dict(json.loads(file.read_text())) if file.exists() else {}

    def _save(self, method: Method, record: Record) -> None:
        write_json(self.path(method).with_suffix(".json"), record)
