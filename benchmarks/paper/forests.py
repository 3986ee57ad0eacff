"""The paper's experiments on the forest's shape and on build time."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.ann import plots, rivals, sets
from benchmarks.ann.curves import GOAL, performance_lost, ratio
from benchmarks.ann.lab import Lab, Record
from benchmarks.ann.methods import FOREST, FOREST_100, PACKED
from benchmarks.ann.suite import Summary, sound
from benchmarks.common.report import markdown_table
from benchmarks.peers.comparison import beyond_vectors, forest_targets

_LEVELS = ("0.9", "0.95")
_TIMES = [f"ms at recall {level}" for level in _LEVELS]


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.1f}%"


def _curves(records: Mapping[str, Record]) -> plots.Curves:
    return {name: record["points"] for name, record in sound(records).items()}


def _table(records: Mapping[str, Record]) -> str:
    lines = [
        (name, record["bytes"] / 1e6, record["build_seconds"], *map(record["ms_at"].get, _LEVELS))
        for name, record in sound(records).items()
    ]
    return markdown_table(["Index", "File, MB", "Build, s", *_TIMES], lines)


def measure_annoy(lab: Lab, options: Namespace) -> Record:
    methods = (FOREST, rivals.ANNOY, FOREST_100, rivals.ANNOY_100)
    return {"data": lab.data.describe(), "methods": lab.raced([*methods, PACKED], lower=methods)}


def present_annoy(figures: Record, folder: Path) -> Summary:
    data, records = figures["data"], sound(figures["methods"])
    plots.recall_time({"Beside Annoy, warm": _curves(records)}, folder / "annoy.png")
    lines: list[tuple[object, ...]] = []
    for name, trees in (("forest-10", 10), ("forest-100", 100), ("packed", 10), ("packed", 100)):
        if (ours := records.get(name)) and (annoy := records.get(f"annoy-{trees}")):
            trees_only = beyond_vectors(ours, data) / beyond_vectors(annoy, data)
            lines.append(
                (
                    f"{name} against annoy-{trees}",
                    _percent(1 - ours["bytes"] / annoy["bytes"]),
                    None if name == "packed" else _percent(1 - trees_only),
                    _percent(performance_lost(ours["points"], annoy["points"])),
                    ratio(ours["ms_at"][str(GOAL)], annoy["ms_at"][str(GOAL)]),
                )
            )
    lines.append(("The paper, on its data", "31-39%", None, "3-6%", None))
    header = ["Index", "Size saved", "Without the vectors", "Performance lost"]
    header.append(f"Time at recall {GOAL}, share of Annoy's")
    targets = [target for trees in (10, 100) for target in forest_targets(records, data, trees)]
    return Summary([markdown_table(header, lines), _table(records)], targets)


def measure_leaves(lab: Lab, options: Namespace) -> Record:
    methods = [replace(FOREST, name=f"leaves of {n}", leaf_size=n) for n in options.leaf_sizes]
    return {"sizes": options.leaf_sizes, "methods": lab.raced(methods, GOAL, lower=methods)}


def present_leaves(figures: Record, folder: Path) -> Summary:
    records = figures["methods"]
    plots.recall_time({"Forests of 10 trees, warm": _curves(records)}, folder / "leaf-sizes.png")
    seconds = {
        size: record["build_seconds"]
        for size, record in zip(figures["sizes"], records.values(), strict=True)
        if "failure" not in record
    }
    plots.build_times({FOREST.name: seconds}, "leaf size", folder / "leaf-build-time.png")
    return Summary([_table(records)])


def measure_growth(lab: Lab, options: Namespace) -> Record:
    data = sets.at_least(lab.data, max(options.build_rows), options.work)
    return {
        "data": data.head(max(options.build_rows)).describe(),
        "methods": {
            method.name: {str(n): Lab(data.head(n)).built(method) for n in options.build_rows}
            for method in (FOREST, PACKED)
        },
    }


def present_growth(figures: Record, folder: Path) -> Summary:
    series = {
        name: {int(rows): record["build_seconds"] for rows, record in sound(builds).items()}
        for name, builds in figures["methods"].items()
    }
    plots.build_times(series, "rows", folder / "build-time.png")
    counts = [int(rows) for rows in figures["methods"]["packed"]]
    lines = [(name, *map(times.get, counts), _exponent(times)) for name, times in series.items()]
    header = ["Seconds to build", *(f"{rows:,} rows" for rows in counts), "Grows as rows to the"]
    return Summary([markdown_table(header, lines)])


def _exponent(seconds: Mapping[int, float]) -> float | None:
    if len(seconds) < 2:
        return None
    return float(np.polyfit(np.log(list(seconds)), np.log(list(seconds.values())), 1)[0])


def measure_anchors(lab: Lab, options: Namespace) -> Record:
    methods = (FOREST, replace(FOREST, name="random anchors", random_anchors=True))
    return lab.raced(methods, GOAL, lower=methods)


def present_anchors(figures: Record, folder: Path) -> Summary:
    records = sound(figures)
    plots.recall_time({"Forests of 10 trees, warm": _curves(records)}, folder / "anchors.png")
    if len(records) < 2:
        return Summary([_table(records)])
    optimised, random = records.values()
    gains = [ratio(random["ms_at"][level], optimised["ms_at"][level]) for level in _LEVELS]
    cost = optimised["build_seconds"] / random["build_seconds"]
    header = [f"Optimised over random: speed at recall {level}" for level in _LEVELS]
    return Summary([_table(records), markdown_table([*header, "Build time"], [(*gains, cost)])])
