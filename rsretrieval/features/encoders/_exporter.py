"""Writes a network as an ONNX file for a bundle, in float or with 8-bit weights.

onnxruntime's own quantiser gives a whole batch one activation scale: an embedding would depend on
the other scenes, and a transformer's few very large tokens would flatten the rest. It also makes
convolutions slower and far less exact.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import require
from rsretrieval.features.encoders._conform import Floats
from rsretrieval.features.encoders._inference import (
    PathLike,
    bind_runner,
    check_installed,
    recorded_weights,
    torch_runner,
)
from rsretrieval.features.encoders._model import BoundEncoder
from rsretrieval.features.encoders._networks import find_network
from rsretrieval.features.encoders._onnx import OUTPUT, OnnxRunner
from rsretrieval.features.encoders._spec import Spec

_RUNTIME_OPERATORS = "com.microsoft"
_SMALLEST_WEIGHTS = 2**14  # smaller tensors save little, and are the most sensitive
# Processors without VNNI add pairs of products in 16 bits, which 255 x 64 x 2 just fits.
_PRODUCT_LEVELS = 64
_STORAGE_LEVELS = 127


class Exporter:
    """The ONNX copies of the network that `spec` records, and its torch `original`."""

    def __init__(self, spec: Spec, weights: PathLike | None) -> None:
        network = find_network(spec["name"])
        check_installed(network)
        require("onnx", "models")
        size = spec["preprocessing"]["input_size"]
        self._runner = torch_runner(network, recorded_weights(spec, weights), size, "cpu")
        self._spec = spec
        self.original = bind_runner(spec, self._runner)

    def float_graph(self) -> bytes:
        return self._runner.to_onnx()

    def int8_graph(self, calibration: Sequence[Floats]) -> bytes:
        """`calibration` is some of the collection's scenes, prepared."""
        graph = quantise(self.float_graph())
        if not calibration:
            return graph
        # Rounded weights move all embeddings one way, away from the index's float ones.
        errors = self.original.encode(calibration) - self.copy(graph).encode(calibration)
        return shifted(graph, errors.mean(axis=0, dtype=np.float32))

    def copy(self, graph: bytes) -> BoundEncoder:
        return bind_runner(self._spec, OnnxRunner(graph, bulk=True))


def quantise(graph: bytes) -> bytes:
    """Matrix products run in integers. Convolutions are only stored so, and run in float."""
    import onnx

    model = onnx.load_model_from_string(graph)
    weights = {tensor.name: tensor for tensor in model.graph.initializer}
    edit = _Edit()
    for node in model.graph.node:
        tensor = weights.get(node.input[1]) if len(node.input) > 1 else None
        large = tensor is not None and np.prod(tensor.dims) >= _SMALLEST_WEIGHTS
        values = onnx.numpy_helper.to_array(tensor) if large else np.empty(0, np.float32)
        if node.op_type == "MatMul" and values.ndim == 2:
            edit.integer_product(node, values)
        elif node.op_type in ("Conv", "Gemm") and values.ndim in (2, 4):
            edit.small_weights(node, values)
        else:
            edit.nodes.append(node)

    used = {name for node in edit.nodes for name in node.input}
    kept = [tensor for name, tensor in weights.items() if name in used]
    ends = [list(model.graph.input), list(model.graph.output)]
    for (end,) in ends:  # one scene a run, since the activations' range is taken over the run
        end.type.tensor_type.shape.dim[0].dim_value = 1
    rewritten = onnx.helper.make_model(
        onnx.helper.make_graph(edit.nodes, model.graph.name, *ends, kept + edit.tensors),
        opset_imports=[*model.opset_import, onnx.helper.make_opsetid(_RUNTIME_OPERATORS, 1)],
        ir_version=model.ir_version,
    )
    return bytes(rewritten.SerializeToString())


def shifted(graph: bytes, offset: Floats) -> bytes:
    """The graph with `offset` added to each embedding."""
    import onnx

    model = onnx.load_model_from_string(graph)
    last = next(node for node in model.graph.node if OUTPUT in node.output)
    last.output[list(last.output).index(OUTPUT)] = "unshifted"
    model.graph.initializer.append(onnx.numpy_helper.from_array(offset, "offset"))
    model.graph.node.append(onnx.helper.make_node("Add", ["unshifted", "offset"], [OUTPUT]))
    return bytes(model.SerializeToString())


class _Edit:
    def __init__(self) -> None:
        import onnx

        self._onnx = onnx
        self.nodes: list[Any] = []
        self.tensors: list[Any] = []

    def integer_product(self, node: Any, weights: Floats) -> None:
        codes, scales = _rounded(weights, _PRODUCT_LEVELS, axes=(0,))
        tokens = node.input[0]
        largest = self._node("ReduceMax", self._node("Abs", tokens), axes=[-1])
        size = self._node("Max", largest, self._tensor(np.array(1e-12, np.float32)))
        product = self._node(
            "DynamicQuantizeMatMul",
            self._node("Div", tokens, size),
            self._tensor(codes),
            self._tensor(scales.ravel()),
            domain=_RUNTIME_OPERATORS,
        )
        self.nodes.append(self._onnx.helper.make_node("Mul", [product, size], node.output))

    def small_weights(self, node: Any, weights: Floats) -> None:
        codes, scales = _rounded(weights, _STORAGE_LEVELS, axes=tuple(range(1, weights.ndim)))
        floats = self._node("Cast", self._tensor(codes), to=self._onnx.TensorProto.FLOAT)
        node.input[1] = self._node("Mul", floats, self._tensor(scales))  # folded when it loads
        self.nodes.append(node)

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"int8/value{len(self.nodes)}"
        self.nodes.append(self._onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def _tensor(self, values: NDArray[Any]) -> str:
        name = f"int8/tensor{len(self.tensors)}"
        self.tensors.append(self._onnx.numpy_helper.from_array(values, name))
        return name


def _rounded(
    weights: Floats, levels: int, axes: tuple[int, ...]
) -> tuple[NDArray[np.int8], Floats]:
    """Codes, and a scale for each output channel."""
    scales = np.maximum(np.abs(weights).max(axis=axes, keepdims=True), 1e-30) / np.float32(levels)
    return np.rint(weights / scales).astype(np.int8), scales
