"""The plots, as small PNG files. A method has the same look in all of them."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from benchmarks.ann.curves import GOAL, Point, frontier

Curves = Mapping[str, list[Point]]

_LOOKS = {  # Colour, marker, line
    "packed": ("#d62728", "o", "-"),
    "forest-10": ("#f28e2b", "s", "-"),
    "forest-100": ("#f28e2b", "D", "--"),
    "annoy-10": ("#1f77b4", "s", "-"),
    "annoy-100": ("#1f77b4", "D", "--"),
    "hnswlib": ("#9467bd", "^", "-"),
    "usearch-view": ("#e377c2", "v", "-"),
    "faiss-rabitq-refined": ("#2ca02c", "P", "-"),
    "faiss-rabitq-refined-mapped": ("#2ca02c", "x", "--"),
    "faiss-rabitq4": ("#9a9b1f", "P", "-"),
    "faiss-sq8": ("#17becf", "P", "-"),
    "faiss-sq8-mapped": ("#17becf", "x", "--"),
    "symphonyqg-8": ("#000000", "d", "-"),
    "symphonyqg-32": ("#000000", "x", "--"),
    "rabitq-ivf": ("#7f7f7f", "X", "-"),
    "lorann-256": ("#8c564b", "<", "-"),
    "lorann-128": ("#8c564b", ">", "--"),
    "kd-tree": ("#333333", "*", "-"),
    "ball-tree": ("#888888", "h", "-"),
}
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")


def _look(name: str) -> dict[str, Any]:
    colour, marker, line = _LOOKS.get(name, (None, "o", "-"))
    width = 2.4 if name == "packed" else 1.3
    return {
        "label": name,
        "color": colour,
        "marker": marker,
        "linestyle": line,
        "linewidth": width,
        "ms": 4.5,
    }


def _save(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def recall_time(panels: Mapping[str, Curves], path: Path) -> None:
    """One panel for each title, on common axes and with one legend."""
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    size = (8.4, 4.6) if len(panels) == 1 else (3.1 * columns + 2.4, 3.2 * rows + 0.3)
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    legend = {}
    for axes, (title, curves) in zip(grid, panels.items(), strict=False):
        for name, points in curves.items():
            best = frontier(points)
            first = next((i for i, point in enumerate(best) if point["recall"] >= 0.7), 0)
            shown = best[max(first - 1, 0) :]
            times, recalls = [p["ms"] for p in shown], [p["recall"] for p in shown]
            (legend[name],) = axes.plot(times, recalls, **_look(name))
        axes.axhline(GOAL, color="black", linewidth=0.6, linestyle=":")
        axes.set(title=title, xscale="log", ylim=(0.7, 1.008))
        axes.xaxis.set(major_formatter=_PLAIN, minor_formatter=NullFormatter())
        axes.grid(alpha=0.25)
    low, high = grid[0].get_xlim()
    if high / low < 100:
        grid[0].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axes in grid[len(panels) :]:
        axes.remove()
    figure.supxlabel("ms a query, one thread", size="medium")
    figure.supylabel("recall@10", size="medium")
    figure.legend(handles=list(legend.values()), loc="outside right center", frameon=False)
    _save(figure, path)


def bars(values: Mapping[str, float], label: str, path: Path) -> None:
    names = sorted(values, key=lambda name: -values[name])
    figure = Figure((8.4, 0.3 * len(names) + 0.8), layout="constrained")
    axes = figure.subplots()
    colours = [_look(name)["color"] or "grey" for name in names]
    drawn = axes.barh(names, [values[name] for name in names], color=colours)
    axes.bar_label(drawn, fmt=lambda v: f"{v:,.0f}" if v >= 100 else f"{v:.3g}", padding=3)
    axes.set_xlabel(label)
    axes.margins(x=0.1, y=0.02)
    axes.spines[["top", "right"]].set_visible(False)
    _save(figure, path)


def build_times(series: Mapping[str, Mapping[int, float]], label: str, path: Path) -> None:
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, seconds in series.items():
        axes.plot(list(seconds), list(seconds.values()), **_look(name))
    ticks = sorted({value for seconds in series.values() for value in seconds})
    axes.set(xlabel=label, ylabel="seconds to build", xscale="log", yscale="log", xticks=ticks)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter=_PLAIN, minor_formatter=NullFormatter())
    axes.tick_params("x", which="minor", bottom=False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    _save(figure, path)


def phases(
    panels: Mapping[str, list[list[tuple[int, str]]]],
    zones: Sequence[str],
    rows: Sequence[int],
    budgets: Sequence[str],
    path: Path,
) -> None:
    """Each panel is a grid, budget by row count, of (number of the zone, text)."""
    colours = ["#f9d5cf", "#f0998c", "#c9b5e0", "#e4e4e4"]
    figure = Figure((4.8 * len(panels), 4.8), layout="constrained")
    grid: list[Axes] = list(figure.subplots(1, len(panels), sharey=True, squeeze=False)[0])
    for axes, (title, cells) in zip(grid, panels.items(), strict=True):
        numbers = [[zone for zone, _ in line] for line in cells]
        axes.pcolormesh(numbers, cmap=ListedColormap(colours), vmin=0, vmax=3, edgecolors="white")
        for y, line in enumerate(cells):
            for x, (_, text) in enumerate(line):
                axes.text(x + 0.5, y + 0.5, text, ha="center", va="center", size=8)
        axes.set_xticks([x + 0.5 for x in range(len(rows))], [f"{count:,}" for count in rows])
        axes.set_yticks([y + 0.5 for y in range(len(budgets))], budgets)
        axes.set(title=title, xlabel="rows")
    grid[0].set_ylabel("memory budget, MB")
    patches = [Patch(color=colour, label=zone) for colour, zone in zip(colours, zones, strict=True)]
    figure.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    _save(figure, path)
