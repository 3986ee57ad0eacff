"""`Hits`, the result of every search, and the function that writes them out."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO, overload

import numpy as np
from numpy.typing import NDArray

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import UsageError
from rsretrieval.catalog import _output
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Window

if TYPE_CHECKING:
    from PIL.Image import Image

Positions = slice | Sequence[int] | NDArray[Any]

_BATCH = 4096
_MOST_SHOWN = 1000
_OUTLINE = (255, 214, 0)


def no_picture(*_: object) -> None:
    return None


class StoredHits:
    """Hits whose records are read when they are asked for, so that a million take little memory."""

    def __init__(
        self,
        snapshot: Snapshot,
        rows: NDArray[np.int64],
        distances: NDArray[Any],
        scores: NDArray[Any] | None = None,
        ranks: NDArray[Any] | None = None,
    ) -> None:
        self.snapshot, self.rows, self.scores = snapshot, rows, scores
        self._distances = distances
        self._ranks = np.arange(1, len(rows) + 1) if ranks is None else ranks

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Hit]:
        for start in range(0, len(self), _BATCH):
            yield from self.snapshot.records.hits(*self._parts(slice(start, start + _BATCH)))

    def __getitem__(self, position: int) -> Hit:
        return self.snapshot.records.hits(*self._parts([position]))[0]

    def take(self, positions: Positions) -> StoredHits:
        return StoredHits(self.snapshot, *self._parts(positions))

    def _parts(self, at: Any) -> tuple[Any, Any, Any, Any]:
        scores = None if self.scores is None else self.scores[at]
        return self.rows[at], self._distances[at], scores, self._ranks[at]


class Hits(Sequence[Hit]):
    """A sequence of `Hit`, best first. In a notebook it shows as thumbnails.

    A slice, an array of positions or a boolean mask gives the `Hits` at those positions.

    Attributes:
        query: The name of what was searched for.
        threshold: From `find`: the least score that was returned. Otherwise None.
        suggested_threshold: From `find`: the cut-off that the model chose itself. Otherwise None.
    """

    threshold: float | None = None
    suggested_threshold: float | None = None
    _snapshot: Snapshot | None = None

    def __init__(
        self,
        query: str,
        hits: Iterable[Hit],
        *,
        _thumbnail: Callable[[Hit, int], Image | None] = no_picture,
        _query_thumbnail: Callable[[int], Image | None] = no_picture,
    ) -> None:
        self.query = query
        self._hits = hits if type(hits) is StoredHits else tuple(hits)
        self._thumbnail = _thumbnail
        self._query_thumbnail = _query_thumbnail

    def __len__(self) -> int:
        return len(self._hits)

    def __iter__(self) -> Iterator[Hit]:
        return iter(self._hits)

    @overload
    def __getitem__(self, position: int) -> Hit: ...
    @overload
    def __getitem__(self, position: Positions) -> Hits: ...
    def __getitem__(self, position: int | Positions) -> Hit | Hits:
        if not isinstance(position, slice) and np.ndim(position) == 0:
            return self._hits[position]  # type: ignore[index]
        if not isinstance(position, slice):
            position = np.asarray(position, None if np.size(position) else int)
        part = Hits.__new__(Hits)
        vars(part).update(vars(self))
        if isinstance(self._hits, StoredHits):
            part._hits = self._hits.take(position)
        else:
            part._hits = tuple(self._hits[at] for at in np.arange(len(self))[position].tolist())
        return part

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hits) and (self.query, *self) == (other.query, *other)

    def __reduce__(self) -> tuple[Any, ...]:
        # The thumbnail makers hold an open catalog, which stays in this process.
        cut_offs = {name: value for name, value in vars(self).items() if "threshold" in name}
        return Hits, (self.query, tuple(self)), cut_offs

    def __repr__(self) -> str:
        lines = [f"Hits for {self.query!r}:" + ("" if self else " none")]
        for hit in self[:_MOST_SHOWN]:
            value = hit.distance if hit.score is None else hit.score
            lines.append(f"{hit.rank:4}  {value:<10.4g} {hit.id!r}")
        more = len(self) - _MOST_SHOWN
        return "\n".join([*lines, f"and {more:,} more"] if more > 0 else lines)

    @property
    def scores(self) -> NDArray[np.float64]:
        """Each hit's score, without reading its record. NaN means that a hit has none."""
        if not isinstance(self._hits, StoredHits):
            return np.array([hit.score for hit in self], np.float64)
        return np.full(len(self), np.nan) if self._hits.scores is None else self._hits.scores.copy()

    @property
    def rows(self) -> NDArray[np.int64]:
        """Each hit's row number in the index, as `EdgeANN` and the C library know it."""
        if isinstance(self._hits, StoredHits):
            return np.array(self._hits.rows, np.int64)
        if self._snapshot is None:
            raise UsageError("These hits do not come from an open catalog, so they have no rows.")
        return np.array([self._snapshot.row_of(hit.id) for hit in self], np.int64)

    def boxes(self) -> NDArray[np.float64]:
        """West, south, east and north of each hit, as an (n, 4) array. NaN means no place."""
        if isinstance(self._hits, StoredHits):
            return self._hits.snapshot.records.boxes(self._hits.rows)
        return np.array([hit.bbox or [np.nan] * 4 for hit in self], np.float64).reshape(-1, 4)

    def thumbnail(self, hit: Hit | None = None, side: int = 256) -> Image | None:
        """A picture of one of the hits, or else of the query. None if its imagery is not at hand.

        Args:
            hit: The hit to show.
            side: The most pixels on the longer side.
        """
        return self._query_thumbnail(side) if hit is None else self._thumbnail(hit, side)

    def to_records(self) -> list[dict[str, Any]]:
        """A dict for each hit, with its `attributes`, in types that JSON can hold."""
        return _output.to_records(self)

    def to_arrow(self) -> Any:
        """The hits as a `pyarrow.Table`, one row a hit."""
        return _output.to_arrow([self])

    def to_geojson(self) -> dict[str, Any]:
        """The hits as a GeoJSON FeatureCollection."""
        return {"type": "FeatureCollection", "features": list(_output.geojson_features([self]))}

    def _repr_html_(self) -> str:
        return _output.to_html_fragment([self])


