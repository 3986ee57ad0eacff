"""The `lite` encoder: EfficientNet-Lite0's middle and last stages, joined with the descriptor.

A scene becomes a row of raw features here, and `Projection` makes that row an embedding. Released
indexes hold this output, so any change to it is a new version beside this one.
"""

import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval._errors import FormatError
from rsretrieval._memory import drained
from rsretrieval.datasets.pixels import Pixels
from rsretrieval.features.encoders import _descriptor, _efficientnet
from rsretrieval.features.encoders._builtin import BuiltinModel, descriptor_input, toned
from rsretrieval.features.encoders._conform import Floats, Imagery, resize
from rsretrieval.features.encoders._model import BoundEncoder, Model, Settings
from rsretrieval.features.encoders._onnx import OnnxRunner
from rsretrieval.features.encoders._projection import DIMENSION, Projection
from rsretrieval.features.encoders._spec import Spec
from rsretrieval.features.encoders._weights import packaged_weights

_VERSION = 1
_BATCH_SIZE = 32

# The weight of each part of the features. The network's stages go by their number of channels.
_COLOUR_WEIGHT, _TEXTURE_WEIGHT, _SPECTRAL_WEIGHT = 1.0, 1.2, 1.0
_STAGE_WEIGHTS = {112: 1.1, 192: 1.2, 320: 1.0}

# The network sees the whole scene, and a large scene's central half too, at one of these sides.
_SMALL_SIDE, _LARGE_SIDE = 96, 112
_CENTRE_WEIGHT = 0.6


class LiteModel(Model):
    kind = name = "lite"
    max_side = BuiltinModel.max_side
    sample_size = 96

    def __init__(self, *, bulk: bool = True) -> None:
        packaged_weights()  # a broken install fails before any imagery is read
        self._bulk = bulk
        self._runners: dict[int, OnnxRunner] = {}
        self._loading = threading.Lock()

    def provenance(self) -> dict[str, str | None]:
        return {"weights": _efficientnet.DIGEST}

    def dimension_for(self, imagery: Imagery) -> int:
        return DIMENSION

    def settle(
        self, imagery: Imagery, samples: Iterator[Pixels], earlier: Settings | None
    ) -> Settings:
        if earlier is not None:
            return earlier
        first = list(islice(samples, BuiltinModel.sample_size))
        large = np.median([max(pixels.data.shape[1:]) for pixels in first]) > _SMALL_SIDE
        settings = BuiltinModel().settle(imagery, iter(first), None) | {
            "lite": _VERSION,
            "input_size": _LARGE_SIDE if large else _SMALL_SIDE,
            "views": 2 if large else 1,
        }
        features = self._features(settings)
        rows = [features.with_variants(pixels) for pixels in chain(drained(first), samples)]
        scenes, *variants = np.stack(rows, axis=1)
        projection = Projection.fit(scenes, variants, _parts(scenes.shape[1]))
        return settings | {"statistics": projection.to_text()}

    def attach(self, spec: Spec) -> BoundEncoder:
        settings = spec["preprocessing"]
        if (settings.get("lite"), spec["weights"]) != (_VERSION, _efficientnet.DIGEST):
            raise FormatError(
                f"These embeddings are from version {settings.get('lite')} of the lite encoder, "
                f"and this release has version {_VERSION}. Upgrade rsretrieval."
            )
        imagery = Imagery(tuple(spec["bands_used"]), spec["units"])
        length = BuiltinModel().dimension_for(imagery) + sum(_STAGE_WEIGHTS)
        projection = Projection.from_text(settings.get("statistics"), _parts(length))
        features = self._features(settings)
        return BoundEncoder(
            spec=spec,
            preprocess=features.prepare,
            run=lambda batch: projection(features(batch)),
            batch_size=_BATCH_SIZE,
            recipe=partial(_restored, spec),
        )

    def _features(self, settings: Settings) -> "_Features":
        side = settings["input_size"]
        with self._loading:
            if side not in self._runners:
                graph = _efficientnet.packaged_graph(side, list(_STAGE_WEIGHTS))
                self._runners[side] = OnnxRunner(graph, bulk=self._bulk)
        return _Features(self._runners[side], settings)


def _restored(spec: Spec) -> BoundEncoder:
    return LiteModel().attach(spec)


def _parts(length: int) -> list[tuple[int, float]]:
    """The length and weight of each part of rows of raw features that are this long."""
    colour, visible = _descriptor.COLOUR_LENGTH, _descriptor.dimension(0)
    return [
        (colour, _COLOUR_WEIGHT),
        (visible - colour, _TEXTURE_WEIGHT),
        (length - visible - sum(_STAGE_WEIGHTS), _SPECTRAL_WEIGHT),
        *_STAGE_WEIGHTS.items(),
    ]


