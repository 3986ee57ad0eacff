"""A command made of parts that can be run one by one, each adding to the same results."""

import argparse
import json
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.ann.lab import Lab, Record, note
from benchmarks.common.pages import read_ahead_kb
from benchmarks.common.report import Target, hardware, markdown_table, targets_table, write_json


@dataclass(frozen=True)
class Summary:
    tables: list[str]
    targets: list[Target] = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    title: str
    measure: Callable[[Lab, argparse.Namespace], Record]
    present: Callable[[Record, Path], Summary]  # Draws its plots into the folder.


def parser_for(name: str, description: str | None, parts: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    add = parser.add_argument
    add("--work", type=Path, required=True, help="folder on a disk, for vectors and indexes")
    add("--output", type=Path, help="folder for JSON, tables and plots (default: WORK/results)")
    add("--rows", type=int, help="use only so many base rows")
    add(
        "--only",
        nargs="*",
        choices=parts,
        default=parts,
        help="parts to measure; others keep their results. With none, only redraw",
    )
    add("--fresh", action="store_true", help="first discard the indexes and curves in WORK")
    return parser


def start(options: argparse.Namespace) -> None:
    if sys.platform != "linux":
        sys.exit("This benchmark needs Linux, for /proc and posix_fadvise.")
    options.work = options.work.resolve()
    options.output = options.output or options.work / "results"
    options.output.mkdir(parents=True, exist_ok=True)
    if options.fresh:
        for index in options.work.glob("*/[0-9]*/*-????????.index"):
            index.unlink()


def run(name: str, parts: Mapping[str, Part], lab: Lab, options: argparse.Namespace) -> int:
    """Measure the chosen parts. The exit status is 1 if anything failed or a target is missed."""
    path = options.output / f"{name}.json"
    results: Record = json.loads(path.read_text())["parts"] if path.exists() else {}
    for key in [key for key in parts if key in options.only]:
        note(f"== {parts[key].title}")
        results[key] = _measure(parts[key], lab, options)
        write_json(path, {"parts": results})
    results = {key: results[key] for key in parts if key in results}
    sections, targets = [], []
    for key, result in results.items():
        sections += [f"## {parts[key].title}", _conditions(result)]
        if "failure" not in result:
            summary = parts[key].present(result["figures"], options.output)
            sections += summary.tables
            targets += summary.targets
    failures = list(failures_in(results))
    if failures:
        sections += ["## Not measured", markdown_table(["What", "Why"], failures)]
    text = "\n\n".join([*sections, "## Targets", targets_table(targets)]) + "\n"
    verdicts = [{**asdict(target), "verdict": target.verdict} for target in targets]
    write_json(path, {"parts": results, "targets": verdicts})
    path.with_suffix(".md").write_text(text)
    print(text)
    return 0 if not failures and all(target.met for target in targets) else 1


def _measure(part: Part, lab: Lab, options: argparse.Namespace) -> Record:
    result = {
        "data": lab.data.describe(),
        "hardware": hardware(),
        "read_ahead_kb": read_ahead_kb(lab.data.folder),
        "date": time.strftime("%Y-%m-%d"),
    }
    begun = time.monotonic()
    try:
        result["figures"] = part.measure(lab, options)
    except Exception as error:  # The other parts take too long to be lost with this one.
        traceback.print_exc()
        result["failure"] = f"{type(error).__name__}: {error}"
    return result | {"seconds": round(time.monotonic() - begun)}


def _conditions(result: Record) -> str:
    data, machine = result.get("figures", {}).get("data", result["data"]), result["hardware"]
    ahead = "unknown" if result["read_ahead_kb"] is None else f"{result['read_ahead_kb']:,} kB"
    return (
        f"`{data['name']}`: {data['rows']:,} rows of {data['dimension']} dimensions, "
        f"{data['queries']:,} held-out queries. {machine['processor']}, {machine['cores']} cores; "
        f"read-ahead {ahead}."
    )


def failures_in(value: Any, where: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        if "failure" in value:
            yield " / ".join(key for key in where if key != "figures"), value["failure"]
            return
        for key, inner in value.items():
            yield from failures_in(inner, (*where, key))


def sound(records: Mapping[str, Record]) -> dict[str, Record]:
    """The records that hold figures. `run` lists the others."""
    return {name: record for name, record in records.items() if "failure" not in record}
