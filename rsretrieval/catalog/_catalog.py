"""The public face of the catalog."""

from __future__ import annotations

import inspect
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, NotFoundError, UsageError
from rsretrieval.catalog._areas import Area
from rsretrieval.catalog._bundle import LEAST_SHARED_HITS, Agreement, export_bundle, locate
from rsretrieval.catalog._conditions import Where
from rsretrieval.catalog._evaluation import Evaluation, evaluate
from rsretrieval.catalog._examples import Examples
from rsretrieval.catalog._filters import Day, Filter
from rsretrieval.catalog._hits import Added, Hit
from rsretrieval.catalog._marks import Marks, read_ids, rows_of_typed
from rsretrieval.catalog._neighbours import Search
from rsretrieval.catalog._places import row_at
from rsretrieval.catalog._queries import READ_OPTIONS, Queries, Query
from rsretrieval.catalog._results import Hits, StoredHits, hits_of, with_surroundings
from rsretrieval.catalog._snapshot import Selection, Snapshot
from rsretrieval.datasets.files import is_folder
from rsretrieval.features.encoders import BoundEncoder, Exported, encoder_from_spec
from rsretrieval.index.store import MAGIC, BuildOptions, Editor, IndexState, editing

if TYPE_CHECKING:
    from PIL.Image import Image

    from rsretrieval.catalog._finding import Finder
    from rsretrieval.datasets import Dataset, Scene
    from rsretrieval.features import Encoder
    from rsretrieval.features.encoders import Model

PathLike = str | os.PathLike[str]
Ids = str | int | Hit | Iterable[str | int | Hit]

_NO_EXAMPLES = ()
_CATALOG_OPTIONS = ("learn", "tile", "stride")  # of a build; the others are the index's


