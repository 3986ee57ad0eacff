"""The names of bands, and sensor presets: what their codes mean and how they store reflectance."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from rsretrieval._errors import UsageError

RGB = ("red", "green", "blue")
# Each spectral band with its other spellings (STAC's among them), in the order of Pixels.bands.
_SPELLINGS = {
    "red": "r",
    "green": "g",
    "blue": "b",
    "coastal": "coastalaerosol aerosol aerosols ultrablue",
    "yellow": "",
    "pan": "panchromatic",
    "rededge1": "rededge re1 rededge071",
    "rededge2": "re2 rededge075",
    "rededge3": "re3 rededge078",
    "nir": "n nirbroad broadnir nearinfrared nearir nir1",
    "nir_narrow": "nir08 narrownir",
    "water_vapor": "watervapour nir09",
    "cirrus": "",
    "swir1": "swir16 shortwaveinfrared1",
    "swir2": "swir22 shortwaveinfrared2",
    "thermal1": "thermal lwir lwir11 tirs1 thermalinfrared1",
    "thermal2": "lwir12 tirs2 thermalinfrared2",
}
SPECTRAL_BANDS = tuple(_SPELLINGS)
_NAMES = {
    spelling: name
    for name, others in _SPELLINGS.items()
    for spelling in (name.replace("_", ""), *others.split())
}
POLARISATIONS = ("vv", "vh", "hh", "hv")
USUAL_SIGMA_NOUGHT = 600.0  # about what Sentinel-1's wide swath divides its counts by
NOT_SURFACE = ("pan", "thermal1", "thermal2")  # on other grids or scales than reflectance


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


def _numbered(names: str, first: int = 1) -> dict[str, str]:
    return {f"b{number}": name for number, name in enumerate(names.split(), first)}


_MSI = _numbered(
    "coastal blue green red rededge1 rededge2 rededge3 nir water_vapor cirrus swir1 swir2"
) | {"b8a": "nir_narrow"}
_OLI = _numbered("coastal blue green red nir_narrow swir1 swir2 pan cirrus thermal1 thermal2")
_TM = _numbered("blue green red nir swir1 thermal1 swir2 pan")
_MSS = _numbered("green red rededge2 nir")
_DOVE = _numbered("coastal blue green_i green yellow red rededge1 nir")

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
        Sensor("landsat-mss", _MSS, ("b1 b2 b3 b4",), nodata=0),
        Sensor("planetscope", _DOVE, ("b1 b2 b3 b4 b5 b6 b7 b8", "b2 b4 b6 b8"), nodata=0),
        Sensor("naip", _numbered("red green blue nir"), ("b1 b2 b3 b4", "b1 b2 b3")),
    )
}
# Landsat 1 to 3 numbered the same four bands from 4.
EARLY_MSS = Sensor("landsat-mss", _numbered("green red rededge2 nir", 4), ("b4 b5 b6 b7",), 0)
_BY_LETTERS = {name.replace("-", ""): sensor for name, sensor in SENSORS.items()}
_BY_LETTERS["landsat"] = _LANDSAT
_CODE = re.compile(r"(?:s[rt]_)?b0?([1-9]|1[0-2]|8a)(?:_\d0m)?(?:[ ,:(].*)?")


def find_sensor(name: str) -> Sensor:
    """A preset by name, whatever its letter case and hyphens."""
    sensor = _BY_LETTERS.get(re.sub(r"[-_ ]", "", str(name).lower()))
    if sensor is None:
        raise UsageError(f"Unknown sensor {name!r}. Choose one of: {', '.join(SENSORS)}.")
    return sensor


def band_name(label: str) -> str | None:
    """The spectral band that a label spells, whatever its letter case and punctuation."""
    return _NAMES.get(re.sub(r"[\W_]", "", label.lower()))


def band_code(label: str) -> str | None:
    """The code "b4" for B04, B4, SR_B4 or B04_10m, or None for what is no band code."""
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


def sensor_of_export(labels: Collection[str]) -> Sensor | None:
    """The sensor of an Earth Engine export whose codes alone do not tell, from all its labels."""
    spelt = {label.strip().lower() for label in labels}
    codes = {band_code(label) for label in spelt} - {None}
    if spelt & {"sr_b1", "sr_b2", "sr_b3", "sr_b4"}:
        # Only Landsat 4 to 7 go from band 5 to band 7, or come with these layers.
        mapper = spelt & {"st_b6", "sr_cloud_qa", "sr_atmos_opacity"}
        if mapper or {"sr_b1", "sr_b5", "sr_b7"} <= spelt:
            return SENSORS["landsat-c2-tm"]
        return _LANDSAT if spelt & {"st_b10", "sr_qa_aerosol"} else None
    if "fmask" in spelt and "b6" in codes:
        return SENSORS["hls-l30"]
    if spelt & {"qa_pixel", "bqa", "pixel_qa"} and {"b1", "b7"} <= codes:
        return _LANDSAT if "b10" in codes else SENSORS["landsat-c2-tm"]
    # No one stacks Landsat's panchromatic band 8 with its colours and leaves out band 5.
    if spelt & {"qa60", "scl"} or ({"b3", "b4", "b8"} <= codes and "b5" not in codes):
        return replace(_SENTINEL2, nodata=None) if codes else None
    return None


def surface_bands(labels: Collection[str], sensor: Sensor | None) -> dict[str, str]:
    """The names of a product's bands by label, without the panchromatic and thermal ones."""
    names = {label: sensor.codes.get(label, label) if sensor else label for label in labels}
    return {label: name for label, name in names.items() if name not in NOT_SURFACE} or names
