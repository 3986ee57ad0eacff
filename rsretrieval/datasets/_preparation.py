"""`prepare`: lists, tiles and checks a source, writes its scene table, and says what it found."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsretrieval._atomic import atomic_write, storage_errors
from rsretrieval._errors import FormatError, UsageError
from rsretrieval._text import counted, printable
from rsretrieval.datasets._dataset import open_dataset
from rsretrieval.datasets.scene import Skipped

CHECKS = ("pixels", "headers", "none")
# By default, check as deeply as takes about a minute.
_MOST_DECODED = 10_000
_MOST_OPENED = 100_000

_SHOWN_CLASSES = 60
_SHOWN = 8
_CHECK_TEXTS = {
    "pixels": "every scene was decoded",
    "headers": "headers only; --check pixels also finds damaged files and empty tiles",
    "none": "no image was checked; --check headers gives sizes, bands and bad files",
}


@dataclass(frozen=True)
class PrepareSummary:
    """Counts of what the scene table holds. `str()` gives them as text.

    Attributes:
        output: The scene table.
        scenes: The number of scenes in it.
        images: The number of images, or products, that they come from.
        located: The number of scenes that have a footprint.
        empty: The number of mostly empty scenes that were left out.
        check: How far the images were opened: "pixels", "headers" or "none".
        classes: The number of scenes with each label.
        sizes: The number of checked images of each (width, height).
        bands: The number of checked images with each list of band names.
        skipped: The files that were left out as bad, each with the reason.
        report: The text file that lists them, if there are any.
        recognised: The products that were found and the files that were passed over, in a line.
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
    recognised: str = ""

    def __str__(self) -> str:
        unlabelled = self.scenes - sum(self.classes.values())
        lines = [
            f"{counted(self.scenes, 'scene')} of {counted(self.images, 'image')} in {self.output}",
            f"Checked: {_CHECK_TEXTS[self.check]}",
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


def prepare(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    check: str | None = None,
    export_tiles: str | os.PathLike[str] | None = None,
    **options: Any,
) -> PrepareSummary:
    """Write a source's scenes to a Parquet scene table, which is a source too.

    Args:
        source: Anything that `open_dataset` takes.
        output: The file to write.
        check: "pixels" decodes every scene, "headers" opens every image, and "none" opens none.
            The default is "pixels" up to 10,000 scenes and "headers" up to 100,000 images.
        export_tiles: A folder that receives each scene as a GeoTIFF. It implies "pixels".
        **options: Those of `open_dataset`.

    Returns:
        What the table holds, and what was left out.
    """
    # Deferred, so that importing the package does not load Arrow.
    from rsretrieval.datasets import _checking, _scene_table, _sources, _tiling, columns

    table = Path(output)
    tiles = None if export_tiles is None else Path(export_tiles)
    _check_options(Path(source), table, check, tiles)
    # A damaged table may be replaced; a manifest or an image, given by mistake, may not.
    with storage_errors(table), suppress(FormatError):
        if table.is_file() and table.stat().st_size and not columns.is_scene_table(table):
            raise UsageError(f"{table} exists and is not a scene table. Choose another output.")
    dataset = open_dataset(source, **options)
    if check is None and (tiles or len(dataset) <= _MOST_DECODED):
        check = "pixels"
    elif check is None:
        check = "headers" if _checking.count_images(dataset) <= _MOST_OPENED else "none"
    findings = _checking.Findings()
    if check != "none":
        dataset = _checking.check_scenes(dataset, findings, decode=check == "pixels")
        _sources.require_scenes(dataset, source)
    if tiles:
        _tiling.export_tiles(dataset, tiles)
    _scene_table.write_scene_table(dataset, table)
    return PrepareSummary(
        output=table,
        scenes=len(dataset),
        images=_checking.count_images(dataset),
        located=len(dataset) - dataset._listing["geometry"].null_count,
        empty=findings.empty,
        check=check,
        classes=_checking.count_classes(dataset),
        sizes=dict(findings.sizes),
        bands=dict(findings.bands),
        skipped=dataset.skipped,
        report=_write_report(table, dataset.skipped),
        recognised=dataset.recognised,
    )


def _check_options(source: Path, table: Path, check: str | None, tiles: Path | None) -> None:
    if check not in (None, *CHECKS):
        raise UsageError(f"Unknown --check {check!r}. Choose: {', '.join(CHECKS)}.")
    if table.is_dir():
        raise UsageError(f"{table} is a folder. Name a file, such as {table / 'scenes.parquet'}.")
    if tiles and check not in (None, "pixels"):
        raise UsageError(f"--export-tiles decodes every scene. Leave --check {check} out.")
    if tiles and source.is_dir() and tiles.resolve().is_relative_to(source.resolve()):
        raise UsageError(
            f"--export-tiles {tiles} lies inside the source, where the next listing would take "
            "the tiles for images. Choose a folder outside it."
        )


def _write_report(table: Path, skipped: Sequence[Skipped]) -> Path | None:
    report = table.with_suffix(".skipped.txt")
    if not skipped:
        with storage_errors(report):
            report.unlink(missing_ok=True)
        return None
    with atomic_write(report) as file:
        file.writelines(f"{printable(entry)}\n".encode() for entry in skipped)
    return report


def _ranked(counts: Mapping[str, int], limit: int) -> list[str]:
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    if len(ranked) > limit:
        rest = ranked[limit - 1 :]
        ranked[limit - 1 :] = [(f"({len(rest):,} others)", sum(count for _, count in rest))]
    width = max((len(f"{count:,}") for _, count in ranked), default=0)
    return [f"  {count:>{width},}  {name}" for name, count in ranked]
