"""Keeps read options with the files that they were meant for.

An index reads its queries with the options of its scenes, and one source may mix kinds of file.
An `--offset` for Sentinel-2 would turn a PNG or a Landsat scene into nonsense. So a file that
describes itself takes an option only if the option was given for files of its kind. A file that
does not, such as a stack of unnamed counts, has nothing else to go by and takes them all.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from rsretrieval.datasets._sensors import RGB, band_name
from rsretrieval.datasets.pixels._header import WITH_OFFSET, Header, Source
from rsretrieval.datasets.pixels._pillow import ARRAY
from rsretrieval.datasets.pixels._read_options import DESCRIBING, RULES, ReadOptions

PICTURE, EIGHT_BIT, SCALED, FRACTIONS = "picture", "8-bit raster", "scaled raster", "fractions"
_SHOWN = {PICTURE, EIGHT_BIT}
_SCALING = {"scale", "offset"}
_KIND_TEXT = {
    PICTURE: "an 8-bit picture",
    EIGHT_BIT: "an 8-bit raster",
    SCALED: "a raster with a scale of its own",
    FRACTIONS: "a raster of values from 0 to 1",
}


def kind_of_source(source: Source) -> str | None:
    """What kind of self-describing file this is, or None if it leaves its values unexplained."""
    header = source.header
    if header.family:
        return header.family
    if header.dtype == np.uint8:
        return PICTURE if header.is_picture else EIGHT_BIT
    if set(header.scales) - {1} or any(header.offsets):
        return SCALED
    if header.dtype.kind == "f":
        across, down = min(header.width, 64), min(header.height, 64)
        middle = (header.width - across) // 2, (header.height - down) // 2, across, down
        values = source.read(middle, (0,)).values
        values = values[values > 0]
        if values.size and np.median(values) < 1:
            return FRACTIONS
    return None


def kinds_meant(name: str, seen: Collection[str | None]) -> list[str]:
    """The kinds that an option was given for, among those of one source."""
    known = {kind for kind in seen if kind}
    if name in ("bands", "nodata"):
        return sorted(known)
    # What is said about values is said of the files that need it most.
    shifted = {kind for kind in known if kind.endswith(WITH_OFFSET)} if name in _SCALING else set()
    if None in seen or shifted:
        return sorted(shifted)
    return sorted(known - _SHOWN or known)


def options_for(source: Source, options: ReadOptions) -> ReadOptions:
    """The options that hold for one file: the same object, unless some are withheld."""
    given = [name for name in DESCRIBING if getattr(options, name) is not None]
    if not given:
        return options
    header, kind = source.header, kind_of_source(source)
    withheld = [name for name in given if kind and not _applies(name, kind, header, options)]
    if kind is None or not withheld:
        _warn_if_overruled(header, options)
        return options
    if set(withheld) - {"nodata"} and not (withheld == ["bands"] and _only_picks(header, options)):
        flags = " and ".join(f"--{name}" for name in withheld)
        options.warn_once(
            kind,
            f"{header.name} is read as it describes itself, without {flags}: it is "
            f"{_KIND_TEXT.get(kind, f'of another kind ({kind})')}, and that was given for other "
            "files. To apply an option to it, give the option with this file.",
        )
    # The scenes were corrected by hand, so this file's own metadata must correct it too.
    rules = RULES if _SCALING & set(withheld) else options.rules
    unset: dict[str, Any] = dict.fromkeys(withheld)
    return replace(options, rules=rules, **unset)


def _applies(name: str, kind: str, header: Header, options: ReadOptions) -> bool:
    meant = options.meant_for.get(name)
    if meant is None or kind in meant:
        return True
    if kind in _SHOWN and _SHOWN & set(meant):
        return name != "bands" or header.name == ARRAY or header.colours != RGB
    # These say what their values are, but perhaps not what their bands are.
    return kind in (SCALED, FRACTIONS) and name not in _SCALING


def _only_picks(header: Header, options: ReadOptions) -> bool:
    """Whether --bands would only have chosen among the file's bands, as the encoder now does."""
    return all(map(band_name, options.bands or ())) and not _renames_colours(header, options)


def _renames_colours(header: Header, options: ReadOptions) -> bool:
    if header.colours[:3] != RGB or any(header.descriptions) or header.name == ARRAY:
        return False
    items = [item.partition("=") for item in options.bands or ()]
    if items and items[0][0].isdigit():
        return [number for number, _, _ in items[:3]] != ["1", "2", "3"]
    numbered = {int(number or at): band_name(name) for at, (name, _, number) in enumerate(items, 1)}
    return any(numbered.get(at, colour) != colour for at, colour in enumerate(RGB, 1))


def _warn_if_overruled(header: Header, options: ReadOptions) -> None:
    if options.inherited and options.bands and _renames_colours(header, options):
        options.warn_once(
            "renamed",
            f"{header.name} is marked as red, green and blue, but is read as the index's scenes "
            f"were, with --bands {','.join(options.bands)}. If its colours are right as they "
            "are, give --bands red,green,blue.",
        )
    if not header.family or options.offset is None or options.scale or options.rules == 1:
        return
    stated = round(header.offsets[0] / header.scales[0]) if header.scales[0] else 0
    if stated != options.offset or "Landsat" in header.family:
        options.warn_once(
            "overruled",
            f"--offset {options.offset:g} replaces the scale and offset that {header.name} "
            "states itself. Leave it out, unless you know them to be wrong.",
        )
