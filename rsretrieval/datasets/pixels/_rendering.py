"""Scenes as files again: thumbnails for people, and GeoTIFF tiles that read back unchanged."""

from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval.datasets._sensors import RGB
from rsretrieval.datasets.pixels._header import Pixels, Rectangle
from rsretrieval.datasets.pixels._read_options import DEFAULT_OPTIONS, ReadOptions
from rsretrieval.datasets.pixels._reading import AnyPath, open_reader, read_pixels
from rsretrieval.datasets.pixels._units import REFLECTANCE_ONE
from rsretrieval.datasets.pixels._windows import Reader, strips

_EMPTY_COLOUR = (40, 40, 40)
_LAND_WHITE = 3000  # reflectance x 10,000; one white for most scenes lets them be compared
_GAMMA = 0.8


def thumbnail(
    image: AnyPath | Pixels,
    window: Rectangle | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    side: int = 256,
    *,
    plain: bool = False,
) -> Image.Image:
    """An RGB picture at most `side` px long: in true colour if the bands allow, else grey."""
    if not isinstance(image, Pixels):
        image = read_pixels(image, window, replace(options, min_valid=0), side, plain=plain)
    # Three or four bands of other names make a false-colour picture.
    if image.bands[:3] == RGB or len(image.bands) in (3, 4):
        shown = image.data[:3]
    else:
        shown = image.data.mean(axis=0, keepdims=True).repeat(3, axis=0)
    if image.units != "picture":
        shown = 255 * _stretch(shown, image)
    colours = np.rint(shown.clip(0, 255)).astype(np.uint8).transpose(1, 2, 0).copy()
    if image.valid is not None:
        colours[~image.valid] = _EMPTY_COLOUR
    picture = Image.fromarray(colours)
    picture.thumbnail((side, side))
    return picture


def _stretch(shown: NDArray[np.float32], pixels: Pixels) -> NDArray[np.float32]:
    values = shown.reshape(3, -1) if pixels.valid is None else shown[:, pixels.valid]
    true_colour = pixels.bands[:3] == RGB
    if true_colour and pixels.units == "reflectance":
        white = max(_LAND_WHITE, float(np.percentile(values, 98)))
        return np.asarray((shown / white).clip(0, 1) ** _GAMMA)
    # True colours share one range, which keeps their balance.
    ranges = np.percentile(values, (2, 98), axis=None if true_colour else 1)
    low, high = ranges.reshape(2, -1, 1, 1)
    flat = high <= low
    stretched = np.where(flat, 0.5, (shown - low) / np.where(flat, 1, high - low))
    return np.asarray(stretched, np.float32)


def export_tile(
    path: AnyPath, window: Rectangle | None, options: ReadOptions, file: IO[bytes]
) -> None:
    """Write every stored band of a window, with its place, mask and what `options` told of it."""
    import rasterio

    from rsretrieval.datasets.pixels._gdal import UNITS_TAG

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
    if (selection.sensor or calibration.radar) and not options.bands:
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
    if calibration.radar:
        return calibration.radar
    if calibration.units != "unknown":
        return calibration.units
    return "raw" if calibration.scales is None else None
