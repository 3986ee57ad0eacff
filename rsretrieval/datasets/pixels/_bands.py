"""Which of a file's bands are read, and what they are called."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rsretrieval._errors import InputError, UsageError
from rsretrieval.datasets._sensors import (
    NOT_SURFACE,
    RGB,
    SPECTRAL_BANDS,
    Sensor,
    band_code,
    band_name,
    sensor_of_export,
    sensor_of_labels,
)
from rsretrieval.datasets.pixels._header import Header

_SKIP = "-"
_ASIDES = re.compile(r"^b\d+a?\b|band[ _]?\d*|[\d.]+ ?nm")  # as in "Band 4, red (665 nm)"
_NO_NAME = re.compile(r"((band|layer|channel)\d*|\d*|gr[ae]y|undefined)")
# Bands that describe the imagery: Sentinel-2's, Landsat's and HLS's, Planet's, and anyone's.
_QUALITY = re.compile(
    r"aot|wvp|scl|tci_[rgb]|cl[dmp]|snw|cs(_cdf)?|probability|(msk|st|sr|qa)_(?!b\d).+|b?qa\d*"
    r"|[sv][az]a|b6_vcid_\d|clear|snow|(cloud_)?shadows?|\w*haze\w*|confidence|udm\d?|unusable.*"
    r"|(.+_)?(qa|quality|angle|azimuth|zenith|clouds?)(_.+)?|.*mask"
)


class Selection(NamedTuple):
    indexes: tuple[int, ...]  # from 0, in the order of `names`
    names: tuple[str, ...]
    alpha: int | None
    sensor: Sensor | None
    declared: bool  # named by the user or the product, not only by how a viewer would show them


def parse_bands(bands: str | Iterable[object]) -> tuple[str, ...]:
    """Check the `bands` option, and give its items in one spelling."""
    given = str(bands).split(",") if isinstance(bands, str | int | float) else bands
    items = tuple(re.sub(r"\s*[=:]\s*", "=", str(item).strip().lower()) for item in given)
    items = tuple(_SKIP if item in ("_", "skip") else item for item in items)
    patterns = (r"[1-9]\d*", r"[a-z][^=]*=[1-9]\d*", r"[a-z][^=]*|-")
    used = [item for item in items if item != _SKIP]
    if not used or not any(all(re.fullmatch(p, item) for item in items) for p in patterns):
        raise UsageError(
            f"--bands {','.join(items)} is not understood. Give names in the file's order "
            "(blue,green,red,nir), numbers from 1 (4,3,2), or pairs (red=4,green=3,blue=2)."
        )
    names = {_name(item.partition("=")[0], None) or item for item in used}
    numbers = {item.rpartition("=")[2] for item in used}
    if min(len(names), len(numbers)) < len(used):
        raise UsageError(f"--bands {','.join(items)} names a band twice.")
    return items


def select_bands(
    header: Header, sensor: Sensor | None, wanted: Sequence[str], rules: int
) -> Selection:
    """Apply, in falling rank: --bands, descriptions, the sensor's order, colour interpretation."""
    labels = [*header.descriptions, *(item.partition("=")[0] for item in wanted)]
    sensor = sensor or header.sensor or sensor_of_labels(labels)
    if sensor is None and rules > 1:
        sensor = header.likely_sensor or sensor_of_export(labels)
    alpha = header.colours.index("alpha") if "alpha" in header.colours else None
    data_bands = [index for index in range(header.count) if index != alpha]

    named = _described(header, sensor)
    if rules > 1 and "coastal_blue" not in wanted:  # Planet's name
        named = {i: "coastal" if name == "coastal_blue" else name for i, name in named.items()}
    described = bool(named)
    if sensor and not named:
        # GDAL marks the fourth of four 8-bit bands as alpha unasked, also NAIP's infrared.
        stack = sensor.stack(header.count) or sensor.stack(len(data_bands))
        named = dict(enumerate(stack or ()))
        if not named and not wanted:
            raise _wrong_count(header, sensor)
    declared = bool(named or wanted)
    if not described:
        named = named or {i: c for i, c in enumerate(header.colours) if c in SPECTRAL_BANDS}
    elif not set(named.values()) & set(RGB) and not any(map(band_code, named.values())):
        named = {i: c for i, c in enumerate(header.colours) if c in RGB} | named

    if not wanted:
        chosen = dict.fromkeys(data_bands, "") | named
        if described and rules > 1:
            chosen = _without_quality_bands(chosen, header, sensor)
    elif wanted[0].isdigit():
        chosen = _by_number(header, wanted, named if described or sensor else {})
    elif "=" in wanted[0]:
        pairs = (item.split("=") for item in wanted)
        chosen = {_index(header, number): _name(label, sensor) for label, number in pairs}
    else:
        names = [_name(item, sensor) if item != _SKIP else _SKIP for item in wanted]
        chosen = _by_name(header, names, named, described, data_bands)
    indexes, ordered = _in_order(chosen, header)
    return Selection(indexes, ordered, None if alpha in chosen else alpha, sensor, declared)


