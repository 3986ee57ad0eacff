"""A scene of one file a band, read as one raster on the finest of their grids."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval.datasets._band_files import BandFiles
from rsretrieval.datasets._sensors import SENSORS, Sensor, band_code
from rsretrieval.datasets.pixels._header import Block, Header, Rectangle, Source
from rsretrieval.datasets.pixels._read_options import ReadOptions

_log = logging.getLogger(__name__)
_NOT_SURFACE_COLOUR = ("pan", "thermal1", "thermal2")
_BASELINE = re.compile(r"_N(0[4-9]\d\d)_")


class BandStack:
    """Coarser bands are repeated, not interpolated, so no fill value leaks into its neighbours."""

    def __init__(
        self, path: str, scene: BandFiles, options: ReadOptions, open_file: Callable[[str], Source]
    ) -> None:
        sensor = _sensor(scene)
        names = sensor.codes if sensor else {}
        labelled = {
            names.get(band_code(code) or "", code): file for code, file in scene.files.items()
        }
        files = {name: file for name, file in labelled.items() if name not in _NOT_SURFACE_COLOUR}
        self._bands = [open_file(file) for file in (files or labelled).values()]
        headers = [band.header for band in self._bands]
        finest = max(headers, key=lambda header: header.width)
        for header in headers:
            _check_band(header, finest)
        self.header = replace(
            finest,
            name=path,
            count=len(headers),
            dtype=np.result_type(*(header.dtype for header in headers)),
            colours=(),
            descriptions=tuple(files or labelled),
            nodata=tuple(header.nodata[0] for header in headers),
            scales=tuple(header.scales[0] for header in headers),
            offsets=tuple(header.offsets[0] for header in headers),
            sensor=sensor,
            # Level-1 Landsat is scaled otherwise, and by the height of the sun.
            units="raw" if scene.family == "landsat" and "_L1" in scene.name else None,
            files=tuple(scene.files.values()),
        )
        if options.offset is None and _BASELINE.search(scene.name) and not any(self.header.offsets):
            _warn_of_offset()

    def read(self, window: Rectangle, indexes: tuple[int, ...]) -> Block:
        blocks = [self._read_band(self._bands[index], window) for index in indexes]
        masks = [block.valid for block in blocks if block.valid is not None]
        values = np.concatenate([block.values for block in blocks], dtype=self.header.dtype)
        return Block(values, np.logical_and.reduce(masks) if masks else None)

    def close(self) -> None:
        for band in self._bands:
            band.close()

    def _read_band(self, band: Source, window: Rectangle) -> Block:
        if (band.header.width, band.header.height) == (self.header.width, self.header.height):
            return band.read(window, (0,))
        column, row, width, height = window
        columns = _under(column, width, band.header.width / self.header.width)
        rows = _under(row, height, band.header.height / self.header.height)
        left, top = int(columns[0]), int(rows[0])
        part = (left, top, int(columns[-1]) - left + 1, int(rows[-1]) - top + 1)
        values, valid = band.read(part, (0,))

        def enlarge(array: NDArray[Any]) -> NDArray[Any]:
            return array.take(columns - left, axis=-1).take(rows - top, axis=-2)

        return Block(enlarge(values), None if valid is None else enlarge(valid))


def _under(start: int, length: int, ratio: float) -> NDArray[np.intp]:
    """The coarse pixel under the centre of each fine one."""
    return ((np.arange(start, start + length) + 0.5) * ratio).astype(np.intp)


def _sensor(scene: BandFiles) -> Sensor | None:
    if scene.family == "landsat":
        return SENSORS["landsat-c2-tm" if scene.name[3] in "457" else "landsat-c2"]
    return SENSORS.get(scene.family or "")


def _check_band(band: Header, finest: Header) -> None:
    if band.count != 1:
        raise InputError(
            f"{band.name} is named like one band of a scene, but has {band.count} bands. "
            "Rename it so that its name does not end in a band code."
        )
    if not _same_ground(band, finest):
        raise InputError(
            f"{band.name} does not cover the same ground as {finest.name}. "
            "Cut the bands of a scene to one extent, with gdalwarp for one."
        )


def _same_ground(band: Header, finest: Header) -> bool:
    ours, theirs = band.georeference, finest.georeference
    if not ours or not theirs or ours.transform is None or theirs.transform is None:
        return abs(band.height - finest.height * band.width / finest.width) <= 1

    def corners(header: Header, transform: Any) -> NDArray[np.float64]:
        return np.reshape(transform[:6], (2, 3)) @ [[0, header.width], [0, header.height], [1, 1]]

    apart = np.abs(corners(band, ours.transform) - corners(finest, theirs.transform)).max()
    return bool(ours.crs == theirs.crs and apart < abs(ours.transform.determinant) ** 0.5)


@cache
def _warn_of_offset() -> None:
    _log.warning(
        "Sentinel-2 products of baseline 04.00 and later add 1000 to reflectance. "
        "Give --offset -1000, or --offset 0 if your provider has removed it."
    )
