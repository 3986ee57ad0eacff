"""`Dataset`, the scenes of a source in a stable order, and `open_dataset`, which makes one."""

from __future__ import annotations

import dataclasses
import operator
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from rsretrieval._errors import UsageError
from rsretrieval.datasets.files import join
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.pixels import Pixels, ReadOptions, read_pixels
from rsretrieval.datasets.scene import Scene, Skipped, Window, scene_id

if TYPE_CHECKING:
    import pyarrow as pa

_CORE_COLUMN_COUNT = 4
_BATCH_ROWS = 4096

DATASETS = ("folder", "millionaid", "hiucd", "gun")
DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Sequence[Scene]):
    """The scenes of one source. `open_dataset` makes it."""

    _listing: pa.Table
    root: Path
    read_options: ReadOptions
    settings: Mapping[str, Any]
    skipped: tuple[Skipped, ...] = ()

    @property
    def attribute_schema(self) -> pa.Schema:
        """Names and types of the scenes' attributes."""
        return self._listing.select(self._listing.column_names[_CORE_COLUMN_COUNT:]).schema

    def __len__(self) -> int:
        return len(self._listing)

    @overload
    def __getitem__(self, position: int) -> Scene: ...
    @overload
    def __getitem__(self, position: slice) -> Dataset: ...
    def __getitem__(self, position: int | slice) -> Scene | Dataset:
        if isinstance(position, slice):
            return dataclasses.replace(self, _listing=self._listing[position])
        row = operator.index(position)
        if not -len(self) <= row < len(self):
            raise IndexError(f"no scene {row} in a dataset of {len(self)}")
        return self._scene(self._listing.slice(row % len(self), 1).to_pylist()[0])

    def __getitems__(self, positions: Sequence[int]) -> list[Scene]:
        """A batch for a torch DataLoader, which calls this in each worker before it collates."""
        # The default collate knows only tensors and containers of them. This is its extension
        # point, reached without importing torch.
        collation = sys.modules.get("torch.utils.data._utils.collate")
        if collation is not None:
            collation.default_collate_fn_map.setdefault(Scene, _collate_as_list)
        return [self[position] for position in positions]

    def __iter__(self) -> Iterator[Scene]:
        for batch in self._listing.to_batches(_BATCH_ROWS):
            yield from map(self._scene, batch.to_pylist())

    def __repr__(self) -> str:
        return f"<Dataset of {len(self):,} scenes in {self.root}>"

    def read(self, scene: Scene) -> Pixels:
        """Read a scene's pixels with this dataset's bands, units and nodata."""
        return read_pixels(scene.path, scene.window, self.read_options)

    def images(self, transform: Callable[[Any], Any] | None = None) -> Sequence[dict[str, Any]]:
        """The scenes as `{"id", "label", "image"}`, which a DataLoader stacks into batches.

        `image` is a float32 array of (bands, height, width), passed through `transform`.
        A missing label is "".
        """
        return _Images(self, transform)

    def _scene(self, row: dict[str, Any]) -> Scene:
        path, window, wkb = row.pop("path"), row.pop("window"), row.pop("geometry")
        window = Window(*window) if window else None
        return Scene(
            id=scene_id(path, window),
            path=join(self.root, path),
            window=window,
            label=row.pop("label"),
            footprint=Footprint.from_wkb(wkb) if wkb else None,
            attributes=row,
        )


def _collate_as_list(batch: Sequence[Scene], **_: Any) -> list[Scene]:
    return list(batch)


@dataclass(frozen=True, eq=False)
class _Images(Sequence[dict[str, Any]]):
    dataset: Dataset
    transform: Callable[[Any], Any] | None

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return _Images(self.dataset[position], self.transform)
        scene = self.dataset[position]
        image = self.dataset.read(scene).data
        return {
            "id": scene.id,
            "label": scene.label or "",
            "image": self.transform(image) if self.transform else image,
        }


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
