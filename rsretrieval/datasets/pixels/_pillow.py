"""8-bit pictures through Pillow, which starts far quicker than GDAL, and arrays in memory."""

import importlib
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets._exif import exif_of_image
from rsretrieval.datasets._sensors import RGB
from rsretrieval.datasets.pixels._header import Block, Header, Rectangle, unreadable
from rsretrieval.datasets.pixels._orientation import ORIENTATION_TAG

# Opening with the format's own class skips Pillow's global pixel limit: ours is an option.
PICTURE_FORMATS = {"JPEG": "Jpeg", "PNG": "Png", "WEBP": "WebP", "BMP": "Bmp"}
_COLOURS = {"L": ("gray",), "LA": ("gray", "alpha"), "RGB": RGB, "RGBA": (*RGB, "alpha")}
_EXACT_PIXELS = 2**22  # a larger JPEG is decoded at 1/2, 1/4 or 1/8 size when that is enough
_END_OF_JPEG = b"\xff\xd9"
_ZERO_RUN = 256
ARRAY = "The array"


class PictureSource:
    """Decodes the whole picture on the first read, and keeps it. Owns `file`."""

    def __init__(self, file: IO[bytes], kind: str, name: str) -> None:
        self._file, self._kind, self._decoded = file, kind, False
        prefix = PICTURE_FORMATS[kind]
        plugin = importlib.import_module(f"PIL.{prefix}ImagePlugin")
        with _decoding(name):
            file.seek(0)
            self._image: Any = getattr(plugin, f"{prefix}ImageFile")(file)
            if kind == "JPEG" and _ends_in_zeros(file):
                raise OSError("zeros stand where its end should be")
        self._mode = plain_mode(self._image)
        width, height = self._image.size
        self.header = Header(
            name,
            width,
            height,
            len(self._mode),
            np.dtype(np.uint8),
            colours=_COLOURS[self._mode],
            orientation=_orientation(self._image),
            sequential=True,
            held_bytes=4 * width * height,
            is_picture=True,
            indexed=self._image.mode == "P",
        )
        self.position = exif_of_image(self._image).position

    def shrink(self, side: int) -> None:
        """Before the first read: let a large JPEG decode small, but to no less than `side`."""
        width, height = self._image.size
        if self._kind == "JPEG" and width * height > _EXACT_PIXELS:
            ratio = max(1, max(width, height) // side)
            self._image.draft(None, (max(1, width // ratio), max(1, height // ratio)))
            self.header = replace(self.header, width=self._image.width, height=self._image.height)

    def read(self, window: Rectangle, indexes: tuple[int, ...]) -> Block:
        with _decoding(self.header.name):
            if not self._decoded:
                self._decode()
            column, row, width, height = window
            part = self._image
            if (width, height) != part.size:
                part = part.crop((column, row, column + width, row + height))
            if part.mode != self._mode:
                part = part.convert(self._mode)
            values = np.frombuffer(part.tobytes(), np.uint8).reshape(height, width, -1)
        return Block(values.transpose(2, 0, 1)[list(indexes)], None)

    def close(self) -> None:
        self._file.close()

    def __del__(self) -> None:
        self.close()

    def _decode(self) -> None:
        if self._file.closed:
            raise OSError("its data are incomplete")
        try:
            if self._kind == "JPEG":
                self._decode_jpeg()
            else:
                self._load(getattr(self._image, "load_read", self._file.read))
            self._decoded = True
        finally:
            self.close()

    def _load(self, read: Any) -> None:
        """Fail at the end of the data even if another library told Pillow to pad instead."""

        def read_or_fail(size: int) -> bytes:
            try:
                if data := read(size):
                    return bytes(data)
            except (IndexError, struct.error):
                pass
            raise OSError("the file ends before the picture does")

        if self._kind == "WEBP":  # decoded in one piece, which cannot be padded
            self._image.load()
            return
        self._image.load_read = read_or_fail
        try:
            self._image.load()
        finally:
            del self._image.load_read  # it refers back to the image, which would then linger

    def _decode_jpeg(self) -> None:
        self._load(self._file.read)
        # Where the data stop at an end marker, libjpeg fills in mid-grey and Pillow says nothing.
        corner = self._image.getpixel((self._image.width - 1, self._image.height - 1))
        if corner in (128, (128, 128, 128)) and _stops_early(self._file):
            raise OSError("its data end before the picture does")


def plain_mode(image: Image.Image) -> str:
    """The one of L, LA, RGB and RGBA that holds a picture's colours and transparency."""
    base = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return base + "A" if image.has_transparency_data else base


def has_appended_mask(file: IO[bytes]) -> bool:
    """Whether GDAL put a mask after a JPEG; its last four bytes then say where the JPEG ends."""
    size = file.seek(-4, os.SEEK_END)
    end = int.from_bytes(file.read(4), "little")
    if not 2 < end < size:
        return False
    file.seek(end - 2)
    return file.read(2) == _END_OF_JPEG


def _ends_in_zeros(file: IO[bytes]) -> bool:
    """An interrupted download leaves zeros; a camera may too, but after the end marker."""
    end = file.seek(0, os.SEEK_END)
    file.seek(max(0, end - _ZERO_RUN))
    if file.read().strip(b"\0"):
        return False
    file.seek(0)
    data = file.read()
    return data.rfind(_END_OF_JPEG) < data.rfind(b"\xff\xda")  # no end after the last scan


def _stops_early(file: IO[bytes]) -> bool:
    from rsretrieval.datasets.pixels._gdal import jpeg_stops_early

    file.seek(0)
    return jpeg_stops_early(file.read())


def _orientation(image: Image.Image) -> int:
    if "exif" not in image.info:
        return 1
    try:
        return int(image.getexif().get(ORIENTATION_TAG, 1))
    except Exception:  # viewers show a picture with broken EXIF as it is stored
        return 1


@contextmanager
def _decoding(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Pillow's parsers raise many kinds on damaged files
        raise unreadable(name, error) from error


class ArraySource:
    """Takes (height, width), (height, width, bands) or (bands, height, width), masked or not."""

    def __init__(self, array: ArrayLike | Image.Image) -> None:
        if isinstance(array, Image.Image) and array.mode[0] not in "IF":
            array = np.asarray(array.convert(plain_mode(array)))
        try:
            given: Any = np.ma.asarray(array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"The query is not an image array ({error}).") from error
        self._array = _bands_first(given)
        count, height, width = self._array.shape
        dtype = self._array.dtype.newbyteorder("=")
        self.header = Header(ARRAY, width, height, count, dtype, _colours(self._array.data))

    def read(self, window: Rectangle, indexes: tuple[int, ...]) -> Block:
        column, row, width, height = window
        part = self._array[list(indexes), row : row + height, column : column + width]
        valid = ~part.mask.any(axis=0) if np.ma.is_masked(part) else None
        return Block(part.data, valid)

    def close(self) -> None:
        pass


def _bands_first(array: Any) -> Any:
    if array.dtype.kind not in "uif" or array.ndim not in (2, 3) or not array.size:
        raise InputError(
            f"An image array holds numbers in the shape (height, width), (height, width, bands) or "
            f"(bands, height, width), not {array.dtype} in the shape {array.shape}."
        )
    if array.ndim == 2:
        return array[None]
    first, _, last = array.shape
    if first == last:
        raise InputError(
            f"In the shape {array.shape}, the bands could be the first axis or the last. "
            "Save the array as a GeoTIFF and give that."
        )
    return array if first < last else array.transpose(2, 0, 1)


def _colours(values: NDArray[Any]) -> tuple[str, ...]:
    if len(values) == 3:
        return RGB
    if values.dtype != np.uint8 or len(values) not in (2, 4):
        return ()
    # Alpha is mostly clear or opaque, or the same throughout; infrared is neither.
    last = values[-1]
    is_alpha = np.isin(last, (0, 255, last[0, 0])).mean() > 0.5
    return (*(RGB if len(values) == 4 else ("gray",)), "alpha" if is_alpha else "undefined")
