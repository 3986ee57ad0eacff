"""What a search and an addition return."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsretrieval.datasets import Window

Read = Callable[[str], dict[str, Sequence[Any]]]

_LATE_FIELDS = ("path", "window", "attributes", "geometry")


class _Fields:
    """Lends `Hit` the descriptor of its real `__dict__`, which `Hit` hides behind a property."""


_get_fields = vars(_Fields)["__dict__"].__get__
_set_fields = vars(_Fields)["__dict__"].__set__


@dataclass(frozen=True)
class Hit(_Fields):
    """One scene that a search found.

    Attributes:
        rank: Its place among the hits, from 1.
        id: The scene's id.
        distance: From the query. A packed index estimates it.
        path: The image, if one is known.
        window: The tile's column, row, width and height in that image's pixels.
        label: The scene's class.
        bbox: West, south, east and north in WGS84, with west above east across the antimeridian.
        attributes: The source's other columns.
        geometry: The footprint as a GeoJSON geometry.
        score: From `find` and `suggest`: how likely the scene is of the wanted kind, from 0 to 1.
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
    score: float | None = None

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        # So that vars(), pickles and copies hold every field, and nothing of the open index.
        if "_batch" in _get_fields(self):
            _set_fields(self, {f.name: getattr(self, f.name) for f in fields(self)})
        return _get_fields(self)  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__


class _Batch(dict[str, Sequence[Any]]):
    """The late fields of hits that were found together. Each is read for all of them at once."""

    read: Read

    def __missing__(self, name: str) -> Sequence[Any]:
        for known, values in self.read(name).items():
            self.setdefault(known, values)  # another thread may have been first
        return self[name]


class _Late:
    """A field that is read on first use. A value in the hit's own `__dict__` goes before it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, hit: Hit | None, _: object = None) -> Any:
        if hit is None:
            return None
        own = _get_fields(hit)
        return own["_batch"][self._name][own["_position"]] if "_batch" in own else own[self._name]


for _name in _LATE_FIELDS:
    setattr(Hit, _name, _Late(_name))


def lazy_hits(
    heads: Sequence[tuple[str, str | None, Any]],
    ranks: Iterable[int],
    distances: Sequence[float],
    scores: Sequence[float] | None,
    read: Read,
) -> list[Hit]:
    """From each one's id, label and box. `read` gives a late field's value for each of them."""
    batch, hits = _Batch(), list[Hit]()
    batch.read = read
    for position, rank in enumerate(ranks):
        name, label, bbox = heads[position]
        own = {
            "rank": rank,
            "id": name,
            "distance": distances[position],
            "label": label,
            "bbox": bbox,
            "score": None if scores is None else scores[position],
            "_batch": batch,
            "_position": position,
        }
        hits.append(hit := object.__new__(Hit))
        _set_fields(hit, own)
    return hits


@dataclass(frozen=True)
class Added:
    """What `Catalog.add` did with the scenes of a source.

    Attributes:
        added: How many were new.
        replaced: How many took the place of an indexed scene.
        present: How many were left as the index had them.
        skipped: How many could not be used.
    """

    added: int
    replaced: int
    present: int
    skipped: int
