"""TIFF, JPEG 2000, VRT and the pictures that Pillow cannot read well, through GDAL."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import finalize

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning

from rsretrieval._errors import InputError
from rsretrieval.datasets import files
from rsretrieval.datasets._containers import open_container
from rsretrieval.datasets._sensors import RGB
from rsretrieval.datasets.pixels._block_cache import CacheShare
from rsretrieval.datasets.pixels._georeference import Georeference
from rsretrieval.datasets.pixels._header import Block, Header, Mask, Rectangle, unreadable
from rsretrieval.datasets.pixels._read_options import UNIT_CHOICES
from rsretrieval.datasets.pixels._references import check_overview, check_references

UNITS_TAG = "RSRETRIEVAL_UNITS"
_FILE_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # ask for sidecars by name: folders can be huge
    "GDAL_PAM_ENABLED": "YES",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # else a truncated JPEG is padded with grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that path does not notice truncation
}
_ALONE_SETTINGS = _FILE_SETTINGS | {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
}
_UPLOAD_BYTES_A_PIXEL = 32
_CONTAINERS = ("GPKG", "MBTiles", "netCDF", "Zarr")
_TAGGED_UNITS = (*UNIT_CHOICES, "power", "amplitude")

_NO_PLACE_NEEDED = ("ignore", None, NotGeoreferencedWarning, None, 0)


class RasterSource:
    """Reads by window. Palettes and depths under 8 bits come out as 8-bit colours."""

    def __init__(
        self, dataset: Any, name: str, orientation: int, settings: dict[str, Any], holder: Any
    ) -> None:
        """Takes over `dataset`, and `holder`, which keeps its bytes."""
        self._dataset, self._settings, self._reading = dataset, settings, threading.Lock()
        # Also at exit: a dataset that outlives rasterio's own state fails as it closes.
        self._close = finalize(self, _close, self._reading, dataset, holder)
        if not dataset.count or any(dtype.startswith("complex") for dtype in dataset.dtypes):
            raise InputError(
                f"{name} holds no bands of real numbers. "
                "Convert the part you need with gdal_translate, complex values to amplitude."
            )
        self.header = _header(dataset, name, orientation)
        row_bytes = dataset.width * dataset.count * self.header.dtype.itemsize
        self._cache = CacheShare(row_bytes, self.header.block_rows)
        self._masks = _mask_bands(dataset)
        self._palette = _palette(dataset)
        if self._palette is not None:
            colours = (*RGB, "alpha")[: len(self._palette)]
            self.header = replace(
                self.header,
                count=len(colours),
                dtype=np.dtype(np.uint8),
                colours=colours,
                descriptions=(),
                nodata=(),
                scales=(),
                offsets=(),
                indexed=True,
            )

    @classmethod
    def from_file(cls, path: str, driver: str, orientation: int = 1) -> "RasterSource":
        check_references(path, driver)
        file = files.for_gdal(path)
        settings = _FILE_SETTINGS | file.settings
        if driver == "VRT":  # Its sources may be remote.
            settings |= files.request_settings()
        with _gdal(path, settings):
            if driver in _CONTAINERS:
                dataset = open_container(file.name, driver, path)
            else:
                dataset = rasterio.open(
                    Path(path) if file.name == path else file.name, driver=driver
                )
            check_overview(dataset, path)
            source = cls(dataset, path, orientation, settings, file)
            others = tuple(dataset.files) if file.name == path else ()
            place = Georeference.of(dataset, path)
        source.header = replace(source.header, georeference=place, files=others)
        return source

    @classmethod
    def from_plain_file(cls, path: str, driver: str, orientation: int) -> "RasterSource":
        """With one driver and no sidecars, GDAL has only this file to go by."""
        with _gdal(path, _ALONE_SETTINGS):
            dataset = rasterio.open(Path(path), driver=driver)
            _check_alone(dataset, path)
            return cls(dataset, path, orientation, _ALONE_SETTINGS, None)

    @classmethod
    def from_upload(
        cls, data: bytes, driver: str, name: str, orientation: int, max_pixels: int
    ) -> "RasterSource":
        with _gdal(name, _ALONE_SETTINGS):
            memory = rasterio.MemoryFile(data)
            dataset = memory.open(driver=driver)
            _check_alone(dataset, name)
            _check_upload(dataset, name, max_pixels)
            return cls(dataset, name, orientation, _ALONE_SETTINGS, memory)

    def read(self, window: Rectangle, indexes: tuple[int, ...]) -> Block:
        self._cache.before_read(window)
        area = rasterio.windows.Window(*window)
        with self._reading, _gdal(self.header.name, self._settings):
            return Block(self._values(area, indexes), self._valid(area, indexes))

    def close(self) -> None:
        self._close()

    def _values(self, area: Any, indexes: tuple[int, ...]) -> NDArray[Any]:
        read = self._dataset.read
        if self._palette is not None:
            values = self._palette[list(indexes)].take(read(1, window=area), axis=1)
            if self._dataset.count > 1 and 3 in indexes:  # a palette with an alpha band beside it
                values[indexes.index(3)][read(2, window=area) == 0] = 0
            return np.asarray(values)
        if len(set(self._dataset.dtypes)) > 1:
            return np.stack([read(i + 1, window=area) for i in indexes], dtype=self.header.dtype)
        return np.asarray(read([index + 1 for index in indexes], window=area))

    def _valid(self, area: Any, indexes: tuple[int, ...]) -> Mask | None:
        bands = sorted({self._masks[index] for index in indexes if index in self._masks})
        return np.asarray(self._dataset.read_masks(bands, window=area).all(0)) if bands else None


def _close(reading: threading.Lock, dataset: Any, holder: Any) -> None:
    # At exit, a server's thread may still be reading.
    if reading.acquire(timeout=1):
        dataset.close()
        if holder is not None:
            holder.close()
        reading.release()


def jpeg_stops_early(data: bytes) -> bool:
    """Ask libjpeg, whose warnings GDAL passes on, whether a JPEG's data reach its last row."""
    try:
        with (
            _gdal("", _ALONE_SETTINGS),
            rasterio.MemoryFile(data) as memory,
            memory.open(driver="JPEG") as dataset,
        ):
            dataset.read(1, window=rasterio.windows.Window(0, dataset.height - 1, 1, 1))
    except InputError as error:
        return "premature" in str(error).lower()
    return False


