"""Compares files with a collection: whom its options were for, and what is read differently."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets import files
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.pixels._decoders import open_source
from rsretrieval.datasets.pixels._option_scope import (
    EIGHT_BIT,
    PICTURE,
    kind_of_source,
    kinds_meant,
)
from rsretrieval.datasets.pixels._read_options import DESCRIBING, ReadOptions
from rsretrieval.datasets.pixels._reading import open_reader
from rsretrieval.datasets.pixels._windows import Reader

_SAMPLES = 32
_FAR = 4  # times as wide, or as narrow
_METRES_A_DEGREE = 111_195


def bind_options(options: ReadOptions, count: int, path_at: Callable[[int], str]) -> ReadOptions:
    """Note which kinds of file the options are for, from a sample of a source's `count` scenes."""
    unbound = _unbound(options)
    if not unbound or not count or (options.rules == 1 and not options.inherited):
        return options
    rows = np.linspace(0, count - 1, min(count, _SAMPLES)).round().astype(int).tolist()
    seen = set()
    for path in dict.fromkeys(map(path_at, rows)):
        with suppress(InputError, NotFoundError):  # Reading the scene reports it.
            seen.add(_kind_at(path, options))
    if not seen:
        return options
    bound = {name: kinds_meant(name, seen) for name in unbound}
    return replace(options, meant_for={**options.meant_for, **bound})


def inherit_options(options: ReadOptions, samples: Sequence[str]) -> ReadOptions:
    """An index's options, as they hold for queries and additions.

    The first release did not record whom they were for, so `samples`, the paths of a few of the
    index's scenes, are looked at. Where those are out of reach, their names must do.
    """
    unbound, kinds = _unbound(options), set()
    for path in samples if unbound else ():
        try:
            kinds.add(_kind_at(path, options))
        except (InputError, NotFoundError):
            kinds.add(_kind_by_name(path, options))
    bound = {name: sorted(filter(None, kinds)) for name in unbound if samples}
    return replace(options, meant_for={**options.meant_for, **bound}, inherited=True)


def _unbound(options: ReadOptions) -> list[str]:
    given = (name for name in DESCRIBING if getattr(options, name) is not None)
    return [name for name in given if name not in options.meant_for]


def _kind_at(path: str, options: ReadOptions) -> str | None:
    with closing(open_source(path, options, whole=True)) as source:
        return kind_of_source(source)


def _kind_by_name(path: str, options: ReadOptions) -> str | None:
    from rsretrieval.datasets._products import PICTURE_SUFFIXES, kind_of

    folder, _, name = path.rpartition("/")
    if name.lower().endswith(PICTURE_SUFFIXES):
        return PICTURE
    if not name.lower().endswith((".tif", ".tiff", ".jp2", ".vrt")):
        kind = kind_of(name) or kind_of(folder.rpartition("/")[2])
        return kind.family if kind else None
    calibrated = options.given().keys() & {"scale", "offset", "units"}
    return None if calibrated or options.sensor not in (None, "naip") else EIGHT_BIT


def reading_change(path: str, old: ReadOptions, new: ReadOptions) -> str | None:
    """Why a scene is read differently under newer rules, or None if it is read the same."""
    if files.is_url(path):
        return None
    try:
        with open_reader(path, old, whole=True) as was, open_reader(path, new, whole=True) as now:
            return _change(was, now)
    except (InputError, NotFoundError):
        return "it could not be read as before"


def _change(was: Reader, now: Reader) -> str | None:
    if set(now.bands) < set(was.bands) and was.selection.alpha == now.selection.alpha:
        return "quality and thermal bands are now left out"
    if (was.bands, was.selection.indexes) != (now.bands, now.selection.indexes):
        return "the bands are now named as the product's specification names them"
    if was.calibration.radar != now.calibration.radar:
        return "radar backscatter is now read in decibels"
    trial = np.tile(np.array([0.0, 1, 255, 10_000]), (len(now.selection.indexes), 1, 1))
    same_values = np.array_equal(was.calibration.apply(trial), now.calibration.apply(trial))
    if not same_values and now.header.family:
        return "the scale and offset are now taken from the product's metadata"
    if not same_values or was.calibration.units != now.calibration.units:
        return "the units are now decided differently"
    if str(was.nodata) != str(now.nodata):
        return "the product's nodata value is now used"
    if (was.georeference is None) != (now.georeference is None):
        return "the place is now taken from EXIF or from the map tile's path"
    return None


def ground_size_warning(
    name: str, footprint: Footprint | None, scenes: Iterable[Footprint | None]
) -> str | None:
    """What to tell the user if a query covers far more or far less ground than the scenes do."""
    own, sides = _side(footprint), sorted(filter(None, map(_side, scenes)))
    if not own or not sides or sides[0] / _FAR <= own <= sides[-1] * _FAR:
        return None
    remedy = "Choose a part of it with --window" if own > sides[-1] else "Query with a larger area"
    return (
        f"The query {name} is {_length(own)} across on the ground, but the scenes are about "
        f"{_length(sides[len(sides) // 2])}. Hits may be poor at so different a scale. {remedy}, "
        "or build an index with tiles of its size."
    )


def _side(footprint: Footprint | None) -> float:
    """The side in metres of a square as large as the bounding box. A point has none."""
    if footprint is None:
        return 0.0
    west, south, east, north = footprint.bbox
    across = (east - west if east >= west else east - west + 360) * math.cos(
        math.radians((south + north) / 2)
    )
    return math.sqrt(max(across * (north - south), 0)) * _METRES_A_DEGREE


def _length(metres: float) -> str:
    return f"{metres:.3g} m" if metres < 999.5 else f"{metres / 1000:,.1f} km"
