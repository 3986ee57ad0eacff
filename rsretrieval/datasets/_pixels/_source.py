"""What every kind of file offers: a header, and stored values by window."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval.datasets._pixels._sensors import Sensor
from rsretrieval.datasets._pixels._types import Mask, Rectangle

if TYPE_CHECKING:
    from rsretrieval.datasets._pixels._georeference import Georeference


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
    units: str | None = None  # as ReadOptions.units
    orientation: int = 1  # EXIF's code
    georeference: "Georeference | None" = None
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
    reason = " ".join(str(cause).split()).rstrip(".")
    return InputError(
        f"{name} cannot be decoded ({reason}). If it is truncated or damaged, copy it again."
    )