def _header(dataset: Any, name: str, orientation: int) -> Header:
    tags = dataset.tags()
    units = tags.get(UNITS_TAG)
    block_height, block_width = dataset.block_shapes[0]
    return Header(
        name,
        dataset.width,
        dataset.height,
        dataset.count,
        np.result_type(*set(dataset.dtypes)),
        colours=tuple(colour.name for colour in dataset.colorinterp),
        descriptions=tuple(text or "" for text in dataset.descriptions),
        nodata=tuple(dataset.nodatavals),
        scales=tuple(dataset.scales),
        offsets=tuple(dataset.offsets),
        units=units if units in _TAGGED_UNITS else None,
        is_picture=dataset.driver in ("JPEG", "PNG"),
        cloud_cover=tags.get("cloud_coverage"),
        orientation=orientation,
        sequential=dataset.driver in ("JPEG", "PNG"),
        block_rows=block_height if block_width < dataset.width and dataset.driver != "VRT" else 1,
    )


def _mask_bands(dataset: Any) -> dict[int, int]:
    """For each band with a stored mask (not one made from nodata or alpha), whose to read."""
    derived = {MaskFlags.all_valid, MaskFlags.alpha, MaskFlags.nodata}
    return {
        index: 1 if MaskFlags.per_dataset in flags else index + 1
        for index, flags in enumerate(dataset.mask_flag_enums)
        if derived.isdisjoint(flags)
    }


def _palette(dataset: Any) -> NDArray[np.uint8] | None:
    """The colour of each stored value, as (3 or 4, values), if the values are not colours."""
    if dataset.count > 2 or dataset.dtypes[0] not in ("uint8", "uint16"):
        return None
    size = np.iinfo(dataset.dtypes[0]).max + 1
    bits = int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8))
    inverted = dataset.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES"
    if inverted or dataset.colorinterp[0].name == "palette":
        colours = np.array(list(dataset.colormap(1).values()))[:size]
    elif bits < 8:
        colours = np.full((2**bits, 4), 255)
        colours[:, :3] = np.linspace(0, 255, 2**bits).round()[:, None]
    else:
        return None
    table = np.zeros((size, 4), np.uint8)
    table[: len(colours)] = colours
    if dataset.nodata is not None and 0 <= dataset.nodata < size:
        table[int(dataset.nodata), 3] = 0
    opaque = dataset.count == 1 and table[: len(colours), 3].all()
    return np.ascontiguousarray(table.T[: 3 if opaque else 4])


def _check_alone(dataset: Any, name: str) -> None:
    # A TIFF's metadata can name an overview file, which GDAL opens once masks are asked for.
    if dataset.tags(ns="OVERVIEWS"):
        raise InputError(f"{name} refers to another file. Give a self-contained image.")


def _check_upload(dataset: Any, name: str, max_pixels: int) -> None:
    block_height, block_width = dataset.block_shapes[0]
    pixels = max(dataset.width * dataset.height, block_width * block_height)
    depth = 16 if "complex" in dataset.dtypes[0] else np.dtype(dataset.dtypes[0]).itemsize
    # A header of a few bytes can claim any number of bands, and any size of block.
    if pixels * max(depth * dataset.count, _UPLOAD_BYTES_A_PIXEL) > (
        max_pixels * _UPLOAD_BYTES_A_PIXEL
    ):
        raise InputError(
            f"{name} is {dataset.width:,} x {dataset.height:,} px in {dataset.count} bands, "
            f"over the limit of {max_pixels:,} pixels. Upload a smaller part of it."
        )


@contextmanager
def _gdal(name: str, settings: dict[str, Any]) -> Iterator[None]:
    # A picture needs no place. The filter stays, since catch_warnings is not thread-safe.
    if _NO_PLACE_NEEDED not in warnings.filters:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
    try:
        with rasterio.Env(**settings):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # rasterio's GDAL errors share no public base
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        if "require libjpeg to allocate" in str(cause):
            raise InputError(
                f"{name} is a progressive JPEG too large to read by window. "
                "Convert it to a tiled GeoTIFF, or embed it whole."
            ) from error
        # GDAL's own error can quote a signed address, which a traceback would show.
        shown = None if files.is_url(name) or "://" in str(cause) else error
        raise unreadable(name, str(cause).replace(f"{name}: ", "")) from shown
