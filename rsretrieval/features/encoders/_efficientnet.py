"""EfficientNet-Lite0 without torch: reads its packaged weights, and builds its ONNX graph."""

import hashlib
import io
import pickle
import pickletools
import re
import zlib
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import FormatError, StorageError
from rsretrieval.features.encoders._onnx import INPUT, OUTPUT
from rsretrieval.features.encoders._weights import (
    REINSTALL,
    cache_path,
    packaged_weights,
    remembered_hash,
)

Tensors = dict[str, NDArray[Any]]

DIGEST = "sha256:579344248a93e23026e6b78f1f6faf0bc1d282386f6c881cdbaacd49cabf77db"
# Each stage's output channels, its number of blocks, and the stride of the first.
STAGES = ((16, 1, 1), (24, 2, 2), (40, 2, 2), (80, 3, 2), (112, 3, 1), (192, 4, 2), (320, 1, 1))

_NORM_EPSILON = 1e-3
_GRAPH_VERSION = 1  # of the cached graphs: raise it whenever `build_graph` changes
_OPSET, _IR_VERSION = 17, 8

_TORCH_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGES = {"FloatStorage": "<f4", "LongStorage": "<i8"}
_OPCODES = re.compile(
    "PROTO|STOP|GLOBAL|REDUCE|BUILD|MARK|BINPERSID|(LONG_)?BIN(PUT|GET)|NONE|NEW(TRUE|FALSE)"
    "|BININT[12]?|LONG1|BINUNICODE|EMPTY_(TUPLE|LIST|DICT)|TUPLE[123]?|APPENDS?|SETITEMS?"
)


def packaged_graph(side: int, pooled: Sequence[int]) -> bytes:
    """`build_graph` of the installed weights. It is cached, as importing onnx doubles a search."""
    path = cache_path("lite", _GRAPH_VERSION, DIGEST, side, list(pooled))
    with suppress(OSError), path.open("rb") as file:
        checksum, graph = file.read(4), file.read()
        if checksum == _checksum(graph) and graph and remembered_hash(packaged_weights()) == DIGEST:
            return graph
    graph = build_graph(packaged_tensors(), side, pooled)
    with suppress(OSError), atomic_write(path) as copy:
        copy.writelines([_checksum(graph), graph])
    return graph


def _checksum(graph: bytes) -> bytes:
    return zlib.crc32(graph).to_bytes(4, "little")


def packaged_tensors() -> Tensors:
    """The installed weights, once their SHA-256 shows them to be the published ones."""
    path = packaged_weights()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}. Run: {REINSTALL}") from error
    if f"sha256:{hashlib.sha256(content).hexdigest()}" != DIGEST:
        raise FormatError(
            f"{path} is not the published EfficientNet-Lite0: its SHA-256 differs. Run: {REINSTALL}"
        )
    return read_tensors(content)


def read_tensors(content: bytes) -> Tensors:
    """The tensors of a state_dict in torch's format from before 1.6, as views of `content`.

    The format is five pickles (a magic number, a version, the system, the state_dict and its
    storages' keys), and then each storage as a count and its values.
    """
    try:
        stream = io.BytesIO(content)
        magic, _, system, state, keys = (_unpickle(stream) for _ in range(5))
        if magic != _TORCH_MAGIC or system["little_endian"] is not True:
            raise ValueError("it has another header")
        dtypes = {key: np.dtype(dtype) for (dtype, key), *_ in state.values()}
        storages, position = {}, stream.tell()
        for key in keys:
            count = int.from_bytes(content[position : position + 8], "little")
            storages[key] = np.frombuffer(content, dtypes[key], count, position + 8)
            position += 8 + storages[key].nbytes
        return {
            name: _view(storages[key], offset, shape, strides)
            for name, ((_, key), offset, shape, strides) in state.items()
        }
    except Exception as error:  # a damaged pickle can hold any value in any place
        raise FormatError(f"The weights are damaged, or hold more than tensors: {error}") from error


def _view(
    storage: NDArray[Any], offset: int, shape: Sequence[int], strides: Sequence[int]
) -> NDArray[Any]:
    reach = offset + sum((size - 1) * step for size, step in zip(shape, strides, strict=True))
    if min(offset, *shape, *strides, 0) < 0 or reach >= len(storage):
        raise ValueError("a tensor lies outside its storage")
    steps = [step * storage.itemsize for step in strides]
    return np.lib.stride_tricks.as_strided(storage[offset:], shape, steps, writeable=False)


def _unpickle(stream: io.BytesIO) -> Any:
    start = stream.tell()
    for count, (opcode, argument, _) in enumerate(pickletools.genops(stream)):
        # The unpickler would allocate as many memo slots as a damaged index asks for.
        too_far = opcode.name.endswith("BINPUT") and (argument or 0) > count
        if too_far or not _OPCODES.fullmatch(opcode.name):
            raise pickle.UnpicklingError(f"{opcode.name} is not allowed here")
    length = stream.tell() - start
    stream.seek(start)
    return _TensorUnpickler(io.BytesIO(stream.read(length))).load()


