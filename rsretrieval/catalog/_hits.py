"""What a search and an addition return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
