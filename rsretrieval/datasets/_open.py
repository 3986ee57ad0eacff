"""The public way to a dataset: checks the options, and leaves the listing to `_sources`."""

import operator
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rsretrieval._errors import UsageError
from rsretrieval.datasets._dataset import Dataset

DATASETS = ("folder", "millionaid", "hiucd", "gun")
DECIMAL_MARKS = {"point": ".", "comma": ","}


def open_dataset(
    source: str | os.PathLike[str],
    *,
    dataset: str | None = None,
    tile: int | None = None,
    stride: int | None = None,
    splits: str | Sequence[str] | None = None,
    years: int | str | Sequence[int] | None = None,
    image_root: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sensor: str | None = None,
    bands: str | Sequence[str] | None = None,
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
    crs: str | None = None,
    min_valid: float | None = None,
    max_pixels: int | None = None,
) -> Dataset:
    """List the scenes of a folder, a raster, a manifest or a scene table.

    No image is opened unless it is tiled. Each option is the command-line flag of the same name,
    and None leaves it at its default, or at what a scene table recorded.

    dataset: the folder's layout: "folder", "millionaid", "hiucd" or "gun".
    tile, stride: cut images into squares of `tile` pixels, `stride` apart.
    splits, years: keep only these.
    image_root: where a manifest's paths start, or where a scene table's imagery has moved.
    encoding, date_format, decimal: how a manifest is written, where its text leaves it open.
    sensor, bands, units, scale, offset, nodata, crs, min_valid, max_pixels: how pixels are read.
    """
    # Deferred, so that a search, which reads pixels but lists nothing, does not load Arrow.
    from rsretrieval.datasets._manifest import Notation
    from rsretrieval.datasets._sources import load

    settings = {
        "dataset": _choice("dataset", dataset, DATASETS),
        "tile": _pixels("tile", tile),
        "stride": _pixels("stride", stride),
        "splits": sorted({split.lower() for split in _words(splits)}) or None,
        "years": sorted(set(map(_year, _words(years)))) or None,
    }
    reading = {
        "sensor": sensor,
        "bands": bands,
        "units": units,
        "scale": scale,
        "offset": offset,
        "nodata": nodata,
        "crs": crs,
        "min_valid": min_valid,
        "max_pixels": max_pixels,
    }
    mark = DECIMAL_MARKS.get(_choice("decimal", decimal, DECIMAL_MARKS) or "")
    return load(
        _path("The source", source),
        _given(settings),
        _given(reading),
        None if image_root is None else _path("--image-root", image_root),
        Notation(encoding, date_format, mark),
    )


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _path(name: str, value: object) -> Path:
    # An unset shell variable would otherwise list the current folder.
    if not isinstance(value, str | os.PathLike) or value == "":
        raise UsageError(f"{name} must be a path, not {value!r}.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 (Path's raises on a file named ~x)


def _choice(name: str, value: str | None, choices: Iterable[str]) -> str | None:
    if value is not None and value not in choices:
        raise UsageError(f"Unknown --{name} {value!r}. Choose: {', '.join(choices)}.")
    return value


def _pixels(name: str, value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise UsageError(f"--{name} must be a whole number of pixels from 1, not {value!r}.")
    return operator.index(value)


def _words(value: object) -> list[str]:
    if value is None:
        return []
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return [word.strip() for item in items for word in str(item).split(",") if word.strip()]


def _year(word: str) -> int:
    if not word.isdecimal():
        raise UsageError(f"--years takes years such as 2018,2019, not {word!r}.")
    return int(word)
