"""Reads a checkpoint without running code from it, and proves that it fills a network."""

import pickle
import re
import warnings
from argparse import Namespace
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from rsretrieval._errors import InputError

Tensors = dict[str, Any]

_WRAPPERS = ("state_dict", "model", "model_state_dict", "module")
_TRAINING_PREFIXES = re.compile(r"^((module|model|_orig_mod)\.)+")


def read_checkpoint(path: Path) -> Tensors:
    """The tensors by name, freed of the wrappers that training scripts put around them."""
    content = _read(path)
    while isinstance(content, Mapping):
        inner = [content[key] for key in _WRAPPERS if isinstance(content.get(key), Mapping)]
        if not inner:
            break
        content = inner[0]
    items = content.items() if isinstance(content, Mapping) else ()
    tensors = {_TRAINING_PREFIXES.sub("", str(k)): v for k, v in items if torch.is_tensor(v)}
    if not tensors:
        raise InputError(f"{path} holds no named tensors. Give a file with a model's state_dict.")
    return tensors


def fill(
    module: Any, tensors: Tensors, *, name: str, path: Path, computed: Collection[str] = ()
) -> None:
    """Load every tensor of `module` but the `computed` ones, or refuse: none may stay random."""
    wanted = {
        key: tensor
        for key, tensor in module.state_dict().items()
        if key not in computed and not key.endswith("num_batches_tracked")
    }
    absent = [key for key in wanted if key not in tensors]
    reshaped = [
        f"{key} is {tuple(tensors[key].shape)}, not {tuple(tensor.shape)}"
        for key, tensor in wanted.items()
        if key in tensors and tensors[key].shape != tensor.shape
    ]
    if reshaped:
        fault = f"{len(reshaped)} tensors have another shape ({reshaped[0]})"
    elif absent:
        fault = f"{len(absent)} of {len(wanted)} tensors are missing ({_some(absent)})"
    elif extra := _extra_layers(wanted, tensors):
        fault = f"it has layers that this network lacks ({_some(extra)})"
    elif broken := [key for key in wanted if not torch.isfinite(tensors[key]).all()]:
        fault = f"it holds NaN or infinity ({_some(broken)})"
    else:
        module.load_state_dict({key: tensors[key] for key in wanted}, strict=False)
        return
    raise InputError(
        f"{path} is not a whole checkpoint of {name}: {fault}. "
        "Give that model's weights, or the --model that these belong to."
    )


def _extra_layers(wanted: Tensors, tensors: Tensors) -> list[str]:
    """A deeper network's checkpoint fills a shallower one, and gives nonsense."""
    stacks = {match[0] for key in wanted if (match := re.match(r"\w+\.(?=\d+\.)", key))}
    extra = (key for key in tensors if key not in wanted and key.startswith(tuple(stacks)))
    return [key for key in extra if key.endswith((".weight", ".bias"))]


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:3]) + (", ..." if len(keys) > 3 else "")


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the weights. Run `git lfs pull`.")
    try:
        if start[8:9] == b"{":  # the hub's cache keeps files without their suffix
            from safetensors.torch import load_file

            return load_file(path)
        # Training scripts save their arguments too, as a Namespace, which holds only values.
        with warnings.catch_warnings(), torch.serialization.safe_globals([Namespace]):
            warnings.simplefilter("ignore")
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file fails in any of the readers' layers
        if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
            raise InputError(
                f"{path} holds Python objects besides tensors, and loading those could run any "
                "code. Save only the state_dict, or use a .safetensors file."
            ) from error
        raise InputError(
            f"{path} is damaged, or is no PyTorch or safetensors checkpoint. Download it again."
        ) from error
