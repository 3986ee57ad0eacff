"""The networks on offer: where their weights are, and how pixels become their input.

Preprocessing uses only numpy and Pillow, so torch and ONNX are fed the same values.
"""

import difflib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from PIL import Image

from rsretrieval._errors import InputError, UsageError, require
from rsretrieval.datasets import Pixels
from rsretrieval.datasets.pixels import RGB
from rsretrieval.features.encoders._conform import (
    Floats,
    Imagery,
    as_picture,
    resize,
    sample_values,
)
from rsretrieval.features.encoders._model import Settings

DEFAULT_NETWORK = "prithvi-100m"
TIMM_PREFIX = "timm:"

RGB_RECIPES = ("ibm", "dataset")

_PRITHVI_NODATA = 0.0001  # after standardising, as in its authors' inference script
_FEWEST_PRITHVI_BANDS = 3
# In deviations. No real value comes near it, and an undeclared 3e38 would overflow the network.
_LARGEST_INPUT = 1000.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Network:
    name: str
    family: Literal["prithvi", "efficientnet", "timm"]
    architecture: str  # its name in terratorch or timm
    dimension: int | None = None  # None until the network is built
    hub_repo: str | None = None
    hub_files: tuple[str, ...] = ()  # any one of them, the first preferred
    input_size: int = 224
    patch: int = 1  # the input size must be a multiple of this
    bands: tuple[str, ...] = RGB
    mean: tuple[float, ...]  # Prithvi's are of reflectance x 10,000, the others' of 0 to 255
    std: tuple[float, ...]
    resampling: Literal["bilinear", "bicubic"] = "bicubic"

    @property
    def libraries(self) -> tuple[str, ...]:
        return ("torch", "terratorch" if self.family == "prithvi" else "timm")


_PRITHVI_V1 = Network(
    name=DEFAULT_NETWORK,
    family="prithvi",
    architecture="prithvi_eo_v1_100",
    dimension=768,
    hub_repo="ibm-nasa-geospatial/Prithvi-EO-1.0-100M",
    hub_files=("Prithvi_EO_V1_100M.pt", "Prithvi_100M.pt"),
    patch=16,
    bands=("blue", "green", "red", "nir_narrow", "swir1", "swir2"),
    mean=(775.2290, 1080.9928, 1228.5855, 2497.2023, 2204.2139, 1610.8325),
    std=(1281.5261, 1270.0298, 1399.4803, 1368.3446, 1291.6764, 1154.5057),
    resampling="bilinear",
)


def _prithvi_v2(release: str, architecture: str, dimension: int) -> Network:
    return replace(
        _PRITHVI_V1,
        name=f"prithvi-eo-2.0-{release.lower()}",
        architecture=f"prithvi_eo_v2_{architecture}",
        dimension=dimension,
        hub_repo=f"ibm-nasa-geospatial/Prithvi-EO-2.0-{release}",
        hub_files=(f"Prithvi_EO_V2_{release.replace('-', '_')}.pt",),
        mean=(1087.0, 1342.0, 1433.0, 2734.0, 1958.0, 1363.0),
        std=(2248.0, 2179.0, 2178.0, 1850.0, 1242.0, 1049.0),
    )


NETWORKS = {
    network.name: network
    for network in (
        _PRITHVI_V1,
        _prithvi_v2("tiny-TL", "tiny_tl", 192),
        _prithvi_v2("100M-TL", "100_tl", 768),
        _prithvi_v2("300M", "300", 1024),
        _prithvi_v2("300M-TL", "300_tl", 1024),
        Network(
            name="efficientnet-lite0",
            family="efficientnet",
            architecture="tf_efficientnet_lite0",
            dimension=1280,
            mean=(127.0,) * 3,
            std=(128.0,) * 3,
        ),
    )
}


def find_network(name: str) -> Network:
    if name.lower().startswith(TIMM_PREFIX):
        return _timm_network(name[len(TIMM_PREFIX) :])
    if network := NETWORKS.get(name.lower().replace("_", "-")):
        return network
    known = ["builtin", "lite", *NETWORKS]
    raise UsageError(
        f"Unknown model {name!r}.{_suggestion(name.lower(), known)} "
        f"The models are {', '.join(known)} and timm:NAME."
    )


def _timm_network(architecture: str) -> Network:
    timm = require("timm", "models")
    try:
        known = timm.is_model(architecture)
        config = timm.models.get_pretrained_cfg(architecture) if known else None
    except RuntimeError:  # the architecture has no such tag
        config = None
    if config is None:
        names = timm.list_models() + timm.list_pretrained()
        raise UsageError(f"timm has no model {architecture!r}.{_suggestion(architecture, names)}")
    if config.input_size[0] != len(RGB):
        raise UsageError(f"timm's {architecture} does not take RGB images. Choose another model.")
    files = ("model.safetensors", "pytorch_model.bin")
    return Network(
        name=TIMM_PREFIX + architecture,
        family="timm",
        architecture=architecture,
        hub_repo=config.hf_hub_id,
        hub_files=(config.hf_hub_filename,) if config.hf_hub_filename else files,
        input_size=config.input_size[-1],
        mean=tuple(255.0 * value for value in config.mean),
        std=tuple(255.0 * value for value in config.std),
        resampling="bilinear" if config.interpolation == "bilinear" else "bicubic",
    )


def _suggestion(name: str, known: list[str]) -> str:
    nearest = difflib.get_close_matches(name, known, n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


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
        f"{imagery}. Name its bands with --sensor or --bands, or use --model lite."
    )


def plan(
    network: Network,
    imagery: Imagery,
    samples: Iterable[Pixels],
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
            mean, std = _statistics(list(samples), channels)
    elif imagery.units == "unknown":
        raise InputError(
            f"{network.name} needs to know the units of the imagery, which has {imagery}. State "
            "them with --sensor, --scale or --units, standardise by the imagery's own statistics "
            "with --rgb-recipe dataset, or use --model lite."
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
