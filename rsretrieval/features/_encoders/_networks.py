"""The networks on offer: where their weights are, and what input they were trained on."""

import difflib
from dataclasses import dataclass, replace
from typing import Literal

from rsretrieval._errors import UsageError, require
from rsretrieval.datasets.pixels import RGB

DEFAULT_NETWORK = "prithvi-100m"
TIMM_PREFIX = "timm:"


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
    known = ["builtin", *NETWORKS]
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
