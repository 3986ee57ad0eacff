"""Everything that can stand as a query, turned into a vector."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL.Image import Image

from rsretrieval._errors import InputError, NotFoundError, RSRetrievalError, UsageError
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Dataset, Pixels, Scene, Window, open_dataset
from rsretrieval.datasets.pixels import (
    ReadOptions,
    pixels_from_array,
    pixels_from_upload,
    read_pixels,
    thumbnail,
)
from rsretrieval.datasets.scene import scene_exists, scene_id
from rsretrieval.features.encoders import BoundEncoder
from rsretrieval.index.store import as_numbers

QUERY_READ_OPTIONS = ("sensor", "bands", "units", "scale", "offset", "nodata", "max_pixels")
_BATCH = 256
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Example:
    """It has a vector, or a way to read the pixels that will give one."""

    name: str
    vector: NDArray[Any] | None = None
    read: Callable[[int | None], Pixels] | None = None  # takes the longest side wanted
    image: str | None = None  # the file that it comes from
    row: int | None = None  # the indexed scene that it is, or was when that was embedded
    optional: bool = False  # one of a folder, which may be left out if it is unreadable

    def picture(self, snapshot: Snapshot, side: int) -> Image | None:
        if self.read is None:
            return None if self.row is None else snapshot.thumbnail(self.row, side)
        try:
            return thumbnail(self.read(side), side=side)
        except RSRetrievalError:
            return None


class Examples:
    """Makes the examples of one search."""

    def __init__(
        self, snapshot: Snapshot, encoder: Callable[[], BoundEncoder], reading: dict[str, Any]
    ) -> None:
        for name in reading.keys() - set(QUERY_READ_OPTIONS):
            raise UsageError(
                f"A search has no option {name!r}. Those for reading a query are "
                f"{', '.join(QUERY_READ_OPTIONS)}."
            )
        self._snapshot = snapshot
        self._encoder = encoder
        self._reading = {name: value for name, value in reading.items() if value is not None}

    def of_row(self, row: int) -> Example:
        scene = self._snapshot.records.scene(row)
        vector = self._snapshot.index.vectors(row)
        return Example(scene.id, vector, image=scene.path or None, row=row)

    def of(self, query: Any, window: Sequence[int] | None = None) -> Example:
        if isinstance(query, str | os.PathLike):
            path = os.fsdecode(query)
            if not path.lower().endswith(".npy"):
                return self._of_file(path, _checked_window(window))
            return dataclasses.replace(self.of(_load(path), window), name=path)
        if window is not None:
            raise UsageError(
                "A window needs an image file. To search by part of an array, slice it."
            )
        if isinstance(query, Hit):
            return self.of_row(self._snapshot.row_of(query.id))
        if isinstance(query, Scene):
            return self._of_file(query.path, query.window)
        if isinstance(query, bytes | bytearray):
            query = self._decoded(bytes(query))
        if isinstance(query, Pixels):
            return Example("image", read=lambda _: query)
        return self._of_array(query)

    def of_all(self, given: Any) -> list[Example]:
        """One example or several, embedded. A list of floats is one vector."""
        several = isinstance(given, Iterable) and not isinstance(given, str | bytes | np.ndarray)
        items = list(given) if several or self._is_vectors(given) else [given]
        if items and all(isinstance(item, float | np.floating) for item in items):
            items = [items]
        examples = (self._of_id_or(item) for item in items if item is not None)
        return [example for batch in self.embedded(examples) for example in batch]

    def _of_id_or(self, example: Any) -> Example:
        """As `of`, but text that is a scene's id means that scene."""
        if isinstance(example, str | int | np.integer):
            if rows := self._snapshot.rows_of([name := str(example)]):
                return self.of_row(rows[name])
            if not scene_exists(name) and not Path(name).exists():
                raise InputError(f"{self._snapshot.no_such_scene(name)} No file has that name.")
        return self.of(example)

    def of_each(self, queries: Any, window: Sequence[int] | None) -> Iterator[Example]:
        """Folders give their images, and arrays of (n, dimension) their rows."""
        single = isinstance(queries, str | bytes | os.PathLike | Dataset)
        single |= isinstance(queries, np.ndarray) and queries.ndim <= 3
        for query in [queries] if single or not isinstance(queries, Iterable) else queries:
            name = os.fsdecode(query) if isinstance(query, str | os.PathLike) else ""
            if name.lower().endswith(".npy") and self._is_vectors(rows := _load(name)):
                yield from (Example(f"{name}[{i}]", row) for i, row in enumerate(rows))
            elif self._is_vectors(query):
                yield from (Example(f"vector {i}", row) for i, row in enumerate(query))
            elif isinstance(query, Dataset) or _is_folder(name):
                yield from self._of_folder(query, name, _checked_window(window))
            else:
                yield self.of(query, window)

    def embedded(self, examples: Iterable[Example]) -> Iterator[list[Example]]:
        """The examples in batches, each with its vector."""
        waiting = iter(examples)
        while batch := list(islice(waiting, _BATCH)):
            images = [i for i, example in enumerate(batch) if example.vector is None]
            step = self._encoder().batch_size if images else 1
            for start in range(0, len(images), step):
                self._embed(batch, images[start : start + step])
            yield [example for example in batch if example.vector is not None]

    def _embed(self, batch: list[Example], which: list[int]) -> None:
        threads = min(len(which), core_count())
        inputs = ordered_map(self._prepare, [batch[i] for i in which], threads)
        ready = {i: array for i, array in zip(which, inputs, strict=True) if array is not None}
        for i, vector in zip(ready, self._encoder().encode(list(ready.values())), strict=True):
            batch[i] = dataclasses.replace(batch[i], vector=vector)

    def _prepare(self, example: Example) -> NDArray[Any] | None:
        if example.read is None:
            return None
        encoder, name = self._encoder(), example.name if example.image else ""
        try:
            return encoder.prepare_query(example.read(encoder.max_side), name)
        except (InputError, NotFoundError) as error:
            named = example.image is None or Path(example.image).name in str(error)
            message = str(error) if named else f"{example.name}: {error}"
            if not example.optional:
                raise type(error)(message) from error
            _log.warning("Skipped a query. %s", message)
            return None

    def _of_folder(self, folder: Any, name: str, window: Window | None) -> Iterator[Example]:
        self._encoder()  # an index without one should say so before a long listing
        dataset = folder if isinstance(folder, Dataset) else open_dataset(folder)
        own = None if dataset.read_options == ReadOptions() else dataset.read_options
        for skipped in dataset.skipped:
            _log.warning("Skipped the query %s", skipped)
        for scene in dataset:
            example = self._of_file(scene.path, scene.window or window, own)
            yield dataclasses.replace(example, name=str(Path(name, scene.id)), optional=True)

    def _of_file(self, name: str, window: Window | None, own: ReadOptions | None = None) -> Example:
        snapshot = self._snapshot
        if _is_folder(name):
            raise UsageError(f"{name} is a folder. Give one image, or use search_many.")
        if not scene_exists(path := str(Path(name).absolute())):
            is_id = snapshot.rows_of([name])
            hint = "It is a scene's id: give it as --id (id=)." if is_id else "Check the path."
            raise NotFoundError(f"The query {name!r} does not exist. {hint}")
        cut = [scene for scene in snapshot.records.rows_by_path([path]) if snapshot.live[scene[2]]]
        row = next((row for _, cut_at, row in cut if cut_at == window), None)
        recorded = snapshot.read_options(cut[0][2]) if cut else snapshot.origins.read_options(0)
        read = self.reader(partial(read_pixels, path, window), own or recorded)
        return Example(scene_id(name, window), read=read, image=path, row=row)

    def _decoded(self, data: bytes) -> Pixels:
        def read(options: ReadOptions, side: int | None) -> Pixels:
            return pixels_from_upload(data, options.max_pixels, options, side)

        recorded = self._snapshot.origins.read_options(0)
        return self.reader(read, recorded)(self._encoder().max_side)

    def _of_array(self, query: Any) -> Example:
        if not isinstance(query, Image) and not np.ma.isMaskedArray(query):
            query = as_numbers(query, "query")
            if query.ndim == 1 or query.shape == (1, self._snapshot.index.dimension):
                return Example("vector", query.ravel())
            if self._is_vectors(query):
                raise UsageError(
                    f"The query has the shape {query.shape}, like {len(query)} vectors: use "
                    "search_many. If it is an image of one band, give it a third axis."
                )
        recorded = self._snapshot.origins.read_options(0)
        return Example("image", read=self.reader(partial(pixels_from_array, query), recorded))

    def _is_vectors(self, query: Any) -> bool:
        if not isinstance(query, np.ndarray) or query.ndim != 2:
            return False
        if self._snapshot.meta["encoder"] is None:
            return True
        return query.dtype.kind == "f" and len(query.T) == self._snapshot.index.dimension

    def reader(
        self, read: Callable[[ReadOptions, int | None], Pixels], recorded: ReadOptions
    ) -> Callable[[int | None], Pixels]:
        # What was said of the index's files does not hold for those of another sensor.
        own = bool(self._reading.keys() & {"sensor", "bands"})
        base = ReadOptions(max_pixels=recorded.max_pixels) if own else recorded
        options = dataclasses.replace(base, **self._reading, min_valid=0)

        def read_query(side: int | None) -> Pixels:
            try:
                return read(options, side)
            except InputError as error:
                if own or not (recorded.sensor or recorded.bands):
                    raise
                raise InputError(
                    f"{error} (A query is read with the index's --sensor and --bands unless it "
                    "is given its own, such as --bands red,green,blue.)"
                ) from error

        return read_query


def _is_folder(name: str) -> bool:
    return bool(name) and Path(name).is_dir() and not scene_exists(name)


def _checked_window(window: Sequence[int] | None) -> Window | None:
    if window is None:
        return None
    values = np.asarray(window)
    if values.shape != (4,) or values.dtype.kind not in "iu":
        raise UsageError(f"A window is column, row, width and height in pixels, not {window!r}.")
    return Window(*values.tolist())


def _load(path: str) -> NDArray[Any]:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except FileNotFoundError as error:
        raise NotFoundError(f"The query {path!r} does not exist. Check the path.") from error
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} is not a NumPy array of numbers. Save it with np.save."
        ) from error
