"""Reads what a product's metadata files say of its date, clouds and scale.

Each reader takes the product's folder, its name and one of its image files. A missing file is no
fault, since people often fetch the bands alone. A damaged one is, because the values that it
should have scaled would be silently wrong.
"""

import datetime
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any
from xml.etree import ElementTree

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets import files
from rsretrieval.datasets._exif import read_exif
from rsretrieval.datasets._products._file_names import date_in
from rsretrieval.datasets._sensors import POLARISATIONS, USUAL_SIGMA_NOUGHT

Scale = tuple[float, float]  # stored * first + second is reflectance x 10,000, or radar's measure

_ONE = 10_000
_MSI_ORDER = ("b1", "b2", "b3", "b4", "b5", "b6", "b7", "b8", "b8a", "b9", "b10", "b11", "b12")
_MSI_SHIFT: dict[str, Scale] = dict.fromkeys(_MSI_ORDER, (1.0, -1000.0))
_FIRST_SHIFTED_BASELINE, _FIRST_SHIFTED_DAY = 400, datetime.date(2022, 1, 25)
_INSIDE_SAFE = re.compile(r"/GRANULE/[^/]+/IMG_DATA(/.*)?$")
_LOWEST_SUN = 1.0  # degrees; night scenes have no reflectance


@dataclass(frozen=True)
class Metadata:
    """What is stated about one product.

    Attributes:
        date: The day of acquisition.
        cloud_cover: In percent.
        scales: By band code ("b4") or polarisation, where they differ from the sensor's.
        unsure: Whether a provider may have taken the offset out of the values already.
        files: Those that `scales` came from.
    """

    date: datetime.date | None = None
    cloud_cover: float | None = None
    scales: Mapping[str, Scale] = field(default_factory=dict)
    unsure: bool = False
    files: tuple[str, ...] = ()


def sentinel2(folder: str, name: str, image: str) -> Metadata:
    top = _INSIDE_SAFE.sub("", folder)
    names = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml", "product_metadata.xml")
    path = _first_file(*(f"{top}/{file}" for file in names))
    if path is not None:
        with _parsing(path):
            stated = _sentinel2_xml(path)
        # Several products' bands may share a folder with the metadata of just one.
        if top != folder or stated.date is None or date_in(name) in (None, stated.date):
            return replace(stated, unsure=path.endswith(names[-1]))
    if baseline := re.search(r"_N(0\d{3})_", name):
        shifted = int(baseline[1]) >= _FIRST_SHIFTED_BASELINE
    else:  # ESA's own file names, which tell only the day
        shifted = (
            name.startswith("T") and (date_in(name) or datetime.date.min) >= _FIRST_SHIFTED_DAY
        )
    return Metadata(scales=_MSI_SHIFT, unsure=True) if shifted else Metadata()


