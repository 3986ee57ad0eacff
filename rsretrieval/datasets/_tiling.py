"""Cuts images into tiles, and writes tiles as GeoTIFF files in the source's own folders."""

import os
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import UsageError
from rsretrieval._isolation import start_helper
from rsretrieval.datasets._checking import probe_safely, try_each
from rsretrieval.datasets._dataset import Dataset
from rsretrieval.datasets.columns import WINDOW_TYPE, with_column
from rsretrieval.datasets.files import join
from rsretrieval.datasets.pixels import IMAGE_SUFFIXES, ReadOptions, export_tile
from rsretrieval.datasets.scene import Scene, Skipped, Window, tile_windows


def cut_tiles(
    images: pa.Table,
    root: Path,
    tile: int,
    stride: int,
    options: ReadOptions,
    skipped: list[Skipped],
) -> pa.Table:
    """A row for each tile, from the images' headers alone."""
    paths, places = images["path"].to_pylist(), images["geometry"].to_pylist()

    def cut(row: int) -> list[tuple[Window | None, bytes | None]]:
        info = probe_safely(join(root, paths[row]), options)
        windows = tile_windows(info.width, info.height, tile, stride)
        if not windows:
            return [(None, places[row])]
        # A manifest places only the whole image, so a tile's own footprint comes first.
        footprints = map(info.footprint, windows)
        return [(w, f.wkb if f else places[row]) for w, f in zip(windows, footprints, strict=True)]

    start_helper()
    # Flat arrays, since a million images give millions of tiles.
    rows, ends, numbers = array("q"), array("i", [0]), array("i")
    geometries: list[bytes | None] = []
    for row, tiles in try_each(cut, range(len(paths)), "Tiling", len(paths)):
        if isinstance(tiles, Exception):
            skipped.append(Skipped(join(root, paths[row]), str(tiles)))
            continue
        for window, geometry in tiles:
            rows.append(row)
            numbers.extend(window or ())
            ends.append(len(numbers))
            geometries.append(geometry)
    offsets = np.asarray(ends)
    windows = pa.ListArray.from_arrays(
        offsets, np.asarray(numbers), WINDOW_TYPE, mask=pa.array(np.diff(offsets) == 0)
    )
    listing = with_column(images.take(np.asarray(rows)), "window", windows)
    return with_column(listing, "geometry", geometries)


def export_tiles(dataset: Dataset, folder: Path) -> None:
    """Write scenes that have been decoded once already, so that any failure is an error."""
    paths = set(dataset._listing["path"].to_pylist())
    originals = {os.path.realpath(join(dataset.root, path)) for path in paths}
    for _, target in _targets(dataset, folder):
        if os.path.realpath(target) in originals:
            raise UsageError(f"--export-tiles would overwrite {target}. Choose another folder.")

    def write(job: tuple[Scene, Path]) -> None:
        scene, target = job
        with atomic_write(target) as file:
            export_tile(scene.path, scene.window, dataset.read_options, file)

    for _, error in try_each(write, _targets(dataset, folder), "Writing tiles", len(dataset)):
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
