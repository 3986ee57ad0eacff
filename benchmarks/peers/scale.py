"""The part of the benchmark against the peers that takes `packed` to a million rows."""

import math
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.ann import sets, warm
from benchmarks.ann.curves import GOAL, contenders, ratio, time_at
from benchmarks.ann.lab import Lab, Record, note, recording_failure
from benchmarks.ann.methods import PACKED
from benchmarks.ann.suite import Summary, sound
from benchmarks.ann.worker import call
from benchmarks.common.process import measure
from benchmarks.common.report import Target, markdown_table
from benchmarks.peers.comparison import default_recall

# N log N is a model of the work; this much more is allowed for caches that a large build outgrows.
_NEAR = 1.25
_CORE = Path(__file__).resolve().parents[2] / "core"


def labs(lab: Lab, options: Namespace) -> dict[str, Lab]:
    large = sets.synthetic(lab.data, options.synthetic_rows, options.work)
    return {"small": Lab(large.head(large.rows // 10)), "large": Lab(large)}


def measure_scale(lab: Lab, options: Namespace) -> Record:
    pair = labs(lab, options)
    records = {
        size: {**lab.with_footprint(PACKED, lab.swept(PACKED, GOAL)), "rows": lab.data.rows}
        for size, lab in pair.items()
    }
    measured = sound(records)
    entries = [(PACKED, pair[s].path(PACKED), contenders(r["points"])) for s, r in measured.items()]
    retimed, _ = call(warm.race, entries, pair["large"].data.queries)
    for record, points in zip(measured.values(), retimed, strict=True):
        record["ms_at"] = {str(GOAL): time_at(points)}
    figures = {"data": pair["large"].data.describe(), "sizes": records}
    return figures | {"c_private_mb": _example_memory(pair["large"])}


def _example_memory(lab: Lab) -> float:
    """The peak of core/examples/rsr-search.c, without the pages of its file."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["make", "-s", "-C", _CORE, f"BUILD={folder}"], check=True)
        # Enough queries for the memory to be sampled many times.
        np.tile(lab.data.queries, (10, 1)).astype("<f4").tofile(queries := Path(folder, "queries"))
        return measure([Path(folder, "rsr-search"), lab.path(PACKED), queries, "10"]).private_mb


def present_scale(figures: Record, folder: Path) -> Summary:
    records = sound(figures["sizes"])
    small, large = records.get("small", {}), records.get("large", {})
    rows = figures["data"]["rows"]
    model = 10 * math.log(rows) / math.log(rows / 10)
    growth = ratio(ratio(large.get("build_seconds"), small.get("build_seconds")), model)
    slowing = ratio(*(record.get("ms_at", {}).get(str(GOAL)) for record in (large, small)))
    header = ["Synthetic rows", "Bytes a vector", f"ms at recall {GOAL}", "Recall at the default"]
    header += ["Memory, MB", "Build, s", "Build's private memory, MB"]
    lines = [
        (
            *(r["rows"], r["bytes"] / r["rows"], r["ms_at"][str(GOAL)], default_recall(r)),
            *(r["index_mb"], r["build_seconds"], r["build_private_mb"]),
        )
        for r in records.values()
    ]
    at = f"at {rows:,} rows"
    return Summary(
        [markdown_table(header, lines)],
        [
            Target(f"Memory {at}", large.get("index_mb"), at_most=1, unit="MB"),
            Target(f"The C example's memory {at}", figures["c_private_mb"], at_most=4, unit="MB"),
            _memory_target(f"Build from .npy {at}", large.get("build_private_mb")),
            Target("Build time at ten times the rows", growth, at_most=_NEAR, unit="times N log N"),
            Target("Query time at ten times the rows", slowing, at_most=4, aim=2.5, unit="times"),
        ],
    )


def _memory_target(name: str, megabytes: float | None) -> Target:
    return Target(name, megabytes, at_most=1000, aim=512, unit="MB private")


def measure_parquet(lab: Lab, options: Namespace) -> Record:
    data = labs(lab, options)["large"].data
    source, output = sets.as_parquet(data), data.cache / "from-parquet.rsr"
    note(f"running `rsretrieval index` on {data.rows:,} rows")
    record: Record = {"data": data.describe()}
    with recording_failure(record, "rsretrieval index"):
        program = [sys.executable, "-c", "from rsretrieval.cli import main; main()"]
        usage = measure([*program, "index", source, "-o", output])
        record |= {"seconds": usage.seconds, "private_mb": usage.private_mb}
    output.unlink(missing_ok=True)
    return record


def present_parquet(figures: Record, folder: Path) -> Summary:
    rows, private = figures["data"]["rows"], figures.get("private_mb")
    header = ["Synthetic rows", "`rsretrieval index`, s", "Private memory, MB"]
    return Summary(
        [markdown_table(header, [(rows, figures.get("seconds"), private)])],
        [_memory_target(f"Build from Parquet at {rows:,} rows", private)],
    )