def _sentinel2_xml(path: str) -> Metadata:
    elements = _xml(path)

    def text(*tags: str) -> str | None:
        return next((elements[tag][0].text for tag in tags if tag in elements), None)

    full = text("BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
    scale = _ONE / _positive(full) if full else 1.0
    listed = elements.get("BOA_ADD_OFFSET") or elements.get("RADIO_ADD_OFFSET", [])
    codes = {str(number): code for number, code in enumerate(_MSI_ORDER)}
    offsets = {codes[item.attrib["band_id"]]: _number(item.text) for item in listed}
    if not offsets and 4 <= _number(text("PROCESSING_BASELINE") or 0) < 99:  # 99.99 is Sen2Cor's
        offsets = {code: offset for code, (_, offset) in _MSI_SHIFT.items()}
    usual = median(offsets.values()) if offsets else 0.0
    scales = {code: (scale, scale * offsets.get(code, usual)) for code in _MSI_ORDER}
    day, clouds = date_in(text("PRODUCT_START_TIME") or ""), text("Cloud_Coverage_Assessment")
    if set(scales.values()) == {(1, 0)}:
        return Metadata(day, _percent(clouds))
    return Metadata(day, _percent(clouds), scales, files=(path,))


def landsat(folder: str, name: str, image: str) -> Metadata:
    # A tool that cuts bands adds a word to their names, and leaves the MTL file as it is.
    names = dict.fromkeys([name, re.sub(r"(_\d\d_(?:T[12]|RT))[ _.-].*", r"\1", name)])
    path = _first_file(*(f"{folder}/{n}_MTL.{e}" for n in names for e in ("txt", "json", "xml")))
    # Collection 1 named its reflectance after the Level-1 product, and stored it unscaled.
    is_reflectance = re.search(r"_(sr|toa)_band\d+\.\w+$", image) is not None
    scales = {f"b{number}": (1.0, 0.0) for number in range(1, 8) if is_reflectance}
    if path is None:
        return Metadata(scales=scales)
    with _parsing(path):
        groups = _mtl_groups(path)
        values = {key: value for group in groups.values() for key, value in group.items()}
        # A Level-2 file lists Level 1's factors too, under the same keys.
        if surface := groups.get("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"):
            scales = _landsat_scales(surface, 1.0)
            scales = {} if set(scales.values()) == {(0.275, -2000)} else scales
        elif not is_reflectance:
            sun = _number(values.get("SUN_ELEVATION", 90))
            if sun >= _LOWEST_SUN:
                scales = _landsat_scales(values, math.sin(math.radians(min(sun, 90))))
        day, clouds = date_in(values.get("DATE_ACQUIRED", "")), _percent(values.get("CLOUD_COVER"))
    return Metadata(day, clouds, scales, files=(path,) if scales else ())


def _landsat_scales(values: Mapping[str, str], sunlight: float) -> dict[str, Scale]:
    scales = {}
    for key, factor in values.items():
        if band := re.fullmatch(r"REFLECTANCE_MULT_BAND_(\d+)", key):
            if factor == "NULL":  # a band that the instrument did not record
                continue
            terms = _positive(factor), _number(values[f"REFLECTANCE_ADD_BAND_{band[1]}"])
            scale, offset = (round(term * _ONE / sunlight, 9) for term in terms)
            scales[f"b{band[1]}"] = scale, offset
    return scales


def _mtl_groups(path: str) -> dict[str, dict[str, str]]:
    """The values of each group, from any of the three forms of the file."""
    if path.endswith(".xml"):
        parents = (item for items in _xml(path).values() for item in items if len(item))
        return {group.tag: {item.tag: item.text or "" for item in group} for group in parents}
    text = files.read_bytes(path).decode("utf-8-sig")
    if path.endswith(".json"):
        (stated,) = json.loads(text).values()
        return {name: {k: str(v) for k, v in group.items()} for name, group in stated.items()}
    groups: dict[str, dict[str, str]] = {}
    inside: list[str] = []
    for line in text.splitlines():
        key, _, value = (part.strip(' \t"') for part in line.partition("="))
        if key == "GROUP":
            inside.append(value)
        elif key == "END_GROUP":
            inside.pop()
        elif value and inside:
            groups.setdefault(inside[-1], {})[key] = value
    if inside or not groups:
        raise ValueError("it is incomplete")
    return groups


def planet(folder: str, name: str, image: str) -> Metadata:
    item = re.split(r"_(?:[13]B|BGRN)_", name)[0]
    found = Metadata()
    if path := _first_file(f"{folder}/{item}_metadata.json"):
        with _parsing(path):
            stated = json.loads(files.read_bytes(path)).get("properties", {})
            share = stated.get("cloud_cover")  # from 0 to 1
            clouds = stated.get("cloud_percent", share and 100 * _number(share))
            found = Metadata(date_in(stated.get("acquired", "")), _percent(clouds))
    stem, clip = re.sub(r"(_harmonized|_clip).*", "", name), "_clip" * ("_clip" in name)
    if "_SR" in name or not (path := _first_file(f"{folder}/{stem}_metadata{clip}.xml")):
        return found
    with _parsing(path):
        factors = [_ONE * _positive(e.text) for e in _xml(path).get("reflectanceCoefficient", [])]
    codes = (2, 4, 6, 8) if len(factors) == 4 else range(1, 9)
    scales = {f"b{code}": (factor, 0.0) for code, factor in zip(codes, factors, strict=False)}
    return replace(found, scales=scales, files=(path,))


def sentinel1(folder: str, name: str, image: str) -> Metadata:
    """A GRD product's amplitudes become those of sigma nought, by the middle of its table."""
    if "grd" not in name.lower() or name.endswith("_rtc"):
        return Metadata()
    scales = dict.fromkeys(POLARISATIONS, (1 / USUAL_SIGMA_NOUGHT, 0.0))
    tables, read = f"{folder}/annotation/calibration", []
    for table in files.list_folder(tables)[0] if files.is_folder(tables) else ():
        if band := re.fullmatch(r"calibration-.*\b([vh]{2})\b.*\.xml", table):
            read.append(f"{tables}/{table}")
            with _parsing(read[-1]):
                row = _xml(read[-1])["sigmaNought"][0].text or ""
                scales[band[1]] = 1 / median(map(_positive, row.split())), 0.0
    return Metadata(scales=scales, files=tuple(read))


def hls(folder: str, name: str, image: str) -> Metadata:
    from rsretrieval.datasets.pixels import stored_header

    try:
        return Metadata(cloud_cover=_percent(stored_header(image).cloud_cover))
    except (InputError, NotFoundError):  # Reading the scene reports it.
        return Metadata()


def camera(folder: str, name: str, image: str) -> Metadata:
    return Metadata(read_exif(image).date)


def _first_file(*paths: str) -> str | None:
    return next(filter(files.is_file, paths), None)


def _xml(path: str) -> dict[str, list[ElementTree.Element]]:
    """A document's elements by their tags, without namespaces."""
    content = files.read_bytes(path)
    if b"<!ENTITY" in content.replace(b"\0", b""):  # Entities can inflate without bound.
        raise ValueError("it declares entities")
    elements: dict[str, list[ElementTree.Element]] = {}
    for element in ElementTree.fromstring(content).iter():
        elements.setdefault(element.tag.rpartition("}")[2], []).append(element)
    return elements


def _number(text: Any) -> float:
    if not abs(value := float(text)) < 1e9:  # NaN too
        raise ValueError(f"{text} is out of range")
    return value


def _positive(text: Any) -> float:
    if (value := _number(text)) < 1e-9:
        raise ValueError(f"{text} is no scale")
    return value


def _percent(text: Any) -> float | None:
    """None too for the -1 that stands for "not computed"."""
    try:
        return round(value, 6) if 0 <= (value := float(text)) <= 100 else None
    except (TypeError, ValueError):
        return None


@contextmanager
def _parsing(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        *(ArithmeticError, AttributeError, LookupError, OSError, RecursionError),
        *(TypeError, ValueError, ElementTree.ParseError),
    ) as error:
        raise InputError(
            f"The product's metadata in {path} cannot be read ({str(error)[:80]}). Download the "
            "file again, or remove it to read the bands without it."
        ) from error