class _Features:
    """Pixels to raw features: the descriptor, then the channel means of the network's stages."""

    def __init__(self, runner: OnnxRunner, settings: Settings) -> None:
        self._runner, self._settings = runner, settings
        self._side, self._views = settings["input_size"], settings["views"]

    def prepare(self, pixels: Pixels) -> Floats:
        """The network's views and the descriptor's planes, in one flat array."""
        colours, spectral = toned(pixels, self._settings)
        views = [_view(colours, pixels.valid, self._side)]
        if self._views == 2:
            valid = None if pixels.valid is None else _central(pixels.valid)
            views.append(_view(_central(colours), valid, self._side))
        return np.concatenate([*views, descriptor_input(colours, spectral, pixels.valid)], None)

    def __call__(self, batch: Floats) -> Floats:
        views, planes = self._unpacked(batch)
        return np.hstack([_descriptor.describe(planes), self._stages(views)])

    def with_variants(self, pixels: Pixels) -> Floats:
        """The features of a scene, of its central half, and of the scene seen turned."""
        valid = None if pixels.valid is None else _central(pixels.valid)
        half = replace(pixels, data=_central(pixels.data), valid=valid)
        views, planes = self._unpacked(np.stack([self.prepare(pixels), self.prepare(half)]))
        views = np.concatenate([views, np.rot90(views[:1], axes=(3, 4))])
        return np.hstack([_descriptor.describe(planes)[[0, 1, 0]], self._stages(views)])

    def _unpacked(self, batch: Floats) -> tuple[Floats, Floats]:
        shape = (len(batch), self._views, 4, self._side, self._side)
        views, planes = np.hsplit(batch, [np.prod(shape[1:])])
        return views.reshape(shape), planes.reshape(len(batch), -1, *[_descriptor.SIDE] * 2)

    def _stages(self, views: Floats) -> Floats:
        means = self._runner(views.reshape(-1, *views.shape[2:])).reshape(*views.shape[:2], -1)
        weights = np.array([1, _CENTRE_WEIGHT][: self._views], np.float32)
        stages: Floats = (means * weights[:, None]).sum(axis=1) / weights.sum()
        return stages


def _central(planes: NDArray[Any]) -> NDArray[Any]:
    height, width = planes.shape[-2:]
    return planes[..., height // 4 : height - height // 4, width // 4 : width - width // 4]


def _view(colours: Floats, valid: NDArray[np.bool_] | None, side: int) -> Floats:
    """The network's input: three colours, and the weight of each pixel in its means."""
    view = np.empty((4, side, side), np.float32)
    share = None
    if valid is not None and valid.any():  # A black border would be the scene's sharpest edge.
        colours = np.where(valid, colours, colours[:, valid].mean(axis=1)[:, None, None])
        share = resize(valid[None].astype(np.float32), side, Image.Resampling.BOX)[0]
    view[:3], view[3] = resize(colours, side, Image.Resampling.BICUBIC), _pooling_weights(side)
    values = view[:3].reshape(3, -1)
    if share is not None:
        view[3] *= share + 1e-3
        values = values[:, share.ravel() >= share.max() / 2]
    # Haze and dim light flatten the textures that the network knows, so contrast is evened out.
    # Little of the mean colour is left, as the descriptor holds that.
    mean = values.mean(axis=1, keepdims=True)
    gain = 0.5 / (np.sqrt(np.square(values - mean).mean()) + 0.05)
    view[:3] = (view[:3] - mean[..., None]) * gain + (mean[..., None] - 0.5) / 2
    return _upright(view)


def _upright(view: Floats) -> Floats:
    """The same one of a view's eight turns and flips, whichever of them is given.

    Overhead imagery has no up, but the network was trained on photographs that do.
    """
    grey = view[:3].sum(axis=0)
    dx, dy = _descriptor.gradient(grey[None])
    weights = _orientation_weights(len(grey) - 2)
    if (weights * dx).sum() < 0:
        view = view[:, :, ::-1]
    if (weights * dy).sum() < 0:
        view = view[:, ::-1]
    across, down = dx * dx, dy * dy
    if (weights * (across - down) / (np.sqrt(across + down) + 1e-6)).sum() > 0:
        view = view.swapaxes(1, 2)
    return view


@cache
def _pooling_weights(side: int) -> Floats:
    """More for the centre: the network sees the rim only in part, beside its own padding."""
    bell = np.exp(-_squared_radii(side) / (2 * 0.22**2))
    weights: Floats = 0.25 + 0.75 * bell / bell.mean()
    return weights


@cache
def _orientation_weights(side: int) -> Floats:
    """As much for each doubling of the radius, so that a crop is mostly turned as its source is."""
    radii = _squared_radii(side)
    weights: Floats = np.exp(-radii / (2 * 0.3**2)) / (radii + 0.06**2)
    return weights


def _squared_radii(side: int) -> Floats:
    """From the centre, in sides."""
    squares = np.square((np.arange(side, dtype=np.float32) - (side - 1) / 2) / side)
    radii: Floats = squares[:, None] + squares
    return radii
