"""Runs an ONNX file, and checks one that came in a bundle. Needs no torch."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rsretrieval._errors import FormatError, InputError, NotFoundError
from rsretrieval._memory import return_freed_memory
from rsretrieval._threads import core_count
from rsretrieval.features.encoders._conform import Floats
from rsretrieval.features.encoders._spec import Spec, spec_differences
from rsretrieval.features.encoders._weights import file_hash

INPUT, OUTPUT = "scenes", "embeddings"

_RUN_PIXELS = 224**2  # more input than this at once pushes the activations out of the cache


class OnnxRunner:
    """`bulk` gives each core its own scenes, which is fastest for many.

    Otherwise all cores share each scene, which answers one query soonest and needs least memory.
    """

    def __init__(self, graph: Path | bytes, *, bulk: bool = False) -> None:
        # Recent releases of onnxruntime report their use to Microsoft unless this is set.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnxruntime

        self._lanes = _cores() if bulk else 1
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4  # its failures reach us as exceptions
        options.intra_op_num_threads = 1 if bulk else _cores()
        options.enable_cpu_mem_arena = options.enable_mem_pattern = bulk  # both reserve memory
        options.add_session_config_entry("session.force_spinning_stop", "1")  # idle between runs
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
        return_freed_memory()  # Loading has freed a copy of the weights.
        scenes, _, height, width = self._session.get_inputs()[0].shape
        self._step = scenes if isinstance(scenes, int) else max(1, _RUN_PIXELS // (height * width))
        self.batch_size = self._step * max(8, 2 * self._lanes)
        self.dimension = int(self._session.get_outputs()[0].shape[1])

    def __call__(self, batch: Floats) -> Floats:
        runs = [batch[start : start + self._step] for start in range(0, len(batch), self._step)]
        if self._lanes == 1 or len(runs) == 1:
            return np.concatenate([self._run(scenes) for scenes in runs])
        with ThreadPoolExecutor(self._lanes) as pool:
            return np.concatenate(list(pool.map(self._run, runs)))

    def _run(self, scenes: Floats) -> Floats:
        return np.asarray(self._session.run([OUTPUT], {INPUT: scenes})[0])


def _cores() -> int:
    """Ray and Slurm give a worker its share of the cores in OMP_NUM_THREADS."""
    if (share := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(share):
        return int(share)
    return core_count()


@dataclass(frozen=True)
class Exported:
    """An ONNX file, the hash that it had when it was written, and the encoder that it copies."""

    path: Path
    digest: str
    spec: Spec

    def verify(self, spec: Spec) -> None:
        """Refuse unless this is, byte for byte, the export of the encoder with `spec`."""
        if differences := spec_differences(spec, self.spec):
            raise InputError(
                f"{self.path} is not the index's encoder ({'; '.join(differences)}). "
                "Export the bundle again from this index."
            )
        if not self.path.is_file():
            raise NotFoundError(f"The bundle lacks {self.path}. Copy the whole folder again.")
        if file_hash(self.path) != self.digest:
            raise FormatError(
                f"{self.path} is not the index's encoder: it is damaged, or from another bundle. "
                "Copy the whole folder again."
            )
