"""The bands and units of a collection, and what becomes of a scene or query that has others."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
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

# Central wavelengths in nm, as on Sentinel-2 where it has the band.
_WAVELENGTHS = {
    "coastal": 443,
    "blue": 490,
    "green": 560,
    "yellow": 610,
    "red": 665,
    "rededge1": 705,
    "rededge2": 740,
    "rededge3": 783,
    "nir": 842,
    "nir_narrow": 865,
    "water_vapor": 945,
    "swir1": 1610,
    "swir2": 2190,
}
_NEAR = 120  # nm: a scene's missing band may lie this far beyond its outermost one
_VISIBLE = frozenset(RGB)
_INFRARED = frozenset({"nir", "nir_narrow", "swir1", "swir2"})
_POLARISATIONS = frozenset({"vv", "vh", "hh", "hv"})
_STAND_INS = {"nir": "nir_narrow", "nir_narrow": "nir"}
# Bands that neighbours by wavelength cannot give, as shares of the visible bands' mean. Under a
# clear sky the air absorbs nearly all light in the cirrus band.
_VISIBLE_SHARES = {"pan": 1.0, "cirrus": 0.01}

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

    def shared(self, bands: Sequence[str]) -> dict[str, str]:
        """Those of `bands` that this has, each with its name here. One infrared serves as both."""
        own = {band: band for band in bands if band in self.bands}
        for band, other in _STAND_INS.items():
            if band in bands and band not in own and other in self.bands and other not in bands:
                own[band] = other
        return {band: own[band] for band in bands if band in own}

    def is_sister_of(self, other: "Imagery") -> bool:
        """Whether both measure the same: visible and infrared light, or a polarisation."""
        shared = self.shared(other.bands).keys()
        optical = shared & _VISIBLE and shared & _INFRARED
        return self.units == other.units and bool(optical or shared & _POLARISATIONS)


def shared_imagery(samples: Sequence[Pixels]) -> Imagery:
    """The bands that the largest family of sister sensors has in common."""
    counts = Counter(map(Imagery.of, samples))

    def family(kind: Imagery) -> tuple[int, int, int, Imagery]:
        shared, members = kind, 0
        for other, count in sorted(counts.items(), key=lambda item: (-item[1], item[0])):
            common = tuple(other.shared(shared.bands))
            # Mere colours are too little to cut a collection down to, unless as many have no more.
            colours = other.units == kind.units and set(common) >= _VISIBLE
            if other == kind or other.is_sister_of(shared) or (colours and count == counts[kind]):
                shared, members = shared._replace(bands=common), members + count
        return members, counts[kind], len(shared.bands), shared

    members, _, _, shared = max(map(family, counts))
    if members < len(samples):
        _log.warning(
            "The source mixes %d kinds of imagery. It is embedded as its commonest: %s.",
            len(counts),
            shared,
        )
    elif len(counts) > 1:
        _log.info("The source's %d kinds of imagery are embedded as %s.", len(counts), shared)
    return shared


class Conformer:
    """Gives scenes and queries the `needed` bands of a collection, in that order."""

    def __init__(self, collection: Imagery, needed: Sequence[str]) -> None:
        self._collection, self._needed = collection, tuple(needed)
        self._warned: set[Imagery] = set()

    def fits(self, pixels: Pixels) -> bool:
        own = Imagery.of(pixels)
        return own.units == self._collection.units and not self._missing(own)

    def scene(self, pixels: Pixels) -> Pixels:
        """A sister sensor's scene is taken if its own bands span those that it lacks."""
        own = Imagery.of(pixels)
        if not self.fits(pixels):
            if not self._can_estimate(own, reach=_NEAR):
                raise InputError(
                    f"It has {own}, but the collection has {self._collection}. Embed it "
                    "separately, or choose bands and units that all files share with --bands, "
                    "--sensor or --units."
                )
            if own not in self._warned:
                self._warned.add(own)
                _log.warning(
                    "Some scenes lack the collection's %s, which are estimated from their other "
                    "bands. To compare only shared bands, embed everything anew with --bands.",
                    ", ".join(self._missing(own)),
                )
        return self._select(pixels)

    def query(self, pixels: Pixels, name: str) -> Pixels:
        """Imagery that can stand in for the collection's does, with a warning."""
        own, collection = Imagery.of(pixels), self._collection
        if own == collection:
            return self._select(pixels)
        query = f"The query {name}".strip()
        difference = f"{query} has {own}, but the index holds {collection}"
        if missing := self._missing(own):
            if not self._can_estimate(own, reach=math.inf):
                raise InputError(
                    f"{difference}, so their embeddings cannot be compared. Query with the same "
                    "bands (name a file's with --sensor or --bands), or build an index of the "
                    "query's bands."
                )
            _log.warning("%s. Its %s are estimated from the rest.", difference, ", ".join(missing))
            return self._select(pixels)
        selected = self._select(pixels)
        if own.units == collection.units:
            used = ", ".join(own.shared(self._needed).values())
            _log.warning("%s. Only the query's %s are used.", difference, used)
            return selected
        if "unknown" in (own.units, collection.units) or not set(self._needed) <= _VISIBLE:
            raise InputError(
                f"{difference}, so their values cannot be compared. Query with imagery in the "
                "same units, or say what the query's are with --sensor."
            )
        _log.warning(
            "%s. Its colours are converted by a fixed stretch; hits may be poor.", difference
        )
        convert = as_picture if collection.units == "picture" else _as_reflectance
        return replace(selected, data=convert(selected.data), units=collection.units)

    def _missing(self, own: Imagery) -> list[str]:
        """Unnamed bands match only in an equal stack."""
        if any(map(_UNNAMED.fullmatch, self._needed)) and own.bands != self._collection.bands:
            return list(self._needed)
        shared = own.shared(self._needed)
        return [band for band in self._needed if band not in shared]

    def _can_estimate(self, own: Imagery, reach: float) -> bool:
        known = [_WAVELENGTHS[band] for band in own.bands if band in _WAVELENGTHS]
        if own.units != "reflectance" or not known or not own.is_sister_of(self._collection):
            return False
        low, high = min(known) - reach, max(known) + reach
        return all(
            band in _VISIBLE_SHARES or low <= _WAVELENGTHS.get(band, math.nan) <= high
            for band in self._missing(own)
        )

    def _select(self, pixels: Pixels) -> Pixels:
        if self._needed == tuple(pixels.bands):
            return pixels
        planes = dict(zip(pixels.bands, pixels.data, strict=True))
        shared = Imagery.of(pixels).shared(self._needed)
        data = [planes[shared[b]] if b in shared else _estimate(b, planes) for b in self._needed]
        return replace(pixels, data=np.stack(data, dtype=np.float32), bands=self._needed)


