"""A dataset: scenes in a stable order, held as Arrow columns and made on demand."""

from __future__ import annotations

import dataclasses
import operator
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from rsretrieval.datasets._footprint import Footprint
from rsretrieval.datasets._pixels import Pixels, ReadOptions, read_pixels
from rsretrieval.datasets._scene import Scene, Skipped, Window, scene_id

if TYPE_CHECKING:
    import pyarrow as pa

_CORE_COLUMN_COUNT = 4
_BATCH_ROWS = 4096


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
            path=absolute_path(self.root, path),
            window=window,
            label=row.pop("label"),
            footprint=Footprint.from_wkb(wkb) if wkb else None,
            attributes=row,
        )


def absolute_path(root: Path, path: str) -> str:
    """Where a listing's path is."""
    return os.path.normpath(path if path.startswith("/") else f"{str(root).rstrip('/')}/{path}")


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
