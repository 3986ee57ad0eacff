"""Pixels to a network's input. Numpy and Pillow only, so torch and ONNX are fed the same."""

import logging
from collections.abc import Sequence

import numpy as np
from PIL import Image

from rsretrieval._errors import InputError
from rsretrieval.datasets import Pixels
from rsretrieval.datasets.pixels import RGB
from rsretrieval.features._encoders._imagery import (
    Floats,
    Imagery,
    as_picture,
    resize,
    sample_values,
)
from rsretrieval.features._encoders._model import Settings
from rsretrieval.features._encoders._networks import Network

RGB_RECIPES = ("ibm", "dataset")

_PRITHVI_NODATA = 0.0001  # after standardising, as in its authors' inference script
_FEWEST_PRITHVI_BANDS = 3
# In deviations. No real value comes near it, and an undeclared 3e38 would overflow the network.
_LARGEST_INPUT = 1000.0
_log = logging.getLogger(__name__)


def choose_channels(network: Network, imagery: Imagery) -> list[str | None]:
    """The band that feeds each of the network's channels. None leaves a channel at its mean."""
    present = set(imagery.bands)
    if network.family == "prithvi":
        stand_ins = {"nir_narrow": "nir"} if "nir" in present else {}
        channels = [band if band in present else stand_ins.get(band) for band in network.bands]
        if len(channels) - channels.count(None) >= _FEWEST_PRITHVI_BANDS:
            return channels
    elif set(RGB) <= present:
        return list(RGB)
    elif len(present) == 1:
        return [imagery.bands[0]] * len(RGB)
    some = f"at least {_FEWEST_PRITHVI_BANDS} of " if network.family == "prithvi" else ""
    raise InputError(
        f"{network.name} reads {some}the bands {', '.join(network.bands)}, but the imagery has "
        f"{imagery}. Name its bands with --sensor or --bands, or use --model builtin."
    )


def plan(
    network: Network,
    imagery: Imagery,
    samples: Sequence[Pixels],
    earlier: Settings | None,
    *,
    input_size: int,
    rgb_recipe: str,
) -> Settings:
    """Every number that `preprocess` needs, so that a later release's tables cannot change them."""
    channels = choose_channels(network, imagery)
    prithvi = network.family == "prithvi"
    recipe: str | None = rgb_recipe
    stretch = None
    if rgb_recipe == "dataset":
        if earlier is not None and earlier["rgb_recipe"] == "dataset":
            mean, std = earlier["mean"], earlier["std"]
        else:
            mean, std = _statistics(samples, channels)
    elif imagery.units == "unknown":
        raise InputError(
            f"{network.name} needs to know the units of the imagery, which has {imagery}. State "
            "them with --sensor, --scale or --units, standardise by the imagery's own statistics "
            "with --rgb-recipe dataset, or use --model builtin."
        )
    else:
        mean, std = list(network.mean), list(network.std)
        if prithvi == (imagery.units == "picture"):
            stretch = "picture to reflectance" if prithvi else "reflectance to picture"
        if not (prithvi and stretch):
            recipe = None
    if None in channels and imagery.units == "reflectance" and earlier is None:
        absent = [band for band, source in zip(network.bands, channels, strict=True) if not source]
        _log.info("The imagery lacks %s, which stay at their means.", ", ".join(absent))
    return {
        "input_size": input_size,
        "resampling": network.resampling,
        "rgb_recipe": recipe,
        "channels": channels,
        "stretch": stretch,
        "mean": mean,
        "std": std,
        "nodata": _PRITHVI_NODATA if prithvi else None,
    }


def preprocess(pixels: Pixels, settings: Settings) -> Floats:
    """(channels, size, size), standardised. A channel without a band is zero: its mean."""
    fed = [channel for channel, band in enumerate(settings["channels"]) if band]
    values = pixels.data[[pixels.bands.index(settings["channels"][channel]) for channel in fed]]
    if settings["stretch"] == "picture to reflectance":
        values = values * np.float32(10_000 / 255)
    elif settings["stretch"] == "reflectance to picture":
        values = as_picture(values)

    mean, std = (np.array(settings[key], np.float32)[fed, None, None] for key in ("mean", "std"))
    with np.errstate(over="ignore"):
        values = np.clip((values - mean) / std, -_LARGEST_INPUT, _LARGEST_INPUT)
    if pixels.valid is not None and settings["nodata"] is not None:
        values[:, ~pixels.valid] = settings["nodata"]

    size = settings["input_size"]
    planes = np.zeros((len(settings["channels"]), size, size), np.float32)
    planes[fed] = resize(values, size, Image.Resampling[settings["resampling"].upper()])
    return planes


def _statistics(
    samples: Sequence[Pixels], channels: Sequence[str | None]
) -> tuple[list[float], list[float]]:
    if not samples:
        raise InputError("No scene of the source has the bands and units of its stored embeddings.")
    values = dict(zip(samples[0].bands, sample_values(samples), strict=True))
    mean = [float(values[band].mean()) if band else 0.0 for band in channels]
    std = [float(values[band].std()) or 1.0 if band else 1.0 for band in channels]
    return mean, std
