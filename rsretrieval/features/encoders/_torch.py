"""Builds a network in torch, runs it, and writes its ONNX copy."""

import io
import logging
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rsretrieval._errors import InputError, UsageError, require
from rsretrieval.features.encoders._checkpoint import Tensors, fill, read_checkpoint
from rsretrieval.features.encoders._conform import Floats
from rsretrieval.features.encoders._networks import DEFAULT_NETWORK, Network
from rsretrieval.features.encoders._onnx import INPUT, OUTPUT

_OPSET = 17
# Input pixels in a batch: 8 scenes of 224 px keep a CPU busy, and 64 a GPU.
_CPU_BATCH_PIXELS = 8 * 224**2
_GPU_BATCH_PIXELS = 64 * 224**2
_LARGEST_GRAPH = 2**31 - 2**24  # protobuf's limit, less room for the nodes

# terratorch gives a band of any other name a random kernel, without a word.
_PRITHVI_BANDS = ["BLUE", "GREEN", "RED", "NIR_NARROW", "SWIR_1", "SWIR_2"]
_PRITHVI_PREFIXES = re.compile(r"^((encoder|backbone|_timm_module)\.)+")
_PRITHVI_V2_TOKENS = 4 * 14 * 14 + 1  # version 2 was trained on four frames, version 1 on three
_PRITHVI_V1_EPSILON = 1e-6  # as it was trained; terratorch would use 1e-5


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


class _Embedder(torch.nn.Module):  # type: ignore[misc]
    def __init__(self, backbone: Any, embed: Callable[[Any, Any], Any]) -> None:
        super().__init__()
        self.backbone = backbone
        self.embed = embed

    def forward(self, scenes: Any) -> Any:
        return self.embed(self.backbone, scenes)


def build_module(network: Network, path: Path, input_size: int) -> Any:
    """The network with the weights at `path`, in inference mode on the CPU."""
    tensors = read_checkpoint(path)  # before the slow imports, so that a bad file fails at once
    with hushed(), torch.random.fork_rng(devices=[]):
        if network.family == "prithvi":
            module = _Embedder(_prithvi(network, tensors, path, input_size), _mean_patch_token)
        else:
            module = _Embedder(_timm(network, tensors, path, input_size), _pooled_unit_length)
    return module.eval().requires_grad_(False)


@contextmanager
def hushed() -> Iterator[None]:
    """Keep the libraries' notes to their developers off the user's terminal."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:  # importing terratorch configures the root logger
        root.handlers[:] = handlers
        root.setLevel(level)


def _mean_patch_token(backbone: Any, scenes: Any) -> Any:
    # Only the last block's output is normed, and token 0 is the class token.
    return backbone.forward_features(scenes)[-1][:, 1:].mean(dim=1)


def _pooled_unit_length(backbone: Any, scenes: Any) -> Any:
    return torch.nn.functional.normalize(backbone(scenes), dim=1)


def _prithvi(network: Network, tensors: Tensors, path: Path, input_size: int) -> Any:
    tensors = {_PRITHVI_PREFIXES.sub("", key): tensor for key, tensor in tensors.items()}
    options = {}
    if network.name == DEFAULT_NETWORK:
        _refuse_version_2(tensors, path)
        options["norm_layer"] = partial(torch.nn.LayerNorm, eps=_PRITHVI_V1_EPSILON)
    # Not through `ckpt_path`, which leaves random whatever a checkpoint lacks.
    backbone = require("terratorch.registry", "models").BACKBONE_REGISTRY.build(
        f"terratorch_{network.architecture}",
        pretrained=False,
        bands=_PRITHVI_BANDS,
        num_frames=1,
        img_size=input_size,
        **options,
    )
    # The position table is sines and cosines, computed for one frame of this size.
    fill(backbone, tensors, name=network.name, path=path, computed={"pos_embed"})
    return backbone


def _refuse_version_2(tensors: Tensors, path: Path) -> None:
    """Its 100M model has version 1's shapes, but other band statistics."""
    four_frames = "pos_embed" in tensors and _PRITHVI_V2_TOKENS in tensors["pos_embed"].shape
    if four_frames or any(key.startswith(("temporal_embed", "location_embed")) for key in tensors):
        raise InputError(
            f"{path} is a Prithvi-EO-2.0 checkpoint, which needs other statistics than "
            f"{DEFAULT_NETWORK}. Name its model, such as --model prithvi-eo-2.0-100m-tl."
        )


def _timm(network: Network, tensors: Tensors, path: Path, input_size: int) -> Any:
    timm = require("timm", "models")
    fixed = timm.models.get_pretrained_cfg(network.architecture).fixed_input_size
    options = {"img_size": input_size} if fixed and input_size != network.input_size else {}
    try:
        backbone = timm.create_model(network.architecture, num_classes=0, **options)
    except (AssertionError, TypeError) as error:
        raise UsageError(
            f"{network.name} does not take {input_size} px ({error}). Leave out --input-size."
        ) from error
    own = backbone.state_dict()
    if any(key not in tensors or tensors[key].shape != own[key].shape for key in own):
        convert = _renamed_in_order if network.family == "efficientnet" else _converted_by_timm
        tensors = convert(tensors, backbone)
    # The classifier is dropped by name, or one inside a Sequential would pass for an extra layer.
    heads = backbone.pretrained_cfg.get("classifier") or ()
    dropped = tuple(f"{head}." for head in ([heads] if isinstance(heads, str) else heads))
    kept = {key: t for key, t in tensors.items() if key in own or not key.startswith(dropped)}
    fill(backbone, kept, name=network.name, path=path)
    return backbone


def _renamed_in_order(tensors: Tensors, backbone: Any) -> Tensors:
    """The packaged weights have timm's tensors in timm's order, under other names."""
    kept = [tensor for key, tensor in tensors.items() if not key.startswith("_fc.")]
    names = list(backbone.state_dict())
    packaged = "_conv_stem.weight" in tensors and len(kept) == len(names)
    return dict(zip(names, kept, strict=True)) if packaged else tensors


def _converted_by_timm(tensors: Tensors, backbone: Any) -> Tensors:
    """Its converters read the authors' own key names, and resample position tables."""
    convert = getattr(sys.modules[type(backbone).__module__], "checkpoint_filter_fn", None)
    try:
        return dict(convert(dict(tensors), backbone)) if convert else tensors
    except Exception:  # another model's checkpoint: `fill` says what is wrong with it
        return tensors
