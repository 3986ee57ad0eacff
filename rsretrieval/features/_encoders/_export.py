"""Makes the ONNX file of an index's network, beside the torch original to check it against."""

from collections.abc import Sequence

import numpy as np

from rsretrieval._errors import require
from rsretrieval.features._encoders._imagery import Floats
from rsretrieval.features._encoders._model import BoundEncoder
from rsretrieval.features._encoders._network_model import (
    PathLike,
    bind_runner,
    check_installed,
    recorded_weights,
)
from rsretrieval.features._encoders._networks import find_network
from rsretrieval.features._encoders._onnx import OnnxRunner
from rsretrieval.features._encoders._runtime import torch_runner
from rsretrieval.features._encoders._spec import Spec


class Exporter:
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
        from rsretrieval.features._encoders._int8 import quantise, shifted

        graph = quantise(self.float_graph())
        if not calibration:
            return graph
        # Rounded weights move all embeddings one way, away from the index's float ones.
        errors = self.original.encode(calibration) - self.copy(graph).encode(calibration)
        return shifted(graph, errors.mean(axis=0, dtype=np.float32))

    def copy(self, graph: bytes) -> BoundEncoder:
        return bind_runner(self._spec, OnnxRunner(graph, bulk=True))
