"""What a search and an addition return."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, overload

if TYPE_CHECKING:
    from PIL.Image import Image

    from rsretrieval.datasets import Window


@dataclass(frozen=True)
class Hit:
    """One scene that a search found. `rank` counts from 1.

    `bbox` is (west, south, east, north) in WGS84, with west above east across the antimeridian.
    `geometry` is the footprint as a GeoJSON geometry.
    """

    rank: int
    id: str
    distance: float
    path: str | None = None
    window: Window | None = None
    label: str | None = None
    bbox: tuple[float, float, float, float] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict, hash=False)
    geometry: Mapping[str, Any] | None = field(default=None, hash=False, repr=False)


@dataclass(frozen=True)
class Added:
    """Counts of a source's scenes: new, replaced, left as the index had them, and unusable."""

    added: int
    replaced: int
    present: int
    skipped: int


def _no_picture(*_: object) -> None:
    return None


class Hits(Sequence[Hit]):
    """The hits of one query, nearest first. `query` names that query."""

    def __init__(
        self,
        query: str,
        hits: Iterable[Hit],
        *,
        _thumbnail: Callable[[Hit, int], Image | None] = _no_picture,
        _query_thumbnail: Callable[[int], Image | None] = _no_picture,
    ) -> None:
        self.query = query
        self._hits = tuple(hits)
        # Both take the side in pixels, and give None where the imagery is not at hand.
        self._thumbnail = _thumbnail
        self._query_thumbnail = _query_thumbnail

    def __len__(self) -> int:
        return len(self._hits)

    @overload
    def __getitem__(self, position: int) -> Hit: ...
    @overload
    def __getitem__(self, position: slice) -> Hits: ...
    def __getitem__(self, position: int | slice) -> Hit | Hits:
        if isinstance(position, slice):
            return Hits(
                self.query,
                self._hits[position],
                _thumbnail=self._thumbnail,
                _query_thumbnail=self._query_thumbnail,
            )
        return self._hits[position]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hits) and (self.query, self._hits) == (other.query, other._hits)

    def __reduce__(self) -> tuple[Any, ...]:
        # The thumbnail makers hold an open catalog, which stays in this process.
        return Hits, (self.query, self._hits)

    def __repr__(self) -> str:
        lines = [f"Hits for {self.query!r}:" + ("" if self else " none")]
        lines += [f"{hit.rank:4}  {hit.distance:<10.4g} {hit.id!r}" for hit in self]
        return "\n".join(lines)

    def to_arrow(self) -> Any:
        """The hits as a `pyarrow.Table`, one row a hit."""
        from rsretrieval.catalog import _output

        return _output.to_arrow([self])

    def to_geojson(self) -> dict[str, Any]:
        """The hits as a GeoJSON FeatureCollection."""
        from rsretrieval.catalog import _output

        return _output.to_geojson([self])

    def _repr_html_(self) -> str:
        from rsretrieval.catalog import _output

        return _output.to_html_fragment([self])
