"""Runs a network as an encoder: on a GPU through torch, or on the CPU as a cached ONNX copy."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import (
    FormatError,
    InputError,
    MissingExtraError,
    NotFoundError,
    UsageError,
    require,
)
from rsretrieval.datasets import Pixels
from rsretrieval.features.encoders._conform import Floats, Imagery
from rsretrieval.features.encoders._model import BoundEncoder, Model, Settings
from rsretrieval.features.encoders._networks import (
    Network,
    choose_channels,
    find_network,
    plan,
    preprocess,
)
from rsretrieval.features.encoders._onnx import Exported, OnnxRunner
from rsretrieval.features.encoders._spec import Spec, shown
from rsretrieval.features.encoders._weights import Weights, cache_path, find_weights

if TYPE_CHECKING:
    from rsretrieval.features.encoders._torch import TorchRunner

_GRAPH_VERSION = 1  # raise it when a cached graph must not be used again
_DEVICES = re.compile(r"auto|cpu|torch-cpu|mps|cuda(:\d+)?")
_LARGEST_EXPORT_ERROR = 1e-3  # relative; rounding alone gives about 1e-6

PathLike = str | os.PathLike[str]

_INPUT_SIZES = range(32, 2049)
_log = logging.getLogger(__name__)


class Runner(Protocol):
    dimension: int
    batch_size: int

    def __call__(self, batch: Floats) -> Floats: ...


def check_device_name(device: str) -> None:
    if not isinstance(device, str) or not _DEVICES.fullmatch(device):
        raise UsageError(
            f"Unknown device {device!r}. Choose auto, cpu, cuda, cuda:N, mps or torch-cpu."
        )


def resolve_device(device: str) -> str:
    if device in ("cpu", "torch-cpu") or (device == "auto" and not find_spec("torch")):
        return device.replace("auto", "cpu")
    require("torch", "models")
    from rsretrieval.features.encoders import _torch

    if device == "auto":
        return _torch.best_device()
    _torch.check_device(device)
    return device


def _graph_path(name: str, digest: str, input_size: int) -> Path:
    return cache_path("onnx", _GRAPH_VERSION, name, digest, input_size).with_suffix(".onnx")


def cached_runner(name: str, digest: str, input_size: int, *, bulk: bool) -> Runner | None:
    path = _graph_path(name, digest, input_size)
    try:
        return OnnxRunner(path, bulk=bulk) if path.is_file() else None
    except FormatError:
        _log.warning("The cached ONNX copy of %s is damaged, and is made again.", name)
        return None


def torch_runner(network: Network, weights: Weights, input_size: int, device: str) -> "TorchRunner":
    require("torch", "models")
    from rsretrieval.features.encoders._torch import TorchRunner

    _log.info("Loading %s from %s.", network.name, weights.path)
    return TorchRunner(network, weights.path, input_size, device.removeprefix("torch-"))


def start_runner(
    network: Network, weights: Weights, input_size: int, device: str, *, bulk: bool
) -> Runner:
    """On a resolved device. The first start on a CPU leaves an ONNX copy for the later ones."""
    if device == "cpu" and (
        cached := cached_runner(network.name, weights.digest, input_size, bulk=bulk)
    ):
        return cached
    original = torch_runner(network, weights, input_size, device)
    if device != "cpu":
        return original
    try:
        graph = original.to_onnx()
        copy = OnnxRunner(graph, bulk=bulk)
        _check_copy(original, copy, original.input_shape)
    except (InputError, FormatError, MissingExtraError) as error:
        _log.warning("%s runs in torch, which is slower: %s", network.name, error)
        return original
    try:
        with atomic_write(_graph_path(network.name, weights.digest, input_size)) as file:
            file.write(graph)
    except OSError as error:
        _log.warning("The ONNX copy is not kept (%s). Set RSR_CACHE to a writable folder.", error)
    return copy


def _check_copy(original: Runner, copy: Runner, shape: tuple[int, ...]) -> None:
    # Two scenes, since tracing one can freeze the batch size into the graph.
    probe = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    expected = original(probe)
    try:
        error = np.linalg.norm(copy(probe) - expected) / np.linalg.norm(expected)
    except Exception as failure:  # onnxruntime's errors share no base class
        raise InputError("its ONNX copy does not run.") from failure
    if not error <= _LARGEST_EXPORT_ERROR:
        raise InputError(f"its ONNX copy is off by {error:.1%}.")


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

    def settle(
        self, imagery: Imagery, samples: Iterator[Pixels], earlier: Settings | None
    ) -> Settings:
        size, recipe = self._input_size, self._rgb_recipe
        first = islice(samples, self.sample_size)
        return plan(self._network, imagery, first, earlier, input_size=size, rgb_recipe=recipe)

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
    return BoundEncoder(
        spec=spec,
        preprocess=partial(preprocess, settings=spec["preprocessing"]),
        run=runner,
        batch_size=runner.batch_size,
        recipe=partial(restore_network, spec, device=device, bulk=True),
        device=device,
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