def write_hits(
    hits: Hits | Iterable[Hits],
    file: str | os.PathLike[str] | BinaryIO,
    format: str,
    *,
    merge: bool = False,
) -> None:
    """Write the hits of one query or of several, as the commands do.

    Args:
        hits: What a search returned.
        file: A path, which is replaced once the output is whole, or a file open for bytes.
        format: "table", "json", "csv", "geojson", "geoparquet" or "paths"; "html" or "png" for
            thumbnails.
        merge: Write one polygon for each set of tiles that touch, with its best tile's id and
            score and the number of its `scenes`.
    """
    if format not in _output.WRITERS:
        raise UsageError(f"Unknown format {format!r}. Choose: {', '.join(_output.WRITERS)}.")
    results = [hits] if isinstance(hits, Hits) else list(hits)
    if merge:
        results = [Hits(each.query, _output.merged(each)) for each in results]
    # A box says enough of a tile, but not of a merged polygon.
    write = (
        partial(_output.csv_lines, outlines=merge) if format == "csv" else _output.WRITERS[format]
    )
    with atomic_write(file) if isinstance(file, str | os.PathLike) else nullcontext(file) as out:
        for part in write(results):
            out.write(part.encode(errors="surrogateescape") if isinstance(part, str) else part)


def hits_of(
    snapshot: Snapshot,
    query: str,
    hits: Iterable[Hit],
    picture: Callable[[int], Image | None] = no_picture,
) -> Hits:
    """Hits that can show their thumbnails. `picture` draws the query."""
    found = Hits(query, hits, _thumbnail=partial(_thumbnail, snapshot), _query_thumbnail=picture)
    found._snapshot = snapshot
    return found


def _thumbnail(snapshot: Snapshot, hit: Hit, side: int) -> Image | None:
    return snapshot.thumbnail(snapshot.row_of(hit.id), side)


def with_surroundings(snapshot: Snapshot, row: int, side: int) -> Image | None:
    """A tile, outlined, with as much again on each side as its image has."""
    from PIL import ImageDraw

    path, tile = snapshot.records.image(row)
    if not path or tile is None:
        return snapshot.thumbnail(row, side)
    tiles = np.array([tile, *(window for _, window, _ in snapshot.cut_from([path]) if window)])
    corner, size = tiles[0, :2], tiles[0, 2:]
    start = np.maximum(corner - size, 0)
    end = np.minimum(corner + 2 * size, (tiles[:, :2] + tiles[:, 2:]).max(axis=0))
    picture = snapshot.thumbnail(row, side, Window(*start.tolist(), *(end - start).tolist()))
    if picture is not None:
        left, top, right, bottom = (
            (np.array([corner, corner + size]) - start) * picture.size / (end - start)
        ).ravel()
        ImageDraw.Draw(picture).rectangle(
            (left, top, max(right - 1, left), max(bottom - 1, top)),
            outline=_OUTLINE,
            width=1 + max(picture.size) // 300,
        )
    return picture
