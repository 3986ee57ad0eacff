"""What the user can say about files that do not describe themselves."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from rsretrieval._errors import FormatError, UsageError
from rsretrieval.datasets._sensors import find_sensor
from rsretrieval.datasets.pixels._bands import parse_bands

MAX_PIXELS = 2**30  # 32,768 px square: MillionAID's largest images are just below it
UNIT_CHOICES = ("picture", "reflectance", "raw")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read pixels.

    sensor: a preset that names the bands and gives their scale and nodata.
    bands: the file's bands in order ("blue,green,red,-,nir"), some of its named bands, band
        numbers from 1 ("4,3,2"), or both ("red=4,green=3,blue=2"). A string or a sequence.
    units: "picture", "reflectance" or "raw", where the files leave it open.
    scale, offset: stored * scale + offset. Either one replaces both of the file's.
    nodata: the fill value of files that declare none.
    crs: the coordinate system of georeferenced files that declare none.
    min_valid: the least share that must hold data; by default 0.5 of a tile, 0.2 of an image.
    max_pixels: the most pixels that one read may decode.
    """

    sensor: str | None = None
    bands: tuple[str, ...] | str | None = None
    units: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None
    crs: str | None = None
    min_valid: float | None = None
    max_pixels: int = MAX_PIXELS

    def __post_init__(self) -> None:
        # One spelling for each meaning, so that equal options compare and store equal.
        if self.sensor is not None:
            object.__setattr__(self, "sensor", find_sensor(self.sensor).name)
        if self.bands is not None:
            object.__setattr__(self, "bands", parse_bands(self.bands))
        if isinstance(self.nodata, float) and not math.isfinite(self.nodata):
            object.__setattr__(self, "nodata", None)  # never data anyway, and not JSON
        for name in ("scale", "offset", "nodata", "min_valid"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _number(name, value))
        if self.units not in (None, *UNIT_CHOICES):
            raise UsageError(f"Unknown units {self.units!r}. Choose: {', '.join(UNIT_CHOICES)}.")
        if self.scale == 0:
            raise UsageError("--scale must not be 0.")
        if self.min_valid is not None and not 0 <= self.min_valid <= 1:
            raise UsageError(f"--min-valid is a share from 0 to 1, not {self.min_valid:g}.")
        if _number("max_pixels", self.max_pixels) < 1:
            raise UsageError(f"--max-pixels must be 1 or more, not {self.max_pixels}.")
        if self.crs is not None:
            from rsretrieval.datasets.pixels._georeference import parse_crs

            parse_crs(self.crs)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"bands": list(self.bands) if self.bands else None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        if unknown := set(stored) - {field.name for field in fields(cls)}:
            raise FormatError(
                f"The read options {', '.join(sorted(unknown))} are from a newer release. "
                "Upgrade rsretrieval."
            )
        return cls(**stored)


def _number(name: str, value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise UsageError(f"--{name.replace('_', '-')} must be a finite number, not {value!r}.")


DEFAULT_OPTIONS = ReadOptions()
