"""Where and when a camera took a picture, from the EXIF of a JPEG, PNG, WebP or TIFF file."""

import datetime
import importlib
import warnings
from contextlib import suppress
from typing import IO, Any, NamedTuple

from PIL import ExifTags, Image

from rsretrieval._errors import InputError
from rsretrieval.datasets import files

_PLUGINS = {b"\xff\xd8": "Jpeg", b"\x89P": "Png", b"RI": "WebP"}

# Damaged EXIF counts as none. Set once, since catch_warnings is not thread-safe.
warnings.filterwarnings("ignore", module="PIL.TiffImagePlugin")


class Exif(NamedTuple):
    date: datetime.date | None = None
    position: tuple[float, float] | None = None  # longitude and latitude


def read_exif(path: str) -> Exif:
    try:
        with files.open_file(path) as file:
            return exif_of_file(file)
    except (OSError, InputError):  # Reading the pixels reports it.
        return Exif()


def exif_of_file(file: IO[bytes]) -> Exif:
    with suppress(Exception):  # Pillow's parsers raise many kinds on damaged files.
        file.seek(0)
        start = file.read(2)
        file.seek(0)
        if start in (b"II", b"MM"):
            tags = Image.Exif()
            tags.load_from_fp(file)
            return _from_tags(tags)
        plugin = importlib.import_module(f"PIL.{_PLUGINS[start]}ImagePlugin")
        return exif_of_image(getattr(plugin, f"{_PLUGINS[start]}ImageFile")(file))
    return Exif()


def exif_of_image(image: Image.Image) -> Exif:
    with suppress(Exception):
        if "exif" in image.info:
            return _from_tags(image.getexif())
    return Exif()


def _from_tags(tags: Image.Exif) -> Exif:
    camera, gps = tags.get_ifd(ExifTags.IFD.Exif), tags.get_ifd(ExifTags.IFD.GPSInfo)
    # The plain DateTime tag is when the file was last saved, so it is not used.
    days = (
        camera.get(ExifTags.Base.DateTimeOriginal),
        camera.get(ExifTags.Base.DateTimeDigitized),
        gps.get(ExifTags.GPS.GPSDateStamp),
    )
    return Exif(next(filter(None, map(_day, days)), None), _position(gps))


def _day(text: Any) -> datetime.date | None:
    try:
        return datetime.date(int(text[:4]), int(text[5:7]), int(text[8:10]))
    except (TypeError, ValueError):
        return None


def _position(gps: dict[int, Any]) -> tuple[float, float] | None:
    def degrees(value: int, side: int, negative: str) -> float:
        parts = gps[value] if isinstance(gps[value], tuple) else (gps[value],)
        size: float = sum(float(part) / 60**place for place, part in enumerate(parts))
        return -size if str(gps.get(side, "")).upper().startswith(negative) else size

    tag = ExifTags.GPS
    try:
        longitude = degrees(tag.GPSLongitude, tag.GPSLongitudeRef, "W")
        latitude = degrees(tag.GPSLatitude, tag.GPSLatitudeRef, "S")
    except (ArithmeticError, KeyError, TypeError, ValueError):
        return None
    # A receiver without a fix writes zeros.
    on_earth = abs(longitude) <= 180 and abs(latitude) <= 90
    return (longitude, latitude) if on_earth and (longitude or latitude) else None
