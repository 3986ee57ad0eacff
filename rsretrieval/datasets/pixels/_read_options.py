"""What the user can say about files that do not describe themselves."""

import itertools
import logging
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Self

from rsretrieval._errors import FormatError, UsageError
from rsretrieval.datasets._sensors import find_sensor
from rsretrieval.datasets.pixels._bands import parse_bands

MAX_PIXELS = 2**30  # 32,768 px square: MillionAID's largest images are just below it
UNIT_CHOICES = ("picture", "reflectance", "raw")
RULES = 2
# The options that say something about particular files, and so are wrong for others.
DESCRIBING = ("sensor", "bands", "units", "scale", "offset", "nodata")
_USERS = (*DESCRIBING, "crs", "min_valid", "max_pixels")
_STORED = (*_USERS, "rules", "meant_for")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read pixels.

    Attributes:
        sensor: A preset that names the bands and gives their scale and nodata.
        bands: The file's bands in order ("blue,green,red,-,nir"), some of its named bands, band
            numbers from 1 ("4,3,2"), or both ("red=4,green=3,blue=2"). A string or a sequence.
        units: "picture", "reflectance" or "raw", where the files leave it open.
        scale: Values are stored * scale + offset. Either one replaces both of the file's.
        offset: See `scale`.
        nodata: The fill value of files that declare none.
        crs: The coordinate system of georeferenced files that declare none.
        min_valid: The least share that must hold data; by default 0.5 of a tile, 0.2 of an image.
        max_pixels: The most pixels that one read may decode.
        rules: The version of the reading rules. Version 1 takes nothing from a product's
            metadata, and is kept for the indexes that were built with it.
        meant_for: For an option, the kinds of self-describing file that it applies to. An
            option that is not listed applies to every file.
        inherited: Whether these come from an index, and not from whoever gave the file.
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
    rules: int = field(default=RULES, repr=False)
    meant_for: Mapping[str, list[str]] = field(default_factory=dict, hash=False, repr=False)
    inherited: bool = field(default=False, compare=False, repr=False)
    # Tells one use of the options from another, also in the processes that they are sent to.
    _use: bytes = field(
        default_factory=partial(os.urandom, 8), init=False, compare=False, repr=False
    )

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

    def given(self) -> dict[str, Any]:
        """The options that the user has set, as JSON."""
        stored, defaults = self.to_json(), DEFAULT_OPTIONS.to_json()
        return {name: stored[name] for name in _USERS if stored[name] != defaults[name]}

    def updated(self, **given: Any) -> Self:
        """With these options added. They apply to every file until they are bound again."""
        if not given:
            return self
        kept = {name: kinds for name, kinds in self.meant_for.items() if name not in given}
        inherited = self.inherited and "bands" not in given
        return replace(self, meant_for=kept, inherited=inherited, **given)

    def overridden(self, **given: Any) -> Self:
        """As `updated`, but a sensor or bands mean other files, of which nothing else holds."""
        if given.keys() & {"sensor", "bands"}:
            return type(self)(max_pixels=self.max_pixels, rules=self.rules).updated(**given)
        return self.updated(**given)

    def warn_once(self, topic: str, message: str) -> None:
        """Warn about the first of the files that these options read, and not about a million."""
        if next(_times_warned(self._use, topic)) == 0:
            _log.warning("%s", message)

    def to_json(self) -> dict[str, Any]:
        stored = {name: getattr(self, name) for name in _USERS}
        stored["bands"] = list(self.bands) if self.bands else None
        # The first release refuses a key that it does not know, and so never misreads these.
        if self.rules > 1:
            stored["rules"] = self.rules
        return stored | ({"meant_for": dict(self.meant_for)} if self.meant_for else {})

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        unknown = set(stored) - set(_STORED)
        if stored.get("rules", 1) not in range(1, RULES + 1):
            unknown.add("rules")
        if unknown:
            raise FormatError(
                f"The read options {', '.join(sorted(unknown))} are from a newer release. "
                "Upgrade rsretrieval."
            )
        return cls(**{"rules": 1, **stored})


@lru_cache(maxsize=256)
def _times_warned(use: bytes, topic: str) -> Iterator[int]:
    return itertools.count()


def _number(name: str, value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise UsageError(f"--{name.replace('_', '-')} must be a finite number, not {value!r}.")


DEFAULT_OPTIONS = ReadOptions()
