"""Picks the decoder by what a file holds, never by what it is called."""

import io
import os
import re
import stat
from dataclasses import replace
from pathlib import Path
from typing import IO

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets._band_files import band_files
from rsretrieval.datasets.pixels._band_stack import BandStack
from rsretrieval.datasets.pixels._header import Source
from rsretrieval.datasets.pixels._orientation import tiff_orientation
from rsretrieval.datasets.pixels._pillow import PICTURE_FORMATS, PictureSource, has_appended_mask
from rsretrieval.datasets.pixels._read_options import ReadOptions

# Keys are GDAL's driver names.
_SIGNATURES = {
    "JPEG": rb"\xff\xd8\xff",
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "GTiff": rb"II[*+]\0|MM\0[*+]",
    "JP2OpenJPEG": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "WEBP": rb"RIFF....WEBP",
    "BMP": rb"BM....\0\0\0\0",
    "VRT": rb".*<VRTDataset",
}
_KIND = re.compile(
    b"|".join(b"(?P<%s>%s)" % (kind.encode(), start) for kind, start in _SIGNATURES.items()),
    re.DOTALL,
)
_START_BYTES = 1024
_PNG_DEPTH_AT = 24
_HELD_PIXELS = 2**25  # a larger JPEG or PNG is streamed by GDAL, not kept decoded
_UPLOAD = "The upload"


def open_source(path: str, options: ReadOptions, *, whole: bool) -> Source:
    """Open a scene's absolute path, to read it `whole` once or else by many windows."""
    try:
        if _is_file(path):
            return _open_file(path, whole)
        if scene := band_files(path):
            return BandStack(path, scene, options, _open_file)
        if Path(path).exists():
            raise InputError(f"{path} is not an image file, nor a folder of one scene's bands.")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    raise NotFoundError(f"There is no image at {path}.")


def open_upload(data: bytes, max_pixels: int) -> Source:
    """Open bytes from a stranger: only formats that cannot lead to another file or a URL."""
    kind = _kind(data[:_START_BYTES])
    if kind in PICTURE_FORMATS and not _is_deep_png(kind, data):
        return PictureSource(io.BytesIO(data), kind, _UPLOAD)
    if kind not in ("PNG", "GTiff"):
        raise InputError(f"{_UPLOAD} is not a JPEG, PNG, TIFF, WebP or BMP image.")
    from rsretrieval.datasets.pixels._gdal import RasterSource

    orientation = tiff_orientation(io.BytesIO(data)) if kind == "GTiff" else 1
    return RasterSource.from_upload(data, kind, _UPLOAD, orientation, max_pixels)


def sidecars(path: str) -> list[str]:
    """The files beside an image that can hold its place, nodata or mask."""
    stem, _, suffix = path.rpartition(".")
    endings = (f"{suffix[:1]}{suffix[-1:]}w", f"{suffix}w", "wld", "prj")
    cased = [f"{stem}.{case(ending)}" for ending in endings for case in (str.lower, str.upper)]
    return [file for file in (*cased, f"{path}.aux.xml", f"{path}.msk") if os.access(file, os.F_OK)]


def _is_file(path: str) -> bool:
    try:
        return stat.S_ISREG(os.stat(path).st_mode)  # noqa: PTH116 (Path is slow for tiny files)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return False


def _kind(start: bytes) -> str | None:
    match = _KIND.match(start)
    return match.lastgroup if match else None


def _is_deep_png(kind: str, start: bytes) -> bool:
    """Pillow drops the low byte of 16-bit colours."""
    return kind == "PNG" and start[_PNG_DEPTH_AT : _PNG_DEPTH_AT + 1] == b"\x10"


def _open_file(path: str, whole: bool = False) -> Source:
    file = open(path, "rb")  # noqa: PTH123, SIM115 (a PictureSource takes it over)
    try:
        start = file.read(_START_BYTES)
        kind = _kind(start)
        if kind is None:
            cause = "is not a JPEG, PNG, TIFF, JPEG 2000, VRT, WebP or BMP image"
            remedy = "Convert it, with gdal_translate for one." if start else "Copy it again."
            raise InputError(f"{path} {cause if start else 'is empty'}. {remedy}")
        if kind in PICTURE_FORMATS and not _is_deep_png(kind, start):
            return _open_picture(path, file, kind, whole)
        orientation = tiff_orientation(file) if kind == "GTiff" else 1
    except BaseException:
        file.close()
        raise
    file.close()
    return _open_raster(path, kind, orientation)


def _open_picture(path: str, file: IO[bytes], kind: str, whole: bool) -> Source:
    picture = PictureSource(file, kind, path)
    header, beside = picture.header, sidecars(path)
    masked = f"{path}.msk" in beside or (kind == "JPEG" and has_appended_mask(file))
    streamed = kind == "PNG" or (kind == "JPEG" and not whole)
    if masked or (streamed and header.width * header.height > _HELD_PIXELS):
        picture.close()
        return _open_raster(path, kind, header.orientation)
    if beside:
        # GDAL reads the sidecars, but Pillow the pixels, so that a world file changes none.
        raster = _open_raster(path, kind, header.orientation)
        raster.close()
        if raster.header.count == header.count:
            header = replace(raster.header, sequential=True, held_bytes=header.held_bytes)
        picture.header = replace(header, georeference=raster.header.georeference)
    return picture


def _open_raster(path: str, driver: str, orientation: int) -> Source:
    from rsretrieval.datasets.pixels._gdal import RasterSource

    return RasterSource.from_file(path, driver, orientation)
