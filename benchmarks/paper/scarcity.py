"""The paper's experiments under memory budgets: the curves, and the phase diagram."""

from argparse import Namespace
from pathlib import Path

from benchmarks.ann import plots, rivals, sets
from benchmarks.ann.budgets import UNLIMITED, Emulation, outcome
from benchmarks.ann.curves import GOAL, ratio
from benchmarks.ann.lab import Lab, Record
from benchmarks.ann.methods import FOREST, PACKED
from benchmarks.ann.suite import Summary, sound
from benchmarks.common.report import Target, figure, markdown_table

_METHODS = (
    PACKED,
    FOREST,
    rivals.ANNOY,
    rivals.HNSWLIB,
    rivals.KD_TREE,
    rivals.BALL_TREE,
    rivals.FAISS_REFINED_MAPPED,
    rivals.FAISS_SQ8_MAPPED,
)
_TIGHTEST = "16"
_ZONES = ("ours: HNSW does not fit", "ours: faster", "HNSW", "neither, or not measured")


def _heading(budget: str) -> str:
    return "No limit" if budget == UNLIMITED else f"{budget} MB"


def measure_budgets(lab: Lab, options: Namespace) -> Record:
    emulation = Emulation(options.point_seconds, not options.no_read_ahead)
    records = lab.raced(_METHODS)
    for method in _METHODS:
        record = lab.with_footprint(method, records[method.name])
        record["budgets"] = emulation.curves(lab, method, record, options.budgets, (0.8, 0.9))
    return {"read_ahead": emulation.read_ahead, "methods": records}


def present_budgets(figures: Record, folder: Path) -> Summary:
    records = figures["methods"]
    budgets = list(records["packed"]["budgets"])
    cells = {b: {name: record["budgets"][b] for name, record in records.items()} for b in budgets}
    panels = {
        _heading(budget): {name: c["points"] for name, c in cells[budget].items() if "points" in c}
        for budget in budgets
    }
    plots.recall_time(panels, folder / "budgets.png")
    sizes = {name: record["bytes"] / 1e6 for name, record in sound(records).items()}
    plots.bars(sizes, "MB on disk", folder / "file-sizes.png")
    header = ["Index", "File, MB", "Private, MB", *map(_heading, budgets)]
    lines = [
        (name, sizes.get(name), record.get("private_mb"), *map(outcome, record["budgets"].values()))
        for name, record in records.items()
    ]
    targets = [_lead(budget, cells[budget]) for budget in budgets]
    if _TIGHTEST in cells:
        gain = ratio(*(cells[_TIGHTEST][name].get("ms") for name in ("annoy-10", "packed")))
        targets.append(Target("Speed at 16 MB", gain, at_least=10, unit="times Annoy's"))
    advice = "" if figures["read_ahead"] else " Read-ahead was switched off for every mapping."
    caption = f"Milliseconds a query at recall {GOAL}. The budgets are emulated.{advice}"
    return Summary([caption, markdown_table(header, lines)], targets)


def _lead(budget: str, cells: dict[str, Record]) -> Target:
    others = {
        name: cell["ms"] for name, cell in cells.items() if name != "packed" and cell.get("ms")
    }
    best = min(others, key=others.__getitem__, default="none")
    share = ratio(cells["packed"].get("ms"), others.get(best))
    name = f"Time at recall {GOAL}, {_heading(budget).replace('No', 'no')}"
    return Target(name, share, at_most=1, unit=f"share of the best other's, {best}")


def measure_phases(lab: Lab, options: Namespace) -> Record:
    emulation = Emulation(options.point_seconds / 3, not options.no_read_ahead)
    counts = sorted(options.phase_rows or [lab.data.rows // part for part in (8, 4, 2, 1)])
    data = sets.at_least(lab.data, counts[-1], options.work)
    budgets = sorted({*options.budgets, 2 * max(options.budgets), 4 * max(options.budgets)})
    methods = (PACKED, FOREST, rivals.HNSWLIB)
    columns = {}
    for count in counts:
        small = Lab(data.head(count))
        records = small.raced(methods, GOAL)
        columns[str(count)] = {
            m.name: emulation.curves(small, m, small.with_footprint(m, records[m.name]), budgets)
            for m in methods
        }
    return {"data": data.head(counts[-1]).describe(), "rows": columns}


def zone(ours: Record, hnsw: Record) -> int:
    """The place in _ZONES of one cell of the phase diagram."""
    if "failure" in ours or "failure" in hnsw:
        return 3
    if ours.get("ms") and not hnsw["fits"]:
        return 0
    if ours.get("ms") and (not hnsw["ms"] or ours["ms"] <= hnsw["ms"]):
        return 1
    return 2 if hnsw.get("ms") else 3


def present_phases(figures: Record, folder: Path) -> Summary:
    columns = figures["rows"]
    budgets = list(next(iter(columns.values()))["packed"])

    def cell(column: Record, name: str, budget: str) -> tuple[int, str]:
        pair = column[name][budget], column["hnswlib"][budget]
        return zone(*pair), " / ".join(figure(side.get("ms")) for side in pair)

    panels = {
        f"{name} / hnswlib, ms at recall {GOAL}": [
            [cell(column, name, budget) for column in columns.values()] for budget in budgets
        ]
        for name in (PACKED.name, FOREST.name)
    }
    plots.phases(panels, _ZONES, list(map(int, columns)), budgets, folder / "phases.png")
    lines = [
        (int(rows), name, *map(outcome, cells.values()))
        for rows, column in columns.items()
        for name, cells in column.items()
    ]
    return Summary([markdown_table(["Rows", "Index", *map(_heading, budgets)], lines)])
