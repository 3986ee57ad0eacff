"""The `builtin` encoder: brings any imagery to the planes that the descriptor reads."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval._errors import FormatError
from rsretrieval.datasets import Pixels
from rsretrieval.datasets.pixels import RGB
from rsretrieval.features.encoders import _descriptor
from rsretrieval.features.encoders._conform import (
    DISPLAY_REFLECTANCE,
    Floats,
    Imagery,
    resize,
    sample_values,
)
from rsretrieval.features.encoders._model import BoundEncoder, Model, Settings
from rsretrieval.features.encoders._spec import Spec

# Released indexes hold this descriptor's output. Any change to it is a new version beside this one.
_VERSION = 1
_BATCH_SIZE = 32
_MOST_SPECTRAL_PLANES = 16  # neighbouring bands of a hyperspectral cube are averaged
_INFRARED_REFLECTANCE = 5000.0  # land is brighter there than in visible light


class BuiltinModel(Model):
    kind = name = "builtin"
    max_side = 4 * _descriptor.SIDE

    def dimension_for(self, imagery: Imagery) -> int:
        return _descriptor.dimension(min(_spectral_count(imagery.bands), _MOST_SPECTRAL_PLANES))

    def settle(
        self, imagery: Imagery, samples: Iterator[Pixels], earlier: Settings | None
    ) -> Settings:
        if earlier is not None:
            return earlier
        if imagery.units != "unknown":
            return {"descriptor": _VERSION}
        # Percentiles, since a few radar echoes or hot pixels would swamp a deviation.
        low, high = np.percentile(
            sample_values(islice(samples, BuiltinModel.sample_size)), [2, 98], axis=1
        )
        spread = np.where(high > low, high - low, np.maximum(np.abs(low), 1))
        centre = (low + high) / 2
        return {"descriptor": _VERSION, "centre": centre.tolist(), "spread": spread.tolist()}

    def attach(self, spec: Spec) -> BoundEncoder:
        settings = spec["preprocessing"]
        if settings.get("descriptor") != _VERSION:
            raise FormatError(
                f"These embeddings are from version {settings.get('descriptor')} of the builtin "
                f"encoder, and this release has version {_VERSION}. Upgrade rsretrieval."
            )
        return BoundEncoder(
            spec=spec,
            preprocess=partial(_planes, settings=settings),
            run=_descriptor.describe,
            batch_size=_BATCH_SIZE,
            recipe=partial(self.attach, spec),
        )


def _planes(pixels: Pixels, settings: Settings) -> Floats:
    return descriptor_input(*toned(pixels, settings), pixels.valid)


def toned(pixels: Pixels, settings: Settings) -> tuple[Floats, Floats]:
    """Any imagery from 0 to 1: three colours, and the bands that are described one by one."""
    tones = _tones(pixels, settings)
    spectral = tones[len(tones) - _spectral_count(pixels.bands) :]
    colours = tones[:3] if pixels.bands[:3] == RGB else _averaged(tones, 3)
    if len(spectral) > _MOST_SPECTRAL_PLANES:
        spectral = _averaged(spectral, _MOST_SPECTRAL_PLANES)
    return colours, spectral


def descriptor_input(colours: Floats, spectral: Floats, valid: NDArray[np.bool_] | None) -> Floats:
    """The planes that the descriptor reads: the valid share, the colours, then the other bands."""
    side = _descriptor.SIDE
    planes = np.ones((4 + len(spectral), side, side), np.float32)
    planes[1:4] = resize(colours, side, Image.Resampling.BICUBIC)
    if len(spectral):
        planes[4:] = resize(spectral, side, Image.Resampling.BICUBIC)
    if valid is not None:
        planes[:1] = resize(valid[None].astype(np.float32), side, Image.Resampling.BOX)
    return planes


def _spectral_count(bands: tuple[str, ...]) -> int:
    """How many of the last bands are described one by one, since the colours do not hold them."""
    if bands[:3] == RGB:
        return len(bands) - 3
    return len(bands) if len(bands) > 3 else 0


def _tones(pixels: Pixels, settings: Settings) -> Floats:
    tones: Floats
    if pixels.units == "picture":
        tones = np.clip(pixels.data, 0, 255) / np.float32(255)
    elif pixels.units == "reflectance":
        knees = [DISPLAY_REFLECTANCE if b in RGB else _INFRARED_REFLECTANCE for b in pixels.bands]
        tones = np.tanh(np.maximum(pixels.data, 0) / np.array(knees, np.float32)[:, None, None])
    else:
        centre, spread = (np.array(settings[key])[:, None, None] for key in ("centre", "spread"))
        tones = (0.5 + 0.5 * np.tanh(2 * (pixels.data - centre) / spread)).astype(np.float32)
    return tones


def _averaged(planes: Floats, count: int) -> Floats:
    """`count` planes: means of neighbouring ones, or repeats where there are fewer."""
    starts = np.arange(count + 1) * len(planes) // count
    runs = zip(starts[:-1], np.maximum(starts[1:], starts[:-1] + 1), strict=True)
    return np.stack([planes[start:stop].mean(axis=0) for start, stop in runs])
