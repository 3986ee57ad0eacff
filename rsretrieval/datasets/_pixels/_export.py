"""Writes a tile as a GeoTIFF that reads back as the same Pixels."""

from typing import IO, Any

import numpy as np

from rsretrieval.datasets._pixels._options import ReadOptions
from rsretrieval.datasets._pixels._read import AnyPath, open_reader
from rsretrieval.datasets._pixels._reader import Reader
from rsretrieval.datasets._pixels._reduce import strips
from rsretrieval.datasets._pixels._types import Rectangle
from rsretrieval.datasets._pixels._units import REFLECTANCE_ONE


def export_tile(
    path: AnyPath, window: Rectangle | None, options: ReadOptions, file: IO[bytes]
) -> None:
    """Write every stored band of a window, with its place, mask and what `options` told of it."""
    import rasterio

    from rsretrieval.datasets._pixels._raster import UNITS_TAG

    with (
        open_reader(path, options, whole=False) as reader,
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES", GDAL_PAM_ENABLED="NO"),
        rasterio.MemoryFile() as memory,
    ):
        area = reader.checked(window)
        with memory.open(**_profile(reader, area)) as tile:
            _describe(tile, reader, options)
            if units := _units(reader):
                tile.update_tags(**{UNITS_TAG: units})
            for strip in strips(area):
                values, valid = reader.block(strip, tuple(range(reader.header.count)))
                part = rasterio.windows.Window(0, strip[1] - area[1], *strip[2:])
                tile.write(values, window=part)
                if valid is not None:
                    tile.write_mask(valid, window=part)
        file.write(memory.getbuffer())


def _profile(reader: Reader, area: Rectangle) -> dict[str, Any]:
    header = reader.header
    fill = reader.nodata[reader.selection.indexes[0]]
    if fill is not None and header.dtype.kind != "f":
        limits = np.iinfo(header.dtype)
        fill = fill if limits.min <= fill <= limits.max else None
    place = reader.georeference
    return {
        "driver": "GTiff",
        "width": area[2],
        "height": area[3],
        "count": header.count,
        "dtype": header.dtype.name,
        "nodata": fill,
        "compress": "deflate",
        "photometric": "rgb" if header.colours[:3] == ("red", "green", "blue") else "minisblack",
        "bigtiff": "if_safer",
    } | (place.profile(reader.stored(area), header.orientation) if place else {})


def _describe(tile: Any, reader: Reader, options: ReadOptions) -> None:
    from rasterio.enums import ColorInterp

    header, selection, calibration = reader.header, reader.selection, reader.calibration
    colours = list(header.colours or ["undefined"] * header.count)
    descriptions = list(header.descriptions or [""] * header.count)
    scales = np.array(header.scales or [1.0] * header.count)
    offsets = np.array(header.offsets or [0.0] * header.count)
    if selection.sensor and not options.bands:
        for index, name in zip(selection.indexes, selection.names, strict=True):
            descriptions[index] = name
            colours[index] = colours[index].replace("alpha", "undefined")
    if calibration.units == "reflectance" and calibration.scales is not None:
        assert calibration.offsets is not None
        scales[list(selection.indexes)] = calibration.scales / REFLECTANCE_ONE
        offsets[list(selection.indexes)] = calibration.offsets / REFLECTANCE_ONE
    tile.colorinterp = [ColorInterp[colour] for colour in colours]
    tile.descriptions, tile.scales, tile.offsets = descriptions, scales.tolist(), offsets.tolist()


def _units(reader: Reader) -> str | None:
    """One tile may be too dark or too plain to show the units that the whole image showed."""
    calibration = reader.calibration
    if calibration.units != "unknown":
        return calibration.units
    return "raw" if calibration.scales is None else None
