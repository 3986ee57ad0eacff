"""Sensor presets: what each product's band codes mean, and how it stores reflectance."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from rsretrieval._errors import UsageError


@dataclass(frozen=True)
class Sensor:
    name: str
    codes: Mapping[str, str]  # band code, as band_code() spells it -> band name
    stacks: tuple[str, ...]  # the usual orders of codes in one file; no two of one length
    nodata: float | None = None
    scale: float = 1.0  # stored * scale + offset = reflectance x 10,000
    offset: float = 0.0

    def stack(self, count: int) -> list[str] | None:
        """Names for a file of `count` unnamed bands, if the sensor has such a product."""
        orders = (stack.split() for stack in self.stacks)
        return next(
            ([self.codes[c] for c in order] for order in orders if len(order) == count), None
        )


def _numbered(names: str) -> dict[str, str]:
    return {f"b{number}": name for number, name in enumerate(names.split(), 1)}


_MSI = _numbered(
    "coastal blue green red rededge1 rededge2 rededge3 nir water_vapor cirrus swir1 swir2"
) | {"b8a": "nir_narrow"}
_OLI = _numbered("coastal blue green red nir_narrow swir1 swir2 pan cirrus thermal1 thermal2")
_TM = _numbered("blue green red nir swir1 thermal1 swir2 pan")

_SENTINEL2 = Sensor(
    "sentinel2",
    _MSI,
    (
        "b1 b2 b3 b4 b5 b6 b7 b8 b8a b9 b10 b11 b12",
        "b1 b2 b3 b4 b5 b6 b7 b8 b8a b9 b11 b12",
        "b2 b3 b4 b5 b6 b7 b8 b8a b11 b12",
        "b2 b3 b4 b8a b11 b12",
        "b2 b3 b4 b8",
    ),
    nodata=0,
)
_LANDSAT_STACKS = ("b1 b2 b3 b4 b5 b6 b7", "b2 b3 b4 b5 b6 b7")
_LANDSAT = Sensor("landsat-c2", _OLI, _LANDSAT_STACKS, nodata=0, scale=0.275, offset=-2000)

SENSORS = {
    sensor.name: sensor
    for sensor in (
        _SENTINEL2,
        Sensor("eurosat", _MSI, ("b1 b2 b3 b4 b5 b6 b7 b8 b9 b10 b11 b12 b8a",)),
        Sensor("hls-l30", _OLI, ("b1 b2 b3 b4 b5 b6 b7 b9 b10 b11", *_LANDSAT_STACKS), -9999),
        replace(_SENTINEL2, name="hls-s30", nodata=-9999),
        _LANDSAT,
        replace(_LANDSAT, name="landsat-c2-tm", codes=_TM, stacks=("b1 b2 b3 b4 b5 b7",)),
        Sensor("naip", _numbered("red green blue nir"), ("b1 b2 b3 b4", "b1 b2 b3")),
    )
}
_BY_LETTERS = {name.replace("-", ""): sensor for name, sensor in SENSORS.items()}
_BY_LETTERS["landsat"] = _LANDSAT
_CODE = re.compile(r"(?:s[rt]_)?b0?([1-9]|1[0-2]|8a)(?:_\d0m)?(?:[ ,:(].*)?")


def find_sensor(name: str) -> Sensor:
    """A preset by name, whatever its letter case and hyphens."""
    sensor = _BY_LETTERS.get(re.sub(r"[-_ ]", "", str(name).lower()))
    if sensor is None:
        raise UsageError(f"Unknown sensor {name!r}. Choose one of: {', '.join(SENSORS)}.")
    return sensor


def band_code(label: str) -> str | None:
    """ "b4" for B04, B4, SR_B4 or B04_10m; None for what is no band code."""
    match = _CODE.fullmatch(label.strip().lower())
    return f"b{match[1]}" if match else None


def sensor_of_labels(labels: Collection[str]) -> Sensor | None:
    """The one sensor that these band labels can be from. B05 to B07 alone do not tell."""
    spelt = {label.strip().lower() for label in labels}
    codes = {band_code(label) for label in spelt} - {None}
    if "sr_b6" in spelt:  # Landsat 4 to 7 have no such band
        return _LANDSAT
    if codes & {"b8a", "b12"} or "b08" in spelt:
        # Twelve bands merely numbered from 1 are no evidence.
        numbered = "b8a" not in codes and {"b1", "b9", "b10"} <= codes
        return None if numbered else replace(_SENTINEL2, nodata=None)
    if spelt == {"b02", "b03", "b04"}:  # the same colours on Sentinel-2 and HLS
        return replace(_SENTINEL2, nodata=None)
    return None
