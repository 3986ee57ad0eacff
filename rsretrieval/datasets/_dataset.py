"""`Dataset`, the scenes of a source in a stable order, and `open_dataset`, which makes one."""

from __future__ import annotations

import dataclasses
import operator
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from rsretrieval._errors import UsageError
from rsretrieval.datasets import files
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
    """The scenes of one source, as a sequence of `Scene`. `open_dataset` makes it.

    A slice is a `Dataset` too. A dataset can be pickled, and works with torch's `DataLoader`.

    Attributes:
        root: The folder or archive from which the scenes' ids start.
        read_options: How pixels are read.
        settings: The layout, tiling, splits and years.
        skipped: The files that were left out as bad, each with the reason.
        recognised: The products that were found and the files that were passed over, in a line.
    """

    _listing: pa.Table
    root: Path
    read_options: ReadOptions
    settings: Mapping[str, Any]
    skipped: tuple[Skipped, ...] = ()
    recognised: str = ""
    _grants: Mapping[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A worker process may fetch what the process that opened the dataset may."""
        self.__dict__.update(state)
        files.restore_grants(self._grants)

    @cached_property
    def classes(self) -> tuple[str, ...]:
        """The scenes' labels, each once and sorted. A label's position is its class number."""
        return tuple(sorted(self._listing["label"].drop_null().unique().to_pylist()))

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

    def images(
        self, transform: Callable[[Any], Any] | None = None, *, classes: Sequence[str] | None = None
    ) -> Sequence[dict[str, Any]]:
        """The scenes as samples, which a DataLoader stacks into batches.

        Args:
            transform: Applied to each image. It must bring images of several sizes to one.
            classes: The labels in the order of their class numbers. The default is this dataset's
                `classes`. Give the training set's to the validation set, so that they agree.

        Returns:
            For each scene its `id`, its `label` ("" without one), its class number `target` (-1
            if the label is not among `classes`), and its `image`: float32 (bands, height, width).
        """
        names = self.classes if classes is None else classes
        return _Images(self, transform, {name: number for number, name in enumerate(names)})

    def _scene(self, row: dict[str, Any]) -> Scene:
        path, window, wkb = row.pop("path"), row.pop("window"), row.pop("geometry")
        window = Window(*window) if window else None
        return Scene(
            id=scene_id(path, window),
            path=files.join(self.root, path),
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
    numbers: dict[str | None, int]

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return _Images(self.dataset[position], self.transform, self.numbers)
        scene = self.dataset[position]
        image = self.dataset.read(scene).data
        return {
            "id": scene.id,
            "label": scene.label or "",
            "target": self.numbers.get(scene.label, -1),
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
    include: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    allow_network: bool | None = None,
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
    read_options: ReadOptions | None = None,
) -> Dataset:
    """List the scenes of a source.

    No image is opened unless it is tiled. Each option is the command-line flag of the same name,
    and None leaves it at its default, or at what a scene table recorded.

    Args:
        source: A folder, a zip or tar archive, one image or product, a Parquet file of images, a
            manifest, a scene table, or a STAC catalog, item or saved search. STAC and a single
            raster may also be given by URL.
        dataset: The layout of a folder or archive: "folder", "millionaid", "hiucd" or "gun".
        tile: Cut images into squares of this many pixels.
        stride: The step between tiles. The default is `tile`.
        splits: Keep only these splits.
        years: Keep only these years.
        include: Keep only the images whose path matches one of these globs.
        exclude: Leave out the images whose path matches one of these globs.
        allow_network: Also fetch what a manifest, or a STAC item or VRT in a folder, refers to.
        image_root: Where a manifest's paths start, or where a scene table's imagery has moved.
        encoding: A manifest's code page, if it is neither UTF-8 nor UTF-16.
        date_format: How a manifest writes dates, such as "%d/%m/%Y", if its text leaves it open.
        decimal: "point" or "comma", if a manifest's text leaves its decimal mark open.
        sensor: A preset that names the bands, and gives their scale and nodata.
        bands: The files' bands in order, or those to read, by name or by number from 1.
        units: "picture", "reflectance" or "raw", where the files leave it open.
        scale: Values are read as stored * scale + offset.
        offset: See `scale`.
        nodata: The fill value of files that declare none.
        crs: The coordinate system of georeferenced files that declare none.
        min_valid: The least share of a scene that must hold data.
        max_pixels: The most pixels that one read may decode.
        read_options: Another dataset's `read_options`, on which the nine options above build.

    Returns:
        The scenes, in a stable order.

    Raises:
        UsageError: An option is unknown, out of range, or does not suit the source.
        NotFoundError: The source is not there.
        InputError: The source gives no scene.
    """
    # Deferred, so that a search, which reads pixels but lists nothing, does not load Arrow.
    from rsretrieval.datasets._manifest import Notation
    from rsretrieval.datasets._sources import Request, load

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
    request = Request(
        _given(settings),
        _given(reading),
        read_options,
        None if image_root is None else _path("--image-root", image_root),
        Notation(encoding, date_format, mark),
        _globs("include", include),
        _globs("exclude", exclude),
        bool(allow_network),
    )
    return load(_source(source), request)


def _source(source: object) -> Path | str:
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    if isinstance(text, str):
        address = re.sub(r"^(https?|s3|gs):/(?!/)", r"\1://", text)  # as Path leaves a URL
        if files.is_url(address):
            return files.public_name(address)
    return _path("The source", files.redact(text) if isinstance(text, str) else source)


def _globs(name: str, value: Any) -> list[str]:
    given = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    globs = [os.fspath(g) if isinstance(g, os.PathLike) else g for g in given if g is not None]
    if not all(isinstance(glob, str) and glob.strip("/") for glob in globs):
        raise UsageError(f"--{name} takes globs such as '*_mask.tif', not {value!r}.")
    return globs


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
