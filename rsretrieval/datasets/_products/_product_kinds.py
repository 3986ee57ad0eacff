"""The kinds of product that are known by name. All others follow the general rules."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from rsretrieval.datasets._products import _product_metadata as metadata
from rsretrieval.datasets._products._file_names import date_in
from rsretrieval.datasets._sensors import EARLY_MSS, SENSORS, Sensor


@dataclass(frozen=True)
class ProductKind:
    """What the name of a product tells.

    Attributes:
        title: What the summary calls one such product.
        pattern: How its name starts, or that of its folder.
        sensor: Gives its bands' names, and their scale and nodata unless the metadata do.
        read: Reads its metadata, given its folder, its name and one of its files.
        units: Where the values are not reflectance: "raw", or radar's "power" or "amplitude".
        one_file: Whether it is delivered as one file with its bands in the sensor's order.
        family: Shared by the kinds that store their values alike, so that one option suits them.
    """

    title: str
    pattern: str
    sensor: Sensor | None = None
    read: Callable[[str, str, str], metadata.Metadata] | None = None
    units: str | None = None
    one_file: bool = False
    family: str = ""


def _sentinel2(title: str, pattern: str, read: bool = True) -> ProductKind:
    reader = metadata.sentinel2 if read else None
    return ProductKind(title, pattern, SENSORS["sentinel2"], reader, family="Sentinel-2")


def _landsat(title: str, pattern: str, sensor: Sensor, level: int) -> ProductKind:
    # Level 1 holds counts, which only its MTL file turns into reflectance.
    units, family = "raw" if level == 1 else None, f"Landsat Level-{level}"
    return ProductKind(title, pattern, sensor, metadata.landsat, units, family=family)


def _radar(title: str, pattern: str, units: str | None) -> ProductKind:
    return ProductKind(title, pattern, None, metadata.sentinel1, units, family="Sentinel-1")


def _planet(title: str, ending: str, units: str | None = None) -> ProductKind:
    pattern = rf"(?:\d{{8}}_\d{{6}}|\d+_\d{{7}}_\d{{4}}-\d\d-\d\d)_\w+?_(?:[13]B|BGRN)_{ending}"
    return ProductKind(title, pattern, SENSORS["planetscope"], metadata.planet, units, True)


_OLI, _TM, _MSS = (SENSORS[name] for name in ("landsat-c2", "landsat-c2-tm", "landsat-mss"))
_TILE, _TIME = r"T\d\d[A-Z]{3}", r"\d{8}T\d{6}"
_HYP3 = rf"S1[A-D]_\w\w_{_TIME}_\w{{3}}_RTC\d\d_\w_"  # then gamma or sigma, and the scale
_LEVEL_1 = r"_L1|\d{11,}[A-Z]{3}\d\d"  # the second form is from before the collections

DRONE = ProductKind("drone capture", r"(DJI|IMG)_\d{4}", None, metadata.camera)

# The first that matches holds.
KINDS = (
    _sentinel2("BigEarthNet-S2 patch", r"S2[AB]_MSIL2A_\d{8}T\d+(_N9999\w+)?_\d+_\d+$", False),
    ProductKind("BigEarthNet-S1 patch", rf"S1[AB]_IW_GRDH_1SDV_{_TIME}_\d\d[A-Z]{{3}}_\d+_\d+$"),
    _sentinel2("Sentinel-2 L2A product", r"S2[A-D]_(MSIL2A|\w+_L2A)|L2A_T\d\d"),
    _sentinel2("Sentinel-2 L1C product", r"S2[A-D]_(MSIL1C|\w+_L1C|OPER_)"),
    _sentinel2("Sentinel-2 product", rf"S2[A-D]_|{_TILE}_{_TIME}|{_TIME}_{_TIME}_{_TILE}"),
    _radar("Sentinel-1 RTC product", rf"{_HYP3}[gs]a", "amplitude"),
    _radar("Sentinel-1 RTC product", rf"{_HYP3}|OPERA_L2_RTC-S1|S1[A-D]_\w+_rtc$", None),
    _radar("Sentinel-1 GRD product", r"S1[A-D]_\w\w_GRD|s1[a-d]-\w\w-grd", "amplitude"),
    ProductKind("HLS S30 granule", r"HLS\.?S30\.", SENSORS["hls-s30"], metadata.hls, family="HLS"),
    ProductKind("HLS L30 granule", r"HLS\.?L30\.", SENSORS["hls-l30"], metadata.hls, family="HLS"),
    _landsat("Landsat MSS product", r"LM0?[1-3][_\d]", EARLY_MSS, 1),
    _landsat("Landsat MSS product", r"LM0?[45][_\d]", _MSS, 1),
    _landsat("Landsat 4-7 Level-1 product", rf"L[TE]0?[457]({_LEVEL_1})", _TM, 1),
    _landsat("Landsat 8-9 Level-1 product", rf"L[COT]0?[89]({_LEVEL_1})", _OLI, 1),
    _landsat("Landsat 4-7 Level-2 product", r"L[TE]0[457]_(L2|CU|AK|HI)", _TM, 2),
    _landsat("Landsat 8-9 Level-2 product", r"L[COT]0[89]_(L2|CU|AK|HI)", _OLI, 2),
    # Earth Engine's names give no level, so the values decide whether they are counts.
    ProductKind("Landsat 4-7 export", r"L[TE]0[457]_\d{6}_\d{8}", _TM),
    ProductKind("Landsat 8-9 export", r"L[CO]0[89]_\d{6}_\d{8}", _OLI),
    _planet("PlanetScope scene", r"(Analytic\w*_)?SR(_|$)"),
    _planet("PlanetScope radiance scene", "Analytic", "raw"),
    ProductKind("PlanetScope visual scene", r"\d{8}_\d{6}_\w+_3B_Visual", None, metadata.planet),
    ProductKind("NAIP image", r"(\w\w_)?[mM]_\d{7}_\w\w_\d\d_", SENSORS["naip"], one_file=True),
    DRONE,
)
_ANY_KIND = re.compile("|".join(f"(?P<k{n}>{kind.pattern})" for n, kind in enumerate(KINDS)))
# The sensors that the first release took from a name, for the indexes that it built.
_FIRST_RULES = (
    (r"HLS\.L30\.", "hls-l30"),
    (r"HLS\.S30\.", "hls-s30"),
    (r"L[COTEM]0[457]_L[12]", "landsat-c2-tm"),
    (r"L[COTEM]0[689]_L[12]", "landsat-c2"),
    (rf"S2[A-D]_|(L2A_)?{_TILE}_{_TIME}", "sentinel2"),
)


def kind_of(name: str) -> ProductKind | None:
    """The kind of product that has this name, without a file's or an archive's suffix."""
    match = _ANY_KIND.match(name)
    return KINDS[int(match.lastgroup[1:])] if match and match.lastgroup else None


def kind_inside(name: str) -> tuple[ProductKind, str] | None:
    """The kind and name of a product whose bands a tool has given a prefix, or small letters."""
    for word in re.finditer(r"[^ _.-]+", name):
        for rest in (name[word.start() :], name[word.start() :].upper()):
            # Without its date, a match inside another name could be chance.
            if (kind := kind_of(rest)) and kind.sensor and date_in(rest):
                return kind, rest
    return None


def sensor_by_first_rules(name: str) -> Sensor | None:
    return next((SENSORS[sensor] for start, sensor in _FIRST_RULES if re.match(start, name)), None)