def _estimate(band: str, planes: dict[str, Floats]) -> Floats:
    """A missing band's reflectance, interpolated by wavelength between its two neighbours."""
    if band in _VISIBLE_SHARES:
        visible: Floats = np.mean([planes[b] for b in RGB if b in planes], axis=0)
        return visible * np.float32(_VISIBLE_SHARES[band])
    known = sorted(planes.keys() & _WAVELENGTHS.keys(), key=_WAVELENGTHS.__getitem__)
    place = np.interp(_WAVELENGTHS[band], [_WAVELENGTHS[b] for b in known], range(len(known)))
    below, above = planes[known[math.floor(place)]], planes[known[math.ceil(place)]]
    return below + (above - below) * np.float32(place % 1)


def as_picture(reflectance: Floats) -> Floats:
    shown: Floats = 255 * np.tanh(np.maximum(reflectance, 0) / np.float32(DISPLAY_REFLECTANCE))
    return shown


def _as_reflectance(picture: Floats) -> Floats:
    values: Floats = np.arctanh(np.clip(picture, 0, 254.5) / 255) * np.float32(DISPLAY_REFLECTANCE)
    return values


def resize(planes: Floats, side: int, resampling: Image.Resampling) -> Floats:
    """Square planes of the whole scene, antialiased. Nothing is cropped."""
    if planes.shape[1:] == (side, side):
        return planes
    images = (Image.fromarray(np.ascontiguousarray(plane, np.float32)) for plane in planes)
    return np.stack([np.asarray(image.resize((side, side), resampling)) for image in images])


def sample_values(samples: Iterable[Pixels], per_scene: int = 4096) -> NDArray[np.float64]:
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
