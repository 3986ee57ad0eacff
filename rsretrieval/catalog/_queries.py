"""Everything that can stand as a query, turned into a vector."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL.Image import Image

from rsretrieval._errors import InputError, NotFoundError, RSRetrievalError, UsageError
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Dataset, Footprint, Pixels, Scene, Window, open_dataset
from rsretrieval.datasets.files import grant, is_folder, is_url
from rsretrieval.datasets.pixels import (
    ReadOptions,
    ground_size_warning,
    pixels_from_array,
    pixels_from_upload,
    read_pixels,
    thumbnail,
)
from rsretrieval.datasets.scene import scene_exists, scene_id
from rsretrieval.features.encoders import BoundEncoder
from rsretrieval.index.store import as_numbers

READ_OPTIONS = ("sensor", "bands", "units", "scale", "offset", "nodata", "max_pixels")
_BATCH = 256
_SIZE_SAMPLE = 9
_log = logging.getLogger(__name__)


class Query(NamedTuple):
    """It has a vector, a way to read the pixels that will give one, or else a row."""

    name: str
    vector: NDArray[Any] | None = None
    row: int | None = None  # the indexed scene that it is, or was when that was embedded
    read: Callable[[int | None], Pixels] | None = None  # takes the longest side wanted
    image: str | None = None  # the file that it is read from
    window: Window | None = None
    footprint: Footprint | None = None  # known once it has been read
    optional: bool = False  # one of a folder, which may be left out if it is unreadable

    def picture(self, snapshot: Snapshot, side: int) -> Image | None:
        if self.read is None:
            return None if self.row is None else snapshot.thumbnail(self.row, side)
        try:
            return thumbnail(self.read(side), side=side)
        except RSRetrievalError:
            return None


class Queries:
    """Makes the queries of one call."""

    _has_warned = False

    def __init__(
        self, snapshot: Snapshot, encoder: Callable[[], BoundEncoder], reading: dict[str, Any]
    ) -> None:
        for name in reading.keys() - set(READ_OPTIONS):
            raise UsageError(
                f"A search has no option {name!r}. Those for reading a query are "
                f"{', '.join(READ_OPTIONS)}."
            )
        self._snapshot = snapshot
        self._encoder = encoder
        self._reading = {name: value for name, value in reading.items() if value is not None}

    def of(self, query: Any, window: Sequence[int] | None = None, named: bool = True) -> Query:
        """`named` says that the user chose it. A VRT from a list may not reach the network."""
        if isinstance(query, str | os.PathLike):
            if is_url(path := os.fsdecode(query)):
                raise UsageError("A query is not fetched from a URL. Download the image first.")
            if not path.lower().endswith(".npy"):
                return self._of_file(path, _checked_window(window), named=named)
            return self.of(_load(path), window)._replace(name=path)
        if window is not None:
            raise UsageError(
                "A window needs an image file. To search by part of an array, slice it."
            )
        if isinstance(query, Hit):
            return Query(query.id, row=self._snapshot.row_of(query.id))
        if isinstance(query, Scene):
            return self._of_file(query.path, query.window)
        if isinstance(query, bytes | bytearray):
            query = self._decoded(bytes(query))
        if isinstance(query, Pixels):
            return Query("image", read=lambda _: query)
        return self._of_array(query)

    def of_each(
        self, queries: Any, window: Sequence[int] | None, named: bool = True
    ) -> Iterator[Query]:
        """Folders and archives give their images, and arrays of (n, dimension) their rows."""
        single = isinstance(queries, str | bytes | os.PathLike | Dataset)
        single |= isinstance(queries, np.ndarray) and queries.ndim <= 3
        for query in [queries] if single or not isinstance(queries, Iterable) else queries:
            name = os.fsdecode(query) if isinstance(query, str | os.PathLike) else ""
            if name.lower().endswith(".npy") and self._is_vectors(rows := _load(name)):
                yield from (Query(f"{name}[{i}]", row) for i, row in enumerate(rows))
            elif self._is_vectors(query):
                yield from (Query(f"vector {i}", row) for i, row in enumerate(query))
            elif isinstance(query, Dataset) or _is_folder(name):
                yield from self._of_folder(query, name, _checked_window(window))
            elif (
                _holds_files(name)
                and Path(name).is_file()
                and len(packed := open_dataset(name)) > 1
            ):
                yield from self._of_folder(packed, name, _checked_window(window))
            else:
                yield self.of(query, window, named)

    def embedded(self, queries: Iterable[Query]) -> Iterator[list[Query]]:
        """The queries in batches, each with its vector."""
        waiting = iter(queries)
        while batch := list(islice(waiting, _BATCH)):
            stored = [i for i, query in enumerate(batch) if query.vector is None and not query.read]
            vectors = (
                self._snapshot.index.vectors([batch[i].row or 0 for i in stored]) if stored else ()
            )
            for i, vector in zip(stored, vectors, strict=True):
                batch[i] = batch[i]._replace(vector=vector)
            images = [i for i, query in enumerate(batch) if query.vector is None]
            step = self._encoder().batch_size if images else 1
            for start in range(0, len(images), step):
                self._embed(batch, images[start : start + step])
            yield [query for query in batch if query.vector is not None]

    def all_embedded(self, queries: Iterable[Query]) -> list[Query]:
        return [query for batch in self.embedded(queries) for query in batch]

    def _embed(self, batch: list[Query], which: list[int]) -> None:
        threads = min(len(which), core_count())
        inputs = ordered_map(self._prepare, [batch[i] for i in which], threads)
        ready = {i: pair for i, pair in zip(which, inputs, strict=True) if pair is not None}
        vectors = self._encoder().encode([array for array, _ in ready.values()])
        for (i, (_, footprint)), vector in zip(ready.items(), vectors, strict=True):
            batch[i] = batch[i]._replace(vector=vector, footprint=footprint)
            self._check_ground_size(batch[i])

    def _prepare(self, query: Query) -> tuple[NDArray[Any], Footprint | None] | None:
        if query.read is None:
            return None
        encoder, name = self._encoder(), query.name if query.image else ""
        try:
            pixels = query.read(encoder.max_side)
            return encoder.prepare_query(pixels, name), pixels.footprint
        except (InputError, NotFoundError) as error:
            named = query.image is None or Path(query.image).name in str(error)
            message = str(error) if named else f"{query.name}: {error}"
            if not query.optional:
                raise type(error)(message) from error
            _log.warning("Skipped a query. %s", message)
            return None

    def _check_ground_size(self, query: Query) -> None:
        """Warn, once a call, of a query that shows far more or less ground than a scene."""
        if query.footprint is None or query.row is not None or self._has_warned:
            return
        if warning := ground_size_warning(query.name, query.footprint, self._some_footprints):
            self._has_warned = True
            _log.warning("%s", warning)

    @cached_property
    def _some_footprints(self) -> list[Footprint]:
        records = self._snapshot.records
        rows = np.unique(np.linspace(0, len(records), _SIZE_SAMPLE, endpoint=False, dtype=np.int64))
        boxes = records.boxes(rows[: len(records)])
        return [Footprint.from_bbox(*box) for box in boxes[~np.isnan(boxes[:, 0])].tolist()]

    def _of_folder(self, folder: Any, name: str, window: Window | None) -> Iterator[Query]:
        self._encoder()  # an index without one should say so before a long listing
        dataset = folder if isinstance(folder, Dataset) else open_dataset(folder)
        own = dataset.read_options if dataset.read_options.given() else None
        for skipped in dataset.skipped:
            _log.warning("Skipped the query %s", skipped)
        for scene in dataset:
            query = self._of_file(scene.path, scene.window or window, own)
            yield query._replace(name=str(Path(name, scene.id)), optional=True)

    def _of_file(
        self, name: str, window: Window | None, own: ReadOptions | None = None, named: bool = False
    ) -> Query:
        snapshot = self._snapshot
        if _is_folder(name):
            raise UsageError(f"{name} is a folder. Give one image, or use search_many.")
        if not scene_exists(path := name if is_url(name) else str(Path(name).absolute())):
            is_id = snapshot.rows_of([name])
            hint = "It is a scene's id: give it as --id (id=)." if is_id else "Check the path."
            raise NotFoundError(f"The query {name!r} does not exist. {hint}")
        if (named or snapshot._allow_network) and path.lower().endswith(".vrt"):
            grant(path)
        cut = snapshot.cut_from([path])
        row = next((row for _, cut_at, row in cut if cut_at == window), None)
        recorded = (
            snapshot.read_options(cut[0][2]) if cut else snapshot.origins.options_for_others(0)
        )
        read = self._reader(partial(read_pixels, path, window), own or recorded)
        return Query(scene_id(name, window), read=read, image=path, window=window, row=row)

    def _decoded(self, data: bytes) -> Pixels:
        def read(options: ReadOptions, side: int | None) -> Pixels:
            return pixels_from_upload(data, options.max_pixels, options, side)

        recorded = self._snapshot.origins.options_for_others(0)
        return self._reader(read, recorded)(self._encoder().max_side)

    def _of_array(self, query: Any) -> Query:
        if not isinstance(query, Image) and not np.ma.isMaskedArray(query):
            query = as_numbers(query, "query")
            if query.ndim == 1 or query.shape == (1, self._snapshot.index.dimension):
                return Query("vector", query.ravel())
            if self._is_vectors(query):
                raise UsageError(
                    f"The query has the shape {query.shape}, like {len(query)} vectors: use "
                    "search_many. If it is an image of one band, give it a third axis."
                )
        recorded = self._snapshot.origins.options_for_others(0)
        return Query("image", read=self._reader(partial(pixels_from_array, query), recorded))

    def _is_vectors(self, query: Any) -> bool:
        if not isinstance(query, np.ndarray) or query.ndim != 2:
            return False
        if self._snapshot.meta["encoder"] is None:
            return True
        return query.dtype.kind == "f" and len(query.T) == self._snapshot.index.dimension

    def _reader(
        self, read: Callable[[ReadOptions, int | None], Pixels], recorded: ReadOptions
    ) -> Callable[[int | None], Pixels]:
        own = bool(self._reading.keys() & {"sensor", "bands"})
        options = dataclasses.replace(recorded.overridden(**self._reading), min_valid=0)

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
    """A product's folder is one scene."""
    return _holds_files(name) and not scene_exists(str(Path(name).absolute()))


def _holds_files(name: str) -> bool:
    """Whether it is a folder or an archive."""
    return bool(name) and not is_url(name) and is_folder(str(Path(name).absolute()))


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