class Catalog:
    """Scenes, their embeddings and the encoder that made them, in one .rsr file.

    Get one from `build` or `open`. Threads may share it, also while one of them updates it.
    """

    _state: Snapshot | None
    _root: str | None
    _allow_network: bool
    _bundle: Exported | None
    _encoder_options: dict[str, Any]
    _bound: BoundEncoder | None
    _loading: threading.Lock
    _updating: threading.Lock

    def __init__(self, *_: object) -> None:
        raise TypeError("Use Catalog.build(features, path) or Catalog.open(path).")

    @classmethod
    def build(
        cls, features: PathLike, path: PathLike, *, metric: str | None = None, **options: Any
    ) -> Self:
        """Index a features folder, or others' Parquet, .npy or HDF5, and return it open.

        The options are those of `EdgeANN.build`. `max_size` counts the scene records too.
        `learn=True` learns a map from the labels. `tile` and `stride` pool rasters of embeddings.
        """
        from rsretrieval.catalog._indexing import build_catalog

        build_catalog(Path(features), Path(path), options | {"metric": metric})
        return cls.open(path)

    @staticmethod
    def check_build(path: PathLike, **options: Any) -> None:
        """Raise now, before a long embedding job, if these options or this path will not do.

        A path will not do if it names a file other than an index, which `build` would replace.
        """
        BuildOptions.checked(**{k: v for k, v in options.items() if k not in _CATALOG_OPTIONS})
        if (file := Path(path)).is_file() and file.suffix.lower() != ".rsr":
            with file.open("rb") as existing:
                if existing.read(len(MAGIC)) not in (MAGIC, b""):
                    raise UsageError(f"{file} exists and is not an index. Choose another name.")

    @classmethod
    def open(
        cls,
        path: PathLike,
        *,
        root: PathLike | None = None,
        weights: PathLike | None = None,
        encoder: Encoder | Model | None = None,
        allow_network: bool = False,
    ) -> Self:
        """Open an index or a bundle as it is now.

        Args:
            path: An .rsr file or a bundle's folder.
            root: Where the imagery has moved: the folder that scene ids start from.
            weights: Where the encoder's weights have moved.
            encoder: Your own encoder, if it made the embeddings, or one from `load_encoder`.
            allow_network: Let thumbnails and `duplicates` fetch scenes that the index names by URL.
        """
        if root is not None and not is_folder(str(Path(root).absolute())):
            raise NotFoundError(f"The root {os.fspath(root)} is not a folder. Check the path.")
        self = cls.__new__(cls)
        file, self._bundle = locate(path)
        self._root = None if root is None else os.path.normpath(Path(root).absolute())
        self._encoder_options = {"weights": weights, "encoder": encoder}
        self._bound, self._loading = None, threading.Lock()
        self._allow_network, self._updating = allow_network, threading.Lock()
        self._state = self._snapshot_of(IndexState(file.absolute()))
        return self

    def search(
        self,
        query: Any = None,
        k: int = 10,
        *,
        id: str | int | None = None,
        at: Sequence[float] | None = None,
        window: Sequence[int] | None = None,
        like: Any = _NO_EXAMPLES,
        unlike: Any = _NO_EXAMPLES,
        exclude_source: bool = False,
        exclude_overlap: bool = False,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
        area: Area | None = None,
        effort: int | None = None,
        recall: float | None = None,
        exact: bool = False,
        **read_options: Any,
    ) -> Hits:
        """The k scenes most like the query, among those that pass the filters.

        Args:
            query: An image file or its bytes, an image array, a vector, a .npy file of either,
                or a Hit. Bytes are safe to take from strangers: they can name no other file.
            k: How many hits to return.
            id: In place of a query, an indexed scene.
            at: In place of a query, the indexed scene at a longitude and latitude.
            window: Column, row, width and height of the query file, in pixels.
            like: More examples to be near, in any form that `find` takes. They need no query.
            unlike: Examples to be far from. They are never among the hits.
            exclude_source: Leave out every scene cut from the image of the query or of `like`.
            exclude_overlap: Leave out only the scenes that overlap those, or a better hit.
            bbox: West, south, east and north in degrees. West above east crosses 180.
            label: One label, or any of several.
            since: The first date. "2020" and "2020-06" stand for the whole period.
            until: The last date, which is included.
            where: {"country": ["France", "Spain"]}, or conditions such as "cloud<10".
            area: Polygons that a scene must touch, as a GeoJSON file or mapping or from shapely.
            effort: Examine about this many rows.
            recall: Or search hard enough for this recall.
            exact: Or compare with every scene.
            **read_options: sensor, bands, units, scale, offset, nodata and max_pixels, for a query
                that is not to be read as the indexed imagery was.
        """
        snapshot, selection = self._snapshot, None
        if not (
            bbox is None
            and label is None
            and where is None
            and area is None
            and since is until is None
        ):
            selection = snapshot.select(Filter.of(bbox, label, since, until, where, area))
        search = Search(snapshot, k, selection, effort, recall, exact)
        # A vector or an id alone needs no reading and no refining, and its search is so quick
        # that preparing for either would show.
        if (
            like is unlike is _NO_EXAMPLES
            and at is window is None
            and not (read_options or exclude_source or exclude_overlap)
        ):
            if id is None and type(query) is np.ndarray and query.ndim == 1:
                return search.plain(Query("vector", query))
            if id is not None and query is None:
                row = snapshot.row_of(name := str(id))
                return search.plain(Query(name, snapshot.index.vectors(row), row))
        queries = Queries(snapshot, self._encoder, read_options)
        if sum(part is not None for part in (query, id, at)) > 1:
            raise UsageError("Give only one of a query, --id and --at. Add others with --like.")
        if window is not None and query is None:
            raise UsageError("A window needs an image file as the query.")
        examples = Examples(snapshot, queries, like, unlike)
        if query is not None:
            examples.like.insert(0, queries.of(query, window))
        elif id is not None or at is not None:
            row = snapshot.row_of(str(id)) if at is None else row_at(snapshot, at)
            examples.like.insert(0, Query(snapshot.records.ids([row])[0], row=row))
        wanted, unwanted = map(queries.all_embedded, (examples.like, examples.unlike))
        if not wanted:
            raise UsageError("Give something to search by: a query, --id, --at or --like.")
        search.refine(wanted[1:], unwanted, exclude_source, exclude_overlap)
        return search.run(wanted[:1])[0]

    def search_many(
        self,
        queries: Any,
        k: int = 10,
        *,
        window: Sequence[int] | None = None,
        like: Any = _NO_EXAMPLES,
        unlike: Any = _NO_EXAMPLES,
        exclude_source: bool = False,
        exclude_overlap: bool = False,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
        area: Area | None = None,
        effort: int | None = None,
        recall: float | None = None,
        exact: bool = False,
        **read_options: Any,
    ) -> list[Hits]:
        """`search` in batches, for a folder, a Dataset, an (n, d) array or a list of queries.

        An unreadable image in a folder is left out with a warning.
        """
        snapshot = self._snapshot
        selection = snapshot.select(Filter.of(bbox, label, since, until, where, area))
        search = Search(snapshot, k, selection, effort, recall, exact)
        maker = Queries(snapshot, self._encoder, read_options)
        examples = Examples(snapshot, maker, like, unlike)
        wanted, unwanted = map(maker.all_embedded, (examples.like, examples.unlike))
        search.refine(wanted, unwanted, exclude_source, exclude_overlap)
        batches = list(map(search.run, maker.embedded(maker.of_each(queries, window))))
        if batches and not any(batches):
            raise InputError("None of the queries could be used, for the reasons given above.")
        return [hits for batch in batches for hits in batch]

    def find(
        self,
        like: Any = (),
        unlike: Any = (),
        *,
        marks: Marks | PathLike | None = None,
        threshold: float | None = None,
        **filters: Any,
    ) -> Hits:
        """Every scene of the kind that the examples show, best first, each with a `score`.

        Liked scenes come first, with a score of 1, and unliked ones never come back.

        Args:
            like: One example or several. Each is a scene's id, a `Hit`, anything that can be a
                query, a folder, a (longitude, latitude), GeoJSON points or polygons, or a CSV,
                GeoJSON or text file that lists any of those.
            unlike: Examples of other kinds, in the same forms.
            marks: More of both, as `Marks` or a file of them.
            threshold: The least score to return, from 0 to 1. By default the model chooses it.
            **filters: The filters and read options of `search`.
        """
        return self._finder(like, unlike, marks, filters).find(threshold)

    def suggest(
        self,
        like: Any = (),
        unlike: Any = (),
        k: int = 20,
        *,
        marks: Marks | PathLike | None = None,
        **filters: Any,
    ) -> Hits:
        """The k unmarked scenes whose marks would teach `find` the most.

        They are those that it is least sure of, and unlike each other. The other arguments are
        those of `find`.
        """
        return self._finder(like, unlike, marks, filters).suggest(k)

    def duplicates(
        self,
        threshold: float | None = None,
        *,
        across: str | None = None,
        keep_list: PathLike | None = None,
        drop_list: PathLike | None = None,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
        area: Area | None = None,
    ) -> list[Hits]:
        """Groups of scenes that show the same picture, largest first. The filters are `search`'s.

        Copies are confirmed on the pixels, and may be brighter, compressed, resized, turned or
        cropped. Where the imagery is not at hand, a distance taken from this index decides.

        Args:
            threshold: Read no pixels, and group each first scene with those within this distance.
            across: Return only the groups whose scenes differ in this column, such as "split".
            keep_list: Write here a CSV manifest of all scenes, with only one of each group.
            drop_list: Write here the ids of the scenes that `keep_list` leaves out, for `remove`.
        """
        from rsretrieval.catalog._copies import find_duplicates

        snapshot = self._snapshot
        rows = _rows(snapshot, snapshot.select(Filter.of(bbox, label, since, until, where, area)))
        keep, drop = (None if path is None else Path(path) for path in (keep_list, drop_list))
        return find_duplicates(snapshot, rows, threshold, across, keep, drop)

    def scene(self, id: str | int) -> Scene:
        """An indexed scene's record. Its `path` is "" if no image is known."""
        snapshot = self._snapshot
        return snapshot.records.scene(snapshot.row_of(str(id)))

    def scenes(self, **filters: Any) -> Iterator[Scene]:
        """The records of the scenes that pass the filters of `search`, in row order."""
        snapshot = self._snapshot
        return snapshot.scenes(_filter(filters))

    def select(self, **filters: Any) -> Hits:
        """The scenes that pass the filters of `search`, as hits in row order, at distance 0.

        Records are read only when they are used, so this is the quick way to count a large
        collection, to draw a sample from it, to get its boxes or to write it out.
        """
        snapshot = self._snapshot
        rows = _rows(snapshot, snapshot.select(_filter(filters)))
        return hits_of(snapshot, "scenes", StoredHits(snapshot, rows, np.zeros(len(rows))))

    def vectors(self, ids: Ids) -> NDArray[np.float32]:
        """The stored vectors of these scenes, as an (n, d) array in the order given.

        A packed index gives the approximations that it keeps, and a cosine index unit vectors.
        """
        return self._snapshot.vectors(_names(ids)).astype(np.float32, copy=False)

    def thumbnail(
        self, id: str | int | Hit, side: int = 256, *, surroundings: bool = False
    ) -> Image | None:
        """A picture of a scene, or None if its imagery is not at hand.

        Args:
            id: The scene.
            side: The most pixels on the longer side.
            surroundings: Show a tile, outlined, among the tiles around it.
        """
        snapshot = self._snapshot
        row = snapshot.row_of(_names(id)[0])
        return (
            with_surroundings(snapshot, row, side)
            if surroundings
            else snapshot.thumbnail(row, side)
        )

    def evaluate(
        self,
        k: int = 10,
        *,
        queries: int = 10_000,
        seed: int = 0,
        features: PathLike | None = None,
        exclude_source: bool = False,
        effort: int | None = None,
        recall: float | None = None,
        exact: bool = False,
    ) -> Evaluation:
        """Measure precision by the scenes' labels, and recall against exact search.

        Args:
            k: The hits to score for each query.
            queries: The most scenes to search by. They are drawn at random.
            seed: Another seed draws another sample.
            features: The embeddings that a packed index was built from, if they have moved.
            exclude_source: Keep tiles of the query's own image out of the label scores.
            effort: As in `search`.
            recall: As in `search`.
            exact: As in `search`.
        """
        return evaluate(
            self._snapshot,
            k=k,
            queries=queries,
            seed=seed,
            features=None if features is None else Path(features),
            exclude_source=exclude_source,
            tuning={"effort": effort, "recall": recall, "exact": exact},
        )

    def export(
        self,
        folder: PathLike,
        *,
        int8: bool = False,
        weights: PathLike | None = None,
        min_agreement: float = LEAST_SHARED_HITS,
    ) -> Agreement | None:
        """Write a bundle: the index with its encoder, for a device without torch.

        Args:
            folder: Where to write it.
            int8: Store 8-bit weights, which take about a quarter of the space.
            weights: Where the encoder's weights have moved, if `open` was not told.
            min_agreement: Refuse an export that finds a smaller share of torch's top ten hits.

        Returns:
            How well the exported encoder agrees with torch, or None if it needed no export.
        """
        return export_bundle(
            self._snapshot,
            Path(folder),
            int8=int8,
            weights=weights or self._encoder_options["weights"],
            least_shared_hits=min_agreement,
        )

    def add(
        self,
        source: PathLike | Dataset,
        *,
        replace: bool = False,
        prefix: str = "",
        strict: bool = False,
        **options: Any,
    ) -> Added:
        """Add imagery, or embeddings from the same encoder, in one step that a crash cannot split.

        Args:
            source: An image, a folder, a manifest, a `Dataset`, or embeddings.
            replace: Replace scenes that are in the index already, instead of keeping them.
            prefix: Put before each new id, for other images that have the names of indexed ones.
            strict: Stop at an unreadable image, and add nothing.
            **options: As in `open_dataset`. Tiling and read options default to the index's.
        """
        from rsretrieval.catalog._adding import Addition  # it needs Arrow; a search does not

        with self._edit() as (editor, snapshot):
            addition = Addition(snapshot, replace=replace, prefix=prefix)
            return addition.run(editor, source, self._encoder, strict, options)

    def remove(self, ids: Ids = (), *, from_file: PathLike | None = None) -> int:
        """Remove scenes, and return how many. If one is unknown, none is removed.

        Args:
            ids: One id or hit, or several.
            from_file: A file with one id a line, or a CSV or GeoJSON file with an `id` column.
        """
        names = _names(ids) + ([] if from_file is None else read_ids(Path(from_file)))
        with self._edit() as (editor, snapshot):
            rows = rows_of_typed(snapshot, names)
            for name in names:
                if name not in rows:
                    raise InputError(f"{snapshot.no_such_scene(name)} Nothing was removed.")
            editor.append(remove=(removed := sorted(set(rows.values()))))
        return len(removed)

    def compact(self) -> None:
        """Rewrite the file with additions and removals folded in."""
        from rsretrieval.catalog._indexing import compacted

        with self._edit() as (editor, snapshot):
            editor.compact(None if snapshot.index.attached_meta is None else compacted(snapshot))

    def verify(self) -> None:
        """Check every byte against the checksums, and raise an error that names any damage."""
        snapshot = self._snapshot
        snapshot.index.verify()
        if self._bundle is not None:
            self._bundle.verify(snapshot.meta["encoder"] or {})

    def info(self) -> dict[str, Any]:
        """`EdgeANN.info`, with the encoder, the source, and the labels and columns to filter on."""
        return self._snapshot.info()

    def close(self) -> None:
        """Let go of the file. Hits that were returned stay usable."""
        self._state = None

    def __len__(self) -> int:
        return self._snapshot.index.count

    def __contains__(self, id: object) -> bool:
        return bool(self._snapshot.rows_of([str(id)]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        options: dict[str, Any] = {"root": self._root, "allow_network": self._allow_network}
        reopen = partial(type(self).open, **options, **self._encoder_options)
        return reopen, (self._snapshot.path,)

    def __repr__(self) -> str:
        if (state := self._state) is None:
            return "<Catalog: closed>"
        return f"<Catalog {str(state.path)!r}: {state.index.count:,} scenes>"

    @property
    def _snapshot(self) -> Snapshot:
        if (state := self._state) is None:
            raise UsageError("This catalog is closed. Open it again.")
        state.index.check_length()  # records are mapped too, and would raise SIGBUS
        return state

    def _snapshot_of(self, index: IndexState) -> Snapshot:
        return Snapshot(index, self._root, self._allow_network)

    def _finder(self, like: Any, unlike: Any, marks: Any, options: dict[str, Any]) -> Finder:
        from rsretrieval.catalog._finding import Finder

        snapshot = self._snapshot
        reading = {name: options.pop(name) for name in READ_OPTIONS if name in options}
        selection = snapshot.select(_filter(options))
        queries = Queries(snapshot, self._encoder, reading)
        return Finder(
            snapshot, selection, queries, Examples(snapshot, queries, like, unlike, marks)
        )

    def _encoder(self) -> BoundEncoder:
        """Loaded for the first image, so that a search by id or vector needs no weights."""
        if self._bound is not None:
            return self._bound
        snapshot = self._snapshot
        if (spec := snapshot.meta["encoder"]) is None:
            raise InputError(
                f"{snapshot.path} holds embeddings that were made elsewhere, so it has no "
                "encoder for images. Use a scene id (--id), or a vector from the same model."
            )
        with self._loading:
            if self._bound is None:
                self._bound = encoder_from_spec(spec, bundle=self._bundle, **self._encoder_options)
            return self._bound

    @contextmanager
    def _edit(self) -> Iterator[tuple[Editor, Snapshot]]:
        """Hold the writers' lock, and give the newest state, which may be another writer's."""
        with self._updating, editing(self._snapshot.index) as editor:
            try:
                yield editor, self._snapshot_of(editor.snapshot)
            finally:
                if self._state is not None:
                    self._state = self._snapshot_of(editor.snapshot)


def _names(ids: Ids) -> list[str]:
    given = [ids] if isinstance(ids, str) or not isinstance(ids, Iterable) else ids
    return [str(getattr(item, "id", item)) for item in given]


def _filter(filters: dict[str, Any]) -> Filter:
    known = inspect.signature(Filter.of).parameters
    for name in filters.keys() - known:
        raise UsageError(f"There is no filter {name!r}. Choose from {', '.join(known)}.")
    return Filter.of(**filters)


def _rows(snapshot: Snapshot, selection: Selection | None) -> NDArray[np.int64]:
    return np.flatnonzero(snapshot.live) if selection is None else selection.rows
