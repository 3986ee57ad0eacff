"""Chooses where a network runs: a GPU through torch, or the CPU through a cached ONNX copy."""

import logging
import re
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import FormatError, InputError, MissingExtraError, UsageError, require
from rsretrieval.features._encoders._cache import cache_path
from rsretrieval.features._encoders._imagery import Floats
from rsretrieval.features._encoders._networks import Network
from rsretrieval.features._encoders._onnx import OnnxRunner
from rsretrieval.features._encoders._weights import Weights

if TYPE_CHECKING:
    from rsretrieval.features._encoders._torch import TorchRunner

_GRAPH_VERSION = 1  # raise it when a cached graph must not be used again
_DEVICES = re.compile(r"auto|cpu|torch-cpu|mps|cuda(:\d+)?")
_LARGEST_EXPORT_ERROR = 1e-3  # relative; rounding alone gives about 1e-6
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
    from rsretrieval.features._encoders import _torch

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
    from rsretrieval.features._encoders._torch import TorchRunner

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
