"""Picks the decoder by what a file holds, never by what it is called."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO

from rsretrieval._errors import InputError, NotFoundError, RSRetrievalError
from rsretrieval.datasets import files
from rsretrieval.datasets._exif import exif_of_file
from rsretrieval.datasets._map_tiles import map_tile
from rsretrieval.datasets.pixels._header import CameraPosition, Source
from rsretrieval.datasets.pixels._orientation import ORIENTATION_TAG, tiff_tags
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
_PICTURE_NAMES = (".jpg", ".jpeg", ".png", ".webp", ".bmp")
_GPS_TAG = 34853
_UPLOAD = "The upload"


def open_source(path: str, options: ReadOptions, *, whole: bool) -> Source:
    """Open a scene's absolute path, to read it `whole` once or else by many windows."""
    with _naming_faults(path):
        if path.lower().endswith(_PICTURE_NAMES) and files.is_plain(path):
            return open_file(path, whole, locate=options.rules > 1)
        return _open_any(path, options, whole)


def _open_any(path: str, options: ReadOptions, whole: bool) -> Source:
    # Deferred, so that a search by a picture does not load what it takes to know products.
    from rsretrieval.datasets import _products, _stac
    from rsretrieval.datasets.pixels import _band_stack

    if _stac.is_item_path(path):
        return _band_stack.stack_item(_stac.read_item(path), options, open_file)
    if _is_one_file(path):
        source = open_file(path, whole, locate=options.rules > 1)
        if options.rules > 1 and not source.header.is_picture:
            product = _products.Product.of_file(path)
            source.header = _band_stack.describe_product(source.header, product)
        return source
    if bands := _products.product_at(path):
        return _band_stack.stack_product(path, bands, options, open_file)
    if files.is_folder(path) or os.path.exists(path):  # noqa: PTH110
        raise InputError(f"{path} is not an image file, nor a folder of one scene's bands.")
    raise NotFoundError(f"There is no image at {path}.")


def open_plain(path: str) -> Source:
    """Open a file that someone else has named: a plain image on disk, and nothing beside it."""
    if path.startswith("/vsi") or not files.is_plain(path):
        raise NotFoundError(f"There is no image file at {files.redact(path)}.")
    with _naming_faults(path), ExitStack() as opened:
        file = opened.enter_context(files.open_file(path))
        start = file.read(_START_BYTES)
        kind = _kind(start)
        if kind in (None, "VRT"):
            raise InputError(f"{path} is not a JPEG, PNG, TIFF, JPEG 2000, WebP or BMP image.")
        if kind in PICTURE_FORMATS and not _is_deep_png(kind, start):
            picture = PictureSource(file, kind, path)
            opened.pop_all()
            return picture
        orientation = _tags(file, kind).get(ORIENTATION_TAG, 1)
    from rsretrieval.datasets.pixels._gdal import RasterSource

    return RasterSource.from_plain_file(path, str(kind), orientation)


def open_upload(data: bytes, max_pixels: int) -> Source:
    """Open bytes from a stranger: only formats that cannot lead to another file or a URL."""
    kind = _kind(data[:_START_BYTES])
    if kind in PICTURE_FORMATS and not _is_deep_png(kind, data):
        return PictureSource(io.BytesIO(data), kind, _UPLOAD)
    if kind not in ("PNG", "GTiff"):
        raise InputError(f"{_UPLOAD} is not a JPEG, PNG, TIFF, WebP or BMP image.")
    from rsretrieval.datasets.pixels._gdal import RasterSource

    orientation = _tags(io.BytesIO(data), kind).get(ORIENTATION_TAG, 1)
    return RasterSource.from_upload(data, kind, _UPLOAD, orientation, max_pixels)


def open_file(path: str, whole: bool = False, *, locate: bool = True) -> Source:
    """Open one file as it is. With `locate`, its EXIF or its path may give its place."""
    with _naming_faults(path):
        source, position = _decode(path, whole)
    header = source.header
    if locate and header.georeference is None:
        if position:
            source.header = replace(header, georeference=CameraPosition(*position))
        elif tile := map_tile(path):
            from rsretrieval.datasets.pixels._georeference import Georeference

            place = Georeference.of_web_map(tile.grid(header.width, header.height))
            source.header = replace(header, georeference=place)
    return source


