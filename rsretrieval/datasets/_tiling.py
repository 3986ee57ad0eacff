"""Cuts images into tiles."""

from array import array
from pathlib import Path

import numpy as np
import pyarrow as pa

from rsretrieval.datasets._columns import WINDOW_TYPE, with_column
from rsretrieval.datasets._dataset import absolute_path
from rsretrieval.datasets._pixels import ReadOptions, probe
from rsretrieval.datasets._scene import Skipped, Window
from rsretrieval.datasets._survey import survey


def tile_windows(width: int, height: int, tile: int, stride: int) -> list[Window]:
    """Windows in row-major order. An image that fits in one tile has none.

    The last column and row are moved back to end on the edge, so that no tile is a sliver.
    """
    if width <= tile and height <= tile:
        return []
    return [
        Window(column, row, min(tile, width), min(tile, height))
        for row in _starts(height, tile, stride)
        for column in _starts(width, tile, stride)
    ]


def _starts(length: int, tile: int, stride: int) -> list[int]:
    last = max(length - tile, 0)
    return [*range(0, last, stride), last]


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
        info = probe(absolute_path(root, paths[row]), options)
        windows = tile_windows(info.width, info.height, tile, stride)
        if not windows:
            return [(None, places[row])]
        # A manifest places only the whole image, so a tile's own footprint comes first.
        footprints = map(info.footprint, windows)
        return [(w, f.wkb if f else places[row]) for w, f in zip(windows, footprints, strict=True)]

    # Flat arrays, since a million images give millions of tiles.
    rows, ends, numbers = array("q"), array("i", [0]), array("i")
    geometries: list[bytes | None] = []
    for row, tiles in survey(cut, range(len(paths)), "Tiling", len(paths)):
        if isinstance(tiles, Exception):
            skipped.append(Skipped(absolute_path(root, paths[row]), str(tiles)))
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
