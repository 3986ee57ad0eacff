"""The bands and units of a collection, and what becomes of a scene or query that has others."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets import Pixels
from rsretrieval.datasets.pixels import RGB, Units

Floats = NDArray[np.float32]

# Reflectance is shown as tanh(value / this): nearly linear over vegetation and towns, like the
# usual true-colour stretch, yet sand, snow and cloud keep their detail.
DISPLAY_REFLECTANCE = 3000.0

_UNNAMED = re.compile(r"band\d+")
_UNITS_TEXT = {"picture": "a picture", "reflectance": "reflectance", "unknown": "unknown units"}
_log = logging.getLogger(__name__)


class Imagery(NamedTuple):
    bands: tuple[str, ...]
    units: Units

    @classmethod
    def of(cls, pixels: Pixels) -> "Imagery":
        return cls(tuple(pixels.bands), pixels.units)

    def __str__(self) -> str:
        count = f"{len(self.bands)} band{'s' * (len(self.bands) > 1)}"
        names = "unnamed" if all(map(_UNNAMED.fullmatch, self.bands)) else ", ".join(self.bands)
        return f"{count} ({names}) as {_UNITS_TEXT[self.units]}"

    def serves(self, collection: "Imagery", needed: Sequence[str]) -> bool:
        """Whether this has the bands needed. Unnamed ones match only in an equal stack."""
        if any(map(_UNNAMED.fullmatch, needed)):
            return self.bands == collection.bands
        return set(needed) <= set(self.bands)


def usual_imagery(samples: Sequence[Pixels]) -> Imagery:
    """The commonest kind; among equals, the one whose bands most other samples have too."""
    counts = Counter(map(Imagery.of, samples))

    def rank(kind: Imagery) -> tuple[int, int]:
        alike = (n for other, n in counts.items() if fits(other, kind, kind.bands))
        return counts[kind], sum(alike)

    usual = max(sorted(counts), key=rank)
    if len(counts) > 1:
        _log.warning(
            "The source mixes %d kinds of imagery. It is embedded as its commonest: %s.",
            len(counts),
            usual,
        )
    return usual


def fits(own: Imagery, collection: Imagery, needed: Sequence[str]) -> bool:
    return own.units == collection.units and own.serves(collection, needed)


def conform_scene(pixels: Pixels, collection: Imagery, needed: Sequence[str]) -> Pixels:
    """The needed bands of one of the collection's scenes, in that order."""
    own = Imagery.of(pixels)
    if not fits(own, collection, needed):
        raise InputError(
            f"It has {own}, but the collection has {collection}. Embed it separately, or choose "
            "bands and units that all files share with --bands, --sensor or --units."
        )
    return _select(pixels, needed)


def conform_query(pixels: Pixels, collection: Imagery, needed: Sequence[str], name: str) -> Pixels:
    """As conform_scene, but imagery that can stand in for the collection's does, with a warning."""
    own = Imagery.of(pixels)
    if own == collection:
        return _select(pixels, needed)
    query = f"The query {name}".strip()
    difference = f"{query} has {own}, but the index holds {collection}"
    if not own.serves(collection, needed):
        raise InputError(
            f"{difference}, so their embeddings cannot be compared. Query with the same bands "
            "(name a file's with --sensor or --bands), or build an index of the query's bands."
        )
    selected = _select(pixels, needed)
    if own.units == collection.units:
        _log.warning("%s. Only the query's %s are used.", difference, ", ".join(needed))
        return selected
    if "unknown" in (own.units, collection.units) or not set(needed) <= set(RGB):
        raise InputError(
            f"{difference}, so their values cannot be compared. Query with imagery in the same "
            "units, or say what the query's are with --sensor."
        )
    _log.warning("%s. Its colours are converted by a fixed stretch; hits may be poor.", difference)
    convert = as_picture if collection.units == "picture" else _as_reflectance
    return replace(selected, data=convert(selected.data), units=collection.units)


def as_picture(reflectance: Floats) -> Floats:
    shown: Floats = 255 * np.tanh(np.maximum(reflectance, 0) / np.float32(DISPLAY_REFLECTANCE))
    return shown


def _as_reflectance(picture: Floats) -> Floats:
    values: Floats = np.arctanh(np.clip(picture, 0, 254.5) / 255) * np.float32(DISPLAY_REFLECTANCE)
    return values


def _select(pixels: Pixels, bands: Sequence[str]) -> Pixels:
    if tuple(bands) == tuple(pixels.bands):
        return pixels
    order = [pixels.bands.index(band) for band in bands]
    return replace(pixels, data=pixels.data[order], bands=tuple(bands))


def resize(planes: Floats, side: int, resampling: Image.Resampling) -> Floats:
    """Square planes of the whole scene, antialiased. Nothing is cropped."""
    if planes.shape[1:] == (side, side):
        return planes
    images = (Image.fromarray(np.ascontiguousarray(plane, np.float32)) for plane in planes)
    return np.stack([np.asarray(image.resize((side, side), resampling)) for image in images])


def sample_values(samples: Sequence[Pixels], per_scene: int = 4096) -> NDArray[np.float64]:
    """(bands, n) valid values, as many from each scene whatever its size."""
    drawn = []
    for pixels in samples:
        values = pixels.data.reshape(len(pixels.bands), -1)
        if pixels.valid is not None and pixels.valid.any():
            values = values[:, pixels.valid.ravel()]
        # Steps of the golden ratio fall in no column or row more than in another.
        places = np.arange(per_scene) * 0.6180339887498949 % 1
        drawn.append(values[:, (places * values.shape[1]).astype(np.intp)])
    return np.concatenate(drawn, axis=1, dtype=np.float64)
