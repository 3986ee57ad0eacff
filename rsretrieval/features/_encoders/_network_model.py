"""A neural encoder: preprocessing in front of a runner."""

import os
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from rsretrieval._errors import InputError, MissingExtraError, NotFoundError, UsageError
from rsretrieval.datasets import Pixels
from rsretrieval.features._encoders._exported import Exported
from rsretrieval.features._encoders._imagery import Imagery
from rsretrieval.features._encoders._model import BoundEncoder, Model, Settings
from rsretrieval.features._encoders._networks import Network, find_network
from rsretrieval.features._encoders._onnx import OnnxRunner
from rsretrieval.features._encoders._preprocessing import choose_channels, plan, preprocess
from rsretrieval.features._encoders._runtime import (
    Runner,
    cached_runner,
    resolve_device,
    start_runner,
)
from rsretrieval.features._encoders._spec import Spec, shown
from rsretrieval.features._encoders._weights import Weights, find_weights

PathLike = str | os.PathLike[str]

_INPUT_SIZES = range(32, 2049)


class NetworkModel(Model):
    kind = "network"

    def __init__(
        self,
        network: Network,
        *,
        weights: PathLike | None,
        input_size: int | None,
        rgb_recipe: str,
        device: str,
    ) -> None:
        self.name = network.name
        self._network = network
        self._input_size = _checked_size(network, input_size)
        self.max_side = 2 * self._input_size  # the network's own resampling does the rest
        self._rgb_recipe = rgb_recipe
        self._device = device
        if weights is None:
            check_installed(network)  # before hundreds of MB are downloaded in vain
        self._weights = find_weights(network, weights)
        self._runner = start_runner(
            network, self._weights, self._input_size, resolve_device(device), bulk=True
        )

    def bands_used(self, imagery: Imagery) -> tuple[str, ...]:
        channels = choose_channels(self._network, imagery)
        return tuple(band for band in imagery.bands if band in channels)

    def provenance(self) -> dict[str, str | None]:
        return {"weights": self._weights.digest, "weights_file": str(self._weights.path)}

    def dimension_for(self, imagery: Imagery) -> int:
        return self._runner.dimension

    def settle(self, imagery: Imagery, samples: list[Pixels], earlier: Settings | None) -> Settings:
        size, recipe = self._input_size, self._rgb_recipe
        return plan(self._network, imagery, samples, earlier, input_size=size, rgb_recipe=recipe)

    def attach(self, spec: Spec) -> BoundEncoder:
        return bind_runner(spec, self._runner, self._device)


def restore_network(
    spec: Spec,
    *,
    weights: PathLike | None = None,
    bundle: Exported | None = None,
    device: str = "cpu",
    bulk: bool = False,
) -> BoundEncoder:
    """From a bundle, the ONNX cache or the weights: the first of them that is to be had."""
    if bundle is not None:
        bundle.verify(spec)
    resolved = resolve_device(device)
    size = spec["preprocessing"]["input_size"]
    if weights is not None:
        recorded_weights(spec, weights)  # others are refused, also where they would not be read
    runner: Runner | None = None
    if bundle is not None:
        runner = OnnxRunner(bundle.path)
    elif resolved == "cpu":
        runner = cached_runner(spec["name"], spec["weights"], size, bulk=bulk)
    if runner is None:
        network = find_network(spec["name"])
        check_installed(network, " Or search a bundle from `rsretrieval export`.")
        runner = start_runner(network, recorded_weights(spec, weights), size, resolved, bulk=bulk)
    return bind_runner(spec, runner, device)


def bind_runner(spec: Spec, runner: Runner, device: str = "cpu") -> BoundEncoder:
    """`device` is as it was asked for, not as resolved: a worker may have other hardware."""
    return BoundEncoder(
        spec=spec,
        preprocess=partial(preprocess, settings=spec["preprocessing"]),
        run=runner,
        batch_size=runner.batch_size,
        recipe=partial(restore_network, spec, device=device, bulk=True),
    )


def recorded_weights(spec: Spec, given: PathLike | None) -> Weights:
    """The very weights that made the embeddings: as given, where they were, or as published."""
    network = find_network(spec["name"])
    former = spec.get("weights_file")
    if given is None and former and Path(former).is_file():
        with suppress(OSError):
            if (found := find_weights(network, former)).digest == spec["weights"]:
                return found
    try:
        found = find_weights(network, given)
    except NotFoundError as error:
        if given is not None:
            raise
        raise NotFoundError(
            f"The embeddings were made by {spec['name']} with the weights {former} "
            f"({shown(spec['weights'])}), which are no longer there. Give them as --weights FILE."
        ) from error
    if found.digest != spec["weights"]:
        raise InputError(
            f"{found.path} ({shown(found.digest)}) is not the weights file that made the "
            f"embeddings, {former} ({shown(spec['weights'])}). Give that one as --weights FILE."
        )
    return found


def missing_libraries(network: Network) -> list[str]:
    return [name for name in network.libraries if find_spec(name) is None]


def check_installed(network: Network, other_remedy: str = "") -> None:
    if missing := missing_libraries(network):
        raise MissingExtraError(
            f"{network.name} needs {' and '.join(missing)}. From the rsretrieval checkout, run: "
            f'pip install ".[models]".{other_remedy}'
        )


def _checked_size(network: Network, size: int | None) -> int:
    if size is None:
        return network.input_size
    if size not in _INPUT_SIZES or size % network.patch:
        multiple = f", and a multiple of {network.patch}" if network.patch > 1 else ""
        raise UsageError(
            f"--input-size for {network.name} must be from {_INPUT_SIZES[0]} to "
            f"{_INPUT_SIZES[-1]} px{multiple}, not {size!r}."
        )
    return int(size)
