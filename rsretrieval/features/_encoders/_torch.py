"""Runs a network in torch, and writes its ONNX copy."""

import io
import threading
from pathlib import Path

import numpy as np
import torch

from rsretrieval._errors import InputError, UsageError, require
from rsretrieval.features._encoders._imagery import Floats
from rsretrieval.features._encoders._modules import build_module, hushed
from rsretrieval.features._encoders._networks import Network
from rsretrieval.features._encoders._onnx import INPUT, OUTPUT

_OPSET = 17
# Input pixels in a batch: 8 scenes of 224 px keep a CPU busy, and 64 a GPU.
_CPU_BATCH_PIXELS = 8 * 224**2
_GPU_BATCH_PIXELS = 64 * 224**2
_LARGEST_GRAPH = 2**31 - 2**24  # protobuf's limit, less room for the nodes


class TorchRunner:
    def __init__(self, network: Network, weights: Path, input_size: int, device: str) -> None:
        self._name = network.name
        self._device = device
        self._module = build_module(network, weights, input_size).to(device)
        self._lock = threading.Lock()
        pixels = _CPU_BATCH_PIXELS if device == "cpu" else _GPU_BATCH_PIXELS
        self.batch_size = max(1, pixels // input_size**2)
        self.input_shape = (len(network.bands), input_size, input_size)
        try:
            self.dimension = self(np.zeros((1, *self.input_shape), np.float32)).shape[1]
        except (AssertionError, RuntimeError) as error:
            detail = str(error).partition("\n")[0]
            raise UsageError(
                f"{network.name} does not run at {input_size} px on {device} ({detail}). "
                "Try another --input-size or --device."
            ) from error

    def __call__(self, batch: Floats) -> Floats:
        with self._lock, torch.no_grad():
            return self._forward(batch)

    def _forward(self, batch: Floats) -> Floats:
        try:
            embeddings: Floats = self._module(torch.tensor(batch).to(self._device)).cpu().numpy()
        except torch.OutOfMemoryError:
            if len(batch) == 1:
                raise
        else:
            return embeddings
        return np.concatenate([self._forward(half) for half in np.array_split(batch, 2)])

    def to_onnx(self) -> bytes:
        """A graph for batches of any size. The runner must be on the CPU."""
        onnx = require("onnx", "models")
        if sum(t.nbytes for t in self._module.state_dict().values()) > _LARGEST_GRAPH:
            raise InputError(
                f"{self._name} is larger than an ONNX file can be. Choose a smaller one."
            )
        written = io.BytesIO()
        try:
            with hushed():
                torch.onnx.export(
                    self._module,
                    (torch.zeros(1, *self.input_shape),),
                    written,
                    input_names=[INPUT],
                    output_names=[OUTPUT],
                    dynamic_axes={INPUT: {0: "batch"}, OUTPUT: {0: "batch"}},
                    opset_version=_OPSET,
                    dynamo=False,
                )
        except Exception as error:  # each unsupported operator fails in its own way
            detail = str(error).strip().partition("\n")[0]
            raise InputError(f"torch cannot export {self._name} to ONNX ({detail}).") from error
        model = onnx.load_model_from_string(written.getvalue())
        model.graph.output[0].type.tensor_type.shape.dim[1].dim_value = self.dimension
        graph: bytes = model.SerializeToString()
        return graph


def best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def check_device(device: str) -> None:
    kind, _, number = device.partition(":")
    if kind == "cuda":
        present = torch.cuda.is_available() and int(number or 0) < torch.cuda.device_count()
    else:
        present = torch.backends.mps.is_available()
    if not present:
        raise UsageError(f"torch finds no device {device} here. Leave out --device, or use cpu.")
