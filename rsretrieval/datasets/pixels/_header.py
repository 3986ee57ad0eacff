"""What a file says about itself, and the Pixels that reading it gives."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval.datasets._sensors import Sensor
from rsretrieval.datasets.files import is_url, redact
from rsretrieval.datasets.geometry import Footprint

if TYPE_CHECKING:
    from rsretrieval.datasets.pixels._georeference import Georeference

Units = Literal["picture", "reflectance", "unknown"]
WITH_OFFSET = " with an offset"  # ends the family of a product that has one
Mask = NDArray[np.bool_]
Rectangle = tuple[int, int, int, int]  # column, row, width, height; a Window is one


class EmptyTileError(InputError):
    """Too little of a scene holds data. Jobs count these apart from unreadable files."""

    share = 0.0  # of its pixels that do


@dataclass(frozen=True, slots=True, eq=False)
class Pixels:
    """A scene's values, the same whatever file held them.

    data: (bands, height, width), always finite. Where `valid` is false it holds each band's mean.
    bands: names in one fixed order: red, green, blue, other spectral bands by wavelength, other
        names alphabetically, then unnamed bands as band1, band2 ... A grey picture is RGB.
    units: "picture" is 0 to 255, "reflectance" is 0 to 10,000, and "unknown" has no set range.
    valid: (height, width), or None when every pixel holds data.
    """

    data: NDArray[np.float32]
    bands: tuple[str, ...]
    units: Units
    valid: Mask | None = None
    footprint: Footprint | None = None


@dataclass(frozen=True)
class CameraPosition:
    """Stands in for the georeference of a photo that says only where it was taken."""

    longitude: float
    latitude: float
    crs = "EPSG:4326"

    def assuming(self, crs: str | None) -> "CameraPosition":
        return self

    def footprint(self, window: Rectangle) -> Footprint:
        return Footprint.from_point(self.longitude, self.latitude)

    def profile(self, window: Rectangle, orientation: int) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, slots=True)
class Header:
    """What a file says about itself. A band's tuples are empty where it says nothing."""

    name: str  # for messages
    width: int  # as stored, before any EXIF turn
    height: int
    count: int
    dtype: np.dtype[Any]
    colours: tuple[str, ...] = ()
    descriptions: tuple[str, ...] = ()
    nodata: tuple[float | None, ...] = ()
    scales: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    sensor: Sensor | None = None
    likely_sensor: Sensor | None = None  # explains band codes, but gives no order or scale
    units: str | None = None  # as ReadOptions.units, or radar's "power" or "amplitude"
    family: str | None = None  # the kind of product, if that settles how its values are read
    is_picture: bool = False  # a JPEG, PNG, WebP or BMP file
    indexed: bool = False  # its colours come from a palette
    cloud_cover: str | None = None
    orientation: int = 1  # EXIF's code
    georeference: "Georeference | CameraPosition | None" = None
    sequential: bool = False  # any window costs decoding all that precedes it
    block_rows: int = 1  # of a tiled file: rows that are decoded together
    held_bytes: int = 0  # memory that it keeps once read
    files: tuple[str, ...] = ()  # others that it was read from


class Block(NamedTuple):
    values: NDArray[Any]  # (bands, height, width), as stored
    valid: Mask | None  # from the file's own mask; nodata and alpha are left to the reader


class Source(Protocol):
    """Not thread-safe: the reader takes turns."""

    header: Header

    def read(self, window: Rectangle, indexes: tuple[int, ...]) -> Block: ...

    def close(self) -> None: ...


def unreadable(name: str, cause: object) -> InputError:
    reason = " ".join(redact(str(cause)).split()).rstrip(".")
    if is_url(name):  # GDAL reports a time-out or a refusal as a read error.
        return InputError(
            f"{name} cannot be fetched or decoded ({reason}). Try again; sign its address again "
            "if that has expired, or raise RSR_HTTP_TIMEOUT."
        )
    return InputError(
        f"{name} cannot be decoded ({reason}). If it is truncated or damaged, copy it again."
    )
