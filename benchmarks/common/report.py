"""What every benchmark hands back: targets met or missed, Markdown tables and JSON."""

import json
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rsretrieval._threads import core_count


@dataclass(frozen=True)
class Target:
    """A figure and the bound that it must keep. `None` is a figure that could not be measured."""

    name: str
    measured: float | None
    at_most: float | None = None
    at_least: float | None = None
    aim: float | None = None
    unit: str = ""

    def __post_init__(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            raise ValueError(f"target {self.name!r} needs one of at_most and at_least")

    @property
    def met(self) -> bool:
        return self._reaches(self.at_least if self.at_most is None else self.at_most)

    @property
    def verdict(self) -> str:
        if self.measured is None:
            return "not measured"
        if not self.met:
            return "missed"
        return "met, aim too" if self._reaches(self.aim) else "met"

    def _reaches(self, bound: float | None) -> bool:
        if self.measured is None or bound is None:
            return False
        return bool(self.measured >= bound if self.at_most is None else self.measured <= bound)


def figure(value: object) -> str:
    """A table cell, with numbers cut to the digits that a benchmark can vouch for."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
    return " ".join(str(value).split()).replace("|", "\\|")


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(figure, line))} |" for line in lines)


def targets_table(targets: Iterable[Target]) -> str:
    rows = [
        (
            f"{target.name} ({target.unit})" if target.unit else target.name,
            target.measured,
            f"≥ {figure(target.at_least)}"
            if target.at_most is None
            else f"≤ {figure(target.at_most)}",
            target.aim,
            target.verdict,
        )
        for target in targets
    ]
    return markdown_table(["Target", "Measured", "Must reach", "Aim", "Verdict"], rows)


def hardware() -> dict[str, Any]:
    return {
        "processor": _processor(),
        "cores": core_count(),
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9, 1),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "python": platform.python_version(),
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Replace `path` in one step, so that an interrupted run keeps what it had measured."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(json.dumps(content, indent=1, default=_plain) + "\n")
    partial.replace(path)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)


def report(path: Path, results: Mapping[str, Any], targets: Sequence[Target]) -> bool:
    """Write the results as JSON with the hardware, print the targets, and say if all are met."""
    verdicts = [{**asdict(target), "verdict": target.verdict} for target in targets]
    write_json(path, {"hardware": hardware(), **results, "targets": verdicts})
    print(targets_table(targets))
    return all(target.met for target in targets)
