"""What `prepare` found."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from rsretrieval._text import counted, printable
from rsretrieval.datasets._scene import Skipped

_SHOWN_CLASSES = 60
_SHOWN = 8
_CHECKS = {
    "pixels": "every scene was decoded",
    "headers": "headers only; --check pixels also finds damaged files and empty tiles",
    "none": "no image was checked; --check headers gives sizes, bands and bad files",
}


@dataclass(frozen=True)
class PrepareSummary:
    """Counts of what the scene table holds. `str()` gives them as text.

    `classes` counts scenes by label. `sizes` and `bands` count the images that were checked, by
    (width, height) and by band names. `empty` is the number of mostly empty scenes left out.
    """

    output: Path
    scenes: int
    images: int
    located: int
    empty: int
    check: str
    classes: Mapping[str, int]
    sizes: Mapping[tuple[int, int], int]
    bands: Mapping[tuple[str, ...], int]
    skipped: tuple[Skipped, ...]
    report: Path | None

    def __str__(self) -> str:
        unlabelled = self.scenes - sum(self.classes.values())
        lines = [
            f"{counted(self.scenes, 'scene')} of {counted(self.images, 'image')} in {self.output}",
            f"Checked: {_CHECKS[self.check]}",
            f"Classes: {len(self.classes):,} ({counted(unlabelled, 'scene')} without a label)",
            *_ranked(self.classes, _SHOWN_CLASSES),
        ]
        if self.check != "none":
            sizes = {f"{width} x {height} px": n for (width, height), n in self.sizes.items()}
            bands = {f"{len(names)}: {', '.join(names)}": n for names, n in self.bands.items()}
            lines += ["Sizes:", *_ranked(sizes, _SHOWN), "Bands:", *_ranked(bands, _SHOWN)]
        if self.check != "none" or self.located:
            lines.append(f"With a footprint: {self.located:,}")
        if self.empty:
            lines.append(f"Mostly empty, left out: {self.empty:,}")
        lines.append(f"Bad files: {len(self.skipped):,}")
        if self.report:
            lines[-1] += f", listed in {self.report}"
        lines += [f"  {skipped}" for skipped in self.skipped[:_SHOWN]]
        return "\n".join(map(printable, lines))


def _ranked(counts: Mapping[str, int], limit: int) -> list[str]:
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    if len(ranked) > limit:
        rest = ranked[limit - 1 :]
        ranked[limit - 1 :] = [(f"({len(rest):,} others)", sum(count for _, count in rest))]
    width = max((len(f"{count:,}") for _, count in ranked), default=0)
    return [f"  {count:>{width},}  {name}" for name, count in ranked]
