"""Writes a dataset's scenes as GeoTIFF files, in the source's own folders."""

import os
from collections.abc import Iterator
from pathlib import Path

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import UsageError
from rsretrieval.datasets._dataset import Dataset, absolute_path
from rsretrieval.datasets._pixels import IMAGE_SUFFIXES, export_tile
from rsretrieval.datasets._scene import Scene
from rsretrieval.datasets._survey import survey


def export_tiles(dataset: Dataset, folder: Path) -> None:
    """Write scenes that have been decoded once already, so that any failure is an error."""
    paths = set(dataset._listing["path"].to_pylist())
    originals = {os.path.realpath(absolute_path(dataset.root, path)) for path in paths}
    for _, target in _targets(dataset, folder):
        if os.path.realpath(target) in originals:
            raise UsageError(f"--export-tiles would overwrite {target}. Choose another folder.")

    def write(job: tuple[Scene, Path]) -> None:
        scene, target = job
        with atomic_write(target) as file:
            export_tile(scene.path, scene.window, dataset.read_options, file)

    for _, error in survey(write, _targets(dataset, folder), "Writing tiles", len(dataset)):
        if error:
            raise error


def _targets(dataset: Dataset, folder: Path) -> Iterator[tuple[Scene, Path]]:
    taken = set()
    for scene in dataset:
        source = Path(scene.path)
        inside = source.is_relative_to(dataset.root) and source != dataset.root
        name = source.relative_to(dataset.root) if inside else Path(*source.parts[-2:])
        stem = str(name.with_suffix("") if name.suffix.lower() in IMAGE_SUFFIXES else name)
        if scene.window:
            stem += f"_{scene.window.column}_{scene.window.row}"
        # a.png and a.jpg must not share a file, nor A.png on a disk that ignores case.
        unique, number = stem, 1
        while unique.casefold() in taken:
            number += 1
            unique = f"{stem}~{number}"
        taken.add(unique.casefold())
        yield scene, folder / f"{unique.lstrip('/')}.tif"
