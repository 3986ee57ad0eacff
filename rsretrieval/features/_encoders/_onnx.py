"""Runs a network's ONNX copy. Needs no torch."""

import os
from pathlib import Path

import numpy as np

from rsretrieval._errors import FormatError
from rsretrieval.features._encoders._imagery import Floats

INPUT, OUTPUT = "scenes", "embeddings"


class OnnxRunner:
    def __init__(self, graph: Path | bytes) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4  # its failures reach us as exceptions
        options.intra_op_num_threads = _threads()
        # Spinning threads would take the cores from the ones that decode images.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self._session = onnxruntime.InferenceSession(
                graph if isinstance(graph, bytes) else str(graph),
                options,
                providers=["CPUExecutionProvider"],
            )
        except Exception as error:  # onnxruntime's errors share no base class
            source = "the encoder" if isinstance(graph, bytes) else graph
            detail = " ".join(str(error).split())
            raise FormatError(
                f"onnxruntime cannot load {source} ({detail}). Upgrade it, or export again."
            ) from error
        self.dimension = int(self._session.get_outputs()[0].shape[1])

    def __call__(self, batch: Floats) -> Floats:
        return np.asarray(self._session.run([OUTPUT], {INPUT: batch})[0])


def _threads() -> int:
    """Ray and Slurm give a worker its share of the cores in OMP_NUM_THREADS."""
    if (share := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(share):
        return int(share)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
