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
from rsretrieval.catalog._bundle import LEAST_SHARED_HITS, Agreement, export_bundle, locate
from rsretrieval.catalog._conditions import Where
from rsretrieval.catalog._copies import find_duplicates
from rsretrieval.catalog._evaluation import Evaluation, evaluate
from rsretrieval.catalog._filters import Day, Filter
from rsretrieval.catalog._hits import Added, Hit
from rsretrieval.catalog._indexing import build_catalog, compacted
from rsretrieval.catalog._neighbours import Search
from rsretrieval.catalog._places import row_at
from rsretrieval.catalog._queries import Examples
from rsretrieval.catalog._results import Hits, StoredHits, hits_of
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.features.encoders import BoundEncoder, Exported, encoder_from_spec
from rsretrieval.index.store import MAGIC, BuildOptions, Editor, IndexState, editing

if TYPE_CHECKING:
    from PIL.Image import Image

    from rsretrieval.datasets import Dataset, Scene
    from rsretrieval.features import Encoder
    from rsretrieval.features.encoders import Model

PathLike = str | os.PathLike[str]
Ids = str | int | Hit | Iterable[str | int | Hit]


class Catalog:
    """Scenes, their embeddings and the encoder that made them, in one .rsr file.

    Get one from `build` or `open`. Threads may share it, also while one of them updates it.
    """

    _state: Snapshot | None
    _root: str | None
    _bundle: Exported | None
    _encoder_options: dict[str, Any]
    _bound: BoundEncoder | None
    _loading: threading.Lock

    def __init__(self, *_: object) -> None:
        raise TypeError("Use Catalog.build(features, path) or Catalog.open(path).")

    @classmethod
    def build(
        cls, features: PathLike, path: PathLike, *, metric: str | None = None, **options: Any
    ) -> Self:
        """Index a features folder, or others' Parquet, .npy or HDF5, and return it open.

        The options are those of `EdgeANN.build`. `max_size` counts the scene records too.
        """
        build_catalog(Path(features), Path(path), options | {"metric": metric})
        return cls.open(path)

    @staticmethod
    def check_build(path: PathLike, **options: Any) -> None:
        """Raise now, before a long embedding job, if these options or this path will not do.

        A path will not do if it names a file other than an index, which `build` would replace.
        """
        BuildOptions.checked(**options)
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
    ) -> Self:
        """Open an index or a bundle as it is now.

        Args:
            root: Where the imagery has moved: the folder that scene ids start from.
            weights: Where the encoder's weights have moved.
            encoder: Your own encoder, if it made the embeddings, or one from `load_encoder`.
        """
        if root is not None and not Path(root).is_dir():
            raise NotFoundError(f"The root {os.fspath(root)} is not a folder. Check the path.")
        self = cls.__new__(cls)
        file, self._bundle = locate(path)
        self._root = None if root is None else os.path.normpath(Path(root).absolute())
        self._encoder_options = {"weights": weights, "encoder": encoder}
        self._bound, self._loading = None, threading.Lock()
        self._state = Snapshot(IndexState(file.absolute()), self._root)
        return self

    def search(
        self,
        query: Any = None,
        k: int = 10,
        *,
        id: str | int | None = None,
        at: Sequence[float] | None = None,
        window: Sequence[int] | None = None,
        like: Any = (),
        unlike: Any = (),
        exclude_source: bool = False,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
        effort: int | None = None,
        recall: float | None = None,
        exact: bool = False,
        **read_options: Any,
    ) -> Hits:
        """The k scenes most like the query, among those that pass the filters.

        Args:
            query: An image file or its bytes, an image array, a vector, a .npy file of either,
                or a Hit. Bytes are safe to take from strangers: they can name no other file.
            id, at: In place of a query, an indexed scene: by id, or by (longitude, latitude).
            window: (column, row, width, height) of the query file, in pixels.
            like, unlike: More examples, each a scene id or a query. `like` alone will do.
            exclude_source: Leave out every scene cut from the image of the query or of `like`.
            bbox: (west, south, east, north) in degrees; west above east crosses 180.
            label: One label, or any of several.
            since, until: Dates, both included. "2020" and "2020-06" stand for the whole period.
            where: {"country": ["France", "Spain"]}, or conditions such as "cloud<10".
            effort, recall, exact: As in `EdgeANN.search`.
            read_options: sensor, bands, units, scale, offset, nodata and max_pixels, for a query
                that is not to be read as the indexed imagery was.
        """
        snapshot = self._snapshot
        mask = snapshot.mask(Filter.of(bbox, label, since, until, where))
        examples = Examples(snapshot, self._encoder, read_options)
        if sum(part is not None for part in (query, id, at)) > 1:
            raise UsageError("Give only one of a query, --id and --at. Add others with --like.")
        if window is not None and query is None:
            raise UsageError("A window needs an image file as the query.")
        wanted = examples.of_all(like)
        if query is not None:
            wanted[:0] = next(examples.embedded([examples.of(query, window)]))
        elif id is not None:
            wanted.insert(0, examples.of_row(snapshot.row_of(str(id))))
        elif at is not None:
            wanted.insert(0, examples.of_row(row_at(snapshot.records, snapshot.live, at)))
        elif not wanted:
            raise UsageError("Give something to search by: a query, --id, --at or --like.")
        tuning = {"effort": effort, "recall": recall, "exact": exact}
        unwanted = examples.of_all(unlike)
        search = Search(snapshot, k, mask, wanted[1:], unwanted, exclude_source, tuning)
        return search.run(wanted[:1])[0]

    def search_many(
        self,
        queries: Any,
        k: int = 10,
        *,
        window: Sequence[int] | None = None,
        like: Any = (),
        unlike: Any = (),
        exclude_source: bool = False,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
        effort: int | None = None,
        recall: float | None = None,
        exact: bool = False,
        **read_options: Any,
    ) -> list[Hits]:
        """`search` in batches, for a folder, a Dataset, an (n, d) array or a list of queries.

        An unreadable image in a folder is left out with a warning.
        """
        snapshot = self._snapshot
        mask = snapshot.mask(Filter.of(bbox, label, since, until, where))
        examples = Examples(snapshot, self._encoder, read_options)
        tuning = {"effort": effort, "recall": recall, "exact": exact}
        wanted, unwanted = examples.of_all(like), examples.of_all(unlike)
        search = Search(snapshot, k, mask, wanted, unwanted, exclude_source, tuning)
        batches = list(map(search.run, examples.embedded(examples.of_each(queries, window))))
        if batches and not any(batches):
            raise InputError("None of the queries could be used, for the reasons given above.")
        return [hits for batch in batches for hits in batch]

    def duplicates(
        self,
        threshold: float | None = None,
        *,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
    ) -> list[Hits]:
        """Groups of near-identical scenes, largest first.

        A group is its first scene and those within `threshold` of it. The default threshold is
        taken from the distances within this index.
        """
        snapshot = self._snapshot
        mask = snapshot.mask(Filter.of(bbox, label, since, until, where))
        return find_duplicates(snapshot, mask, threshold)

    def scene(self, id: str | int) -> Scene:
        """An indexed scene's record. Its `path` is "" if no image is known."""
        snapshot = self._snapshot
        return snapshot.records.scene(snapshot.row_of(str(id)))

    def scenes(self, **filters: Any) -> Iterator[Scene]:
        """The records of the scenes that pass the filters of `search`, in row order."""
        snapshot = self._snapshot
        return map(snapshot.records.scene, _passing(snapshot, filters))

    def select(self, **filters: Any) -> Hits:
        """The scenes that pass the filters of `search`, as hits in row order, at distance 0.

        Records are read only when they are used, so this is the quick way to count a large
        collection, to draw a sample from it, to get its boxes or to write it out.
        """
        snapshot = self._snapshot
        rows = _passing(snapshot, filters)
        return hits_of(snapshot, "scenes", StoredHits(snapshot, rows, np.zeros(len(rows))))

    def vectors(self, ids: Ids) -> NDArray[np.float32]:
        """The stored vectors of these scenes, as an (n, d) array in the order given.

        A packed index gives the approximations that it keeps, and a cosine index unit vectors.
        """
        snapshot, names = self._snapshot, _names(ids)
        known = snapshot.rows_of(names)
        rows = [known[name] if name in known else snapshot.row_of(name) for name in names]
        return snapshot.index.vectors(np.array(rows, np.int64)).astype(np.float32, copy=False)

    def thumbnail(self, id: str | int | Hit, side: int = 256) -> Image | None:
        """A picture of a scene, at most `side` pixels long. None if its imagery is not at hand."""
        snapshot = self._snapshot
        return snapshot.thumbnail(snapshot.row_of(_names(id)[0]), side)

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
            replace: Replace scenes that are in the index already, instead of keeping them.
            prefix: Put before each new id, for other images that have the names of indexed ones.
            strict: Stop at an unreadable image, and add nothing.
            options: As in `open_dataset`. Tiling and read options default to the index's.
        """
        from rsretrieval.catalog._adding import Addition  # it needs Arrow; a search does not

        with self._edit() as (editor, snapshot):
            addition = Addition(snapshot, replace=replace, prefix=prefix)
            return addition.run(editor, source, self._encoder, strict, options)

    def remove(self, ids: Ids) -> int:
        """Remove scenes, and return how many. If one is unknown, none is removed."""
        names = _names(ids)
        with self._edit() as (editor, snapshot):
            rows = snapshot.rows_of(names)
            for name in names:
                if name not in rows:
                    raise InputError(f"{snapshot.no_such_scene(name)} Nothing was removed.")
            editor.append(remove=list(rows.values()))
        return len(rows)

    def compact(self) -> None:
        """Rewrite the file with additions and removals folded in."""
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
        reopen = partial(type(self).open, root=self._root, **self._encoder_options)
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
        with editing(self._snapshot.index) as editor:
            try:
                yield editor, Snapshot(editor.snapshot, self._root)
            finally:
                if self._state is not None:
                    self._state = Snapshot(editor.snapshot, self._root)


def _names(ids: Ids) -> list[str]:
    given = [ids] if isinstance(ids, str) or not isinstance(ids, Iterable) else ids
    return [str(getattr(item, "id", item)) for item in given]


def _passing(snapshot: Snapshot, filters: dict[str, Any]) -> NDArray[np.int64]:
    """The rows of the scenes that pass."""
    known = inspect.signature(Filter.of).parameters
    for name in filters.keys() - known:
        raise UsageError(f"There is no filter {name!r}. Choose from {', '.join(known)}.")
    mask = snapshot.mask(Filter.of(**filters))
    return np.flatnonzero(snapshot.live if mask is None else snapshot.live & mask)