def sidecars(path: str) -> list[str]:
    """The files beside an image that can hold its place, nodata or mask."""
    if files.is_url(path):
        return []
    stem, _, suffix = path.rpartition(".")
    endings = (f"{suffix[:1]}{suffix[-1:]}w", f"{suffix}w", "wld", "prj")
    cased = [f"{stem}.{case(ending)}" for ending in endings for case in (str.lower, str.upper)]
    names = (*cased, f"{path}.aux.xml", f"{path}.msk")
    if os.access(path, os.F_OK):
        return [name for name in names if os.access(name, os.F_OK)]
    return list(filter(files.is_file, names))


@contextmanager
def _naming_faults(path: str) -> Iterator[None]:
    try:
        yield
    except RSRetrievalError:
        raise
    except FileNotFoundError as error:
        raise NotFoundError(f"There is no image at {path}.") from error
    except OSError as error:
        cause = files.redact(str(error.strerror or error))
        raise InputError(f"{path} cannot be read: {cause}.") from error


def _is_one_file(path: str) -> bool:
    """An archive is a file too, but what is read is the product in it."""
    if files.is_url(path) or _container(path, b""):
        return True
    if not (files.is_plain(path) or files.is_file(path)):
        return False
    return not (files.ARCHIVE_SUFFIX.search(path.rpartition("/")[2]) and files.is_folder(path))


def _container(path: str, start: bytes) -> str | None:
    from rsretrieval.datasets._containers import container_kind

    return container_kind(path, start)


def _tags(file: IO[bytes], kind: str | None) -> dict[int, int]:
    return tiff_tags(file) if kind == "GTiff" else {}


def _kind(start: bytes) -> str | None:
    match = _KIND.match(start)
    return match.lastgroup if match else None


def _is_deep_png(kind: str, start: bytes) -> bool:
    """Pillow drops the low byte of 16-bit colours."""
    return kind == "PNG" and start[_PNG_DEPTH_AT : _PNG_DEPTH_AT + 1] == b"\x10"


def _decode(path: str, whole: bool) -> tuple[Source, tuple[float, float] | None]:
    """A file's source, and the position of the camera if its EXIF gives one."""
    if ".zarr" in path.lower() and (driver := _container(path, b"")):
        return _open_raster(path, driver, 1), None
    with ExitStack() as opened:
        file = opened.enter_context(files.open_file(path))
        start = file.read(_START_BYTES)
        kind = _kind(start) or _container(path, start)
        if kind is None:
            cause = "is not a JPEG, PNG, TIFF, JPEG 2000, VRT, WebP or BMP image"
            remedy = "Convert it, with gdal_translate for one." if start else "Copy it again."
            raise InputError(f"{path} {cause if start else 'is empty'}. {remedy}")
        if kind in PICTURE_FORMATS and not _is_deep_png(kind, start):
            picture = PictureSource(file, kind, path)
            source = _with_sidecars(picture, path, file, kind, whole)
            opened.pop_all()  # The picture has taken the file over.
            return source, picture.position
        tags = _tags(file, kind)
        position = exif_of_file(file).position if _GPS_TAG in tags else None
    return _open_raster(path, kind, tags.get(ORIENTATION_TAG, 1)), position


def _with_sidecars(
    picture: PictureSource, path: str, file: IO[bytes], kind: str, whole: bool
) -> Source:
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
            header = replace(
                raster.header, sequential=True, held_bytes=header.held_bytes, is_picture=True
            )
        picture.header = replace(header, georeference=raster.header.georeference)
    return picture


def _open_raster(path: str, driver: str, orientation: int) -> Source:
    from rsretrieval.datasets.pixels._gdal import RasterSource

    return RasterSource.from_file(path, driver, orientation)
