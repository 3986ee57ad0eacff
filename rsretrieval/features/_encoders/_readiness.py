"""What each encoder needs and whether it is ready here, found without loading or downloading."""

from importlib.util import find_spec
from typing import NamedTuple

from rsretrieval._errors import MissingExtraError
from rsretrieval.features._encoders._descriptor import dimension
from rsretrieval.features._encoders._network_model import missing_libraries
from rsretrieval.features._encoders._networks import NETWORKS, TIMM_PREFIX, Network
from rsretrieval.features._encoders._weights import local_weights

_INSTALL = 'pip install ".[models]"'


class Readiness(NamedTuple):
    name: str
    dimension: int | None  # of RGB imagery; None where it depends on the network
    bands: str
    needs: str
    ready: bool
    status: str


def list_encoders() -> list[Readiness]:
    has_timm = all(map(find_spec, ("torch", "timm")))
    return [
        Readiness("builtin", dimension(0), "any", "nothing", True, "ready"),
        *map(_of_network, NETWORKS.values()),
        Readiness(
            f"{TIMM_PREFIX}NAME",
            None,
            "RGB",
            "timm, hub weights",
            has_timm,
            "ready, given its weights" if has_timm else _INSTALL,
        ),
    ]


def _of_network(network: Network) -> Readiness:
    try:
        if missing_libraries(network):
            status = _INSTALL
        else:
            status = "ready" if local_weights(network) else "download or --weights"
    except MissingExtraError:
        status = _INSTALL
    return Readiness(
        network.name,
        network.dimension,
        "RGB or 6 HLS" if network.family == "prithvi" else "RGB",
        f"{network.libraries[-1]}, {'hub' if network.hub_repo else 'packaged'} weights",
        status == "ready",
        status,
    )