def _name(label: str, sensor: Sensor | None) -> str:
    """The band name for a label, or "" if the label says nothing."""
    letters = re.sub(r"[\W_]", "", label.lower())
    code = band_code(label)
    if code and sensor:
        return sensor.codes.get(code, code)
    if _NO_NAME.fullmatch(letters):
        return ""
    name = band_name(_ASIDES.sub("", label.lower()))
    return name or code or re.sub(r"\W+", "_", label.strip().lower())


def _described(header: Header, sensor: Sensor | None) -> dict[int, str]:
    named = {
        index: name
        for index, label in enumerate(header.descriptions)
        if label and (name := _name(label, sensor)) not in ("", "alpha")
    }
    if not any(name in SPECTRAL_BANDS for name in named.values()):
        # Free text, such as a file name, gives way to anything that does name the bands.
        shown_in_colour = set(RGB) <= set(header.colours)
        if sensor or shown_in_colour or len(set(named.values())) < len(named):
            return {}
    return named


def _without_quality_bands(
    chosen: dict[int, str], header: Header, sensor: Sensor | None
) -> dict[int, str]:
    kept = {index: name for index, name in chosen.items() if not _QUALITY.fullmatch(name)}
    if not kept and len(chosen) > 1:
        raise InputError(
            f"{header.name} is a mask: its bands are {', '.join(chosen.values())}. Leave it out "
            "with --exclude, or choose some of its bands with --bands."
        )
    surface = {index: name for index, name in kept.items() if name not in NOT_SURFACE}
    return (surface if sensor else kept) or kept or chosen


def _by_number(header: Header, numbers: Sequence[str], named: dict[int, str]) -> dict[int, str]:
    indexes = [_index(header, number) for number in numbers]
    if len(indexes) == len(RGB) and not all(named.get(i) in SPECTRAL_BANDS for i in indexes):
        return dict(zip(indexes, RGB, strict=True))
    return {index: named.get(index, "") for index in indexes}


def _by_name(
    header: Header, names: list[str], named: dict[int, str], described: bool, data_bands: list[int]
) -> dict[int, str]:
    """Names either pick from bands that have names, or name every band in the file's order."""
    wanted = set(names) - {_SKIP}
    present = wanted <= set(named.values())
    if not (described and present):
        for indexes in (range(header.count), data_bands):
            if len(names) == len(indexes):
                pairs = zip(indexes, names, strict=True)
                return {index: name for index, name in pairs if name not in (_SKIP, "alpha")}
    if present:
        return {index: name for index, name in named.items() if name in wanted}
    known = f" ({', '.join(named.values())})" if named else ""
    raise InputError(
        f"{header.name} has {header.count} bands{known}, but --bands names {len(names)}: "
        f"{', '.join(names)}. Name each band of the file, with - for those to leave out, "
        "or give pairs such as red=4,green=3,blue=2."
    )


def _index(header: Header, number: str) -> int:
    if int(number) > header.count:
        raise InputError(f"{header.name} has {header.count} bands, but --bands asks for {number}.")
    return int(number) - 1


def _in_order(chosen: dict[int, str], header: Header) -> tuple[tuple[int, ...], tuple[str, ...]]:
    names = [name for name in chosen.values() if name]
    if not chosen or len(set(names)) < len(names):
        raise InputError(
            f"{header.name} has no distinct bands to read ({', '.join(names) or 'only alpha'}). "
            "Choose them with --bands, such as red=3,green=2,blue=1."
        )
    ranked = sorted(
        (SPECTRAL_BANDS.index(name) if name in SPECTRAL_BANDS else len(SPECTRAL_BANDS), name, index)
        for index, name in chosen.items()
        if name
    )
    order = {index: name for _, name, index in ranked}
    order |= {index: f"band{n}" for n, (index, name) in enumerate(chosen.items(), 1) if not name}
    return tuple(order), tuple(order.values())


def _wrong_count(header: Header, sensor: Sensor) -> InputError:
    counts = " or ".join(str(len(stack.split())) for stack in sensor.stacks)
    kind = "is an RGB picture" if header.colours[:3] == RGB else f"has {header.count} unnamed bands"
    return InputError(
        f"{header.name} {kind}, but --sensor {sensor.name} means files of {counts} bands. "
        "Use a file of that sensor, or name this one's bands with --bands."
    )