class _TensorUnpickler(pickle.Unpickler):
    """Imports nothing. A tensor comes out as ((dtype, storage key), offset, shape, strides)."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *arguments: arguments[:4]
        if module == "torch" and name in _STORAGES:
            return _STORAGES[name]
        raise pickle.UnpicklingError(f"{module}.{name} is not allowed")

    def persistent_load(self, reference: Any) -> tuple[str, str]:
        _, dtype, key, _, _, view = reference
        if dtype not in _STORAGES.values() or view is not None:
            raise pickle.UnpicklingError("a storage is of an unknown kind")
        return dtype, key


def build_graph(tensors: Tensors, side: int, pooled: Sequence[int]) -> bytes:
    """A graph that gives the weighted channel means of the stages with `pooled` channels.

    Its input is (n, 4, side, side): red, green, blue, and the weight of each pixel in the means.
    """
    graph = _Graph(tensors)
    colours, weights = graph.split(INPUT, [3, 1])
    maps = graph.convolution(colours, "_conv_stem", "_bn0", stride=2)
    means, block, reduction = {}, 0, 2
    for channels, blocks, stride in STAGES:
        maps = graph.block(maps, block, stride)
        for repeat in range(block + 1, block + blocks):
            maps = graph.node("Add", maps, graph.block(maps, repeat, 1))
        block, reduction = block + blocks, reduction * stride
        if channels in pooled:
            means[channels] = graph.weighted_mean(maps, weights, reduction)
    return graph.finish([means[channels] for channels in pooled], side, sum(pooled))


class _Graph:
    def __init__(self, tensors: Tensors) -> None:
        import onnx

        self._onnx, self._tensors = onnx, tensors
        opsets = [onnx.helper.make_opsetid("", _OPSET)]
        self._model = onnx.ModelProto(ir_version=_IR_VERSION, opset_import=opsets)
        self._graph = self._model.graph  # filled in place, since each copy of it costs 12 MB
        self._relu6 = [self._constant(np.array(limit, np.float32)) for limit in (0, 6)]

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"value{len(self._graph.node)}"
        self._graph.node.append(self._onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def split(self, planes: str, counts: list[int]) -> tuple[str, str]:
        first = self.node("Split", planes, self._constant(np.array(counts, np.int64)), axis=1)
        self._graph.node[-1].output.append(f"{first}/rest")
        return first, f"{first}/rest"

    def block(self, maps: str, number: int, stride: int) -> str:
        """An inverted bottleneck: expand, filter each channel, project."""
        name = f"_blocks.{number}."
        if number:
            maps = self.convolution(maps, f"{name}_expand_conv", f"{name}_bn0")
        maps = self.convolution(maps, f"{name}_depthwise_conv", f"{name}_bn1", stride=stride)
        return self.convolution(maps, f"{name}_project_conv", f"{name}_bn2", linear=True)

    def convolution(
        self, maps: str, name: str, norm: str, *, stride: int = 1, linear: bool = False
    ) -> str:
        """With its batch norm folded in, and padded as TensorFlow pads, where it was trained."""
        kernel = self._tensors[f"{name}.weight"]
        scale, shift, mean, variance = (
            self._tensors[f"{norm}.{key}"]
            for key in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + np.float32(_NORM_EPSILON))
        maps = self.node(
            "Conv",
            maps,
            self._constant(kernel * gain[:, None, None, None]),
            self._constant(shift - gain * mean),
            strides=[stride, stride],
            auto_pad="SAME_UPPER",
            group=len(kernel) if kernel.shape[1] == 1 else 1,
        )
        return maps if linear else self.node("Clip", maps, *self._relu6)

    def weighted_mean(self, maps: str, weights: str, reduction: int) -> str:
        cell = [reduction, reduction]
        weights = self.node("AveragePool", weights, kernel_shape=cell, strides=cell, ceil_mode=1)
        total = self.node("GlobalAveragePool", self.node("Mul", maps, weights))
        return self.node(
            "Flatten", self.node("Div", total, self.node("GlobalAveragePool", weights))
        )

    def finish(self, parts: list[str], side: int, dimension: int) -> bytes:
        helper, floats = self._onnx.helper, self._onnx.TensorProto.FLOAT
        self._graph.name = "efficientnet-lite0"
        self._graph.node.append(helper.make_node("Concat", parts, [OUTPUT], axis=1))
        self._graph.input.append(helper.make_tensor_value_info(INPUT, floats, ["n", 4, side, side]))
        self._graph.output.append(helper.make_tensor_value_info(OUTPUT, floats, ["n", dimension]))
        return bytes(self._model.SerializeToString())

    def _constant(self, values: NDArray[Any]) -> str:
        name = f"tensor{len(self._graph.initializer)}"
        self._graph.initializer.append(self._onnx.numpy_helper.from_array(values, name))
        return name
