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

if TYPE_CHECKING:
    from PIL.Image import Image

Positions = slice | Sequence[int] | NDArray[Any]


def no_picture(*_: object) -> None:
    return None


class StoredHits(Sequence[Hit]):
    """Hits whose records are read when they are asked for."""

    def __init__(self, snapshot: Snapshot, rows: Any, distances: Any, ranks: Any = None) -> None:
        self._snapshot, self.rows, self.distances = snapshot, rows, distances
        self._ranks = np.arange(1, len(rows) + 1) if ranks is None else ranks

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: Any) -> Any:
        parts = int(self.rows[at]), int(self._ranks[at]), float(self.distances[at])
        return self._snapshot.records.hit(*parts)

    def take(self, at: Any) -> StoredHits:
        return StoredHits(self._snapshot, self.rows[at], self.distances[at], self._ranks[at])

    def boxes(self) -> NDArray[np.float64]:
        return np.asarray(self._snapshot.records.boxes()[self.rows])


class Hits(Sequence[Hit]):
    """A sequence of `Hit`, best first. In a notebook it shows as thumbnails.

    A slice, an array of positions or a boolean mask gives the `Hits` at those positions.

    Attributes:
        query: The name of what was searched for.
    """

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
        return Hits, (self.query, tuple(self))

    def __repr__(self) -> str:
        lines = [f"Hits for {self.query!r}:" + ("" if self else " none")]
        lines += [f"{hit.rank:4}  {hit.distance:<10.4g} {hit.id!r}" for hit in self]
        return "\n".join(lines)

    def boxes(self) -> NDArray[np.float64]:
        """West, south, east and north of each hit, as an (n, 4) array. NaN means no place."""
        if isinstance(self._hits, StoredHits):
            return self._hits.boxes()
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
    hits: Hits | Iterable[Hits], file: str | os.PathLike[str] | BinaryIO, format: str
) -> None:
    """Write the hits of one query or of several, as the commands do.

    Args:
        hits: What a search returned.
        file: A path, which is replaced once the output is whole, or a file open for bytes.
        format: "table", "json", "csv", "geojson" or "paths"; "html" or "png" for thumbnails.
    """
    if format not in _output.WRITERS:
        raise UsageError(f"Unknown format {format!r}. Choose: {', '.join(_output.WRITERS)}.")
    results = [hits] if isinstance(hits, Hits) else list(hits)
    with atomic_write(file) if isinstance(file, str | os.PathLike) else nullcontext(file) as out:
        for part in _output.WRITERS[format](results):
            out.write(part.encode(errors="surrogateescape") if isinstance(part, str) else part)


def hits_of(
    snapshot: Snapshot,
    query: str,
    hits: Iterable[Hit],
    picture: Callable[[int], Image | None] = no_picture,
) -> Hits:
    """Hits that can show their thumbnails. `picture` draws the query."""
    return Hits(query, hits, _thumbnail=partial(_thumbnail, snapshot), _query_thumbnail=picture)


def _thumbnail(snapshot: Snapshot, hit: Hit, side: int) -> Image | None:
    return snapshot.thumbnail(snapshot.row_of(hit.id), side)
