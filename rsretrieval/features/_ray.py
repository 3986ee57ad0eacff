"""Runs the encoder on Ray Data. Results return to the driver, which alone writes the folder."""

import logging
import math
import os
import pickle
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import NotFoundError, RSRetrievalError, UsageError, require
from rsretrieval._text import counted
from rsretrieval.datasets import Dataset
from rsretrieval.datasets.scene import scene_exists
from rsretrieval.features.encoders import BoundEncoder
from rsretrieval.features.extraction import Embedded, embed_batches

logger = logging.getLogger(__name__)

# A task's results come back together, so it must take well under a minute.
_BATCHES_A_TASK = {"cpu": 2, "gpu": 8, "builtin": 8}
_CORES_A_MODEL = 4


@contextmanager
def ray_session(address: bool | str) -> Iterator[None]:
    """Connect to a cluster or start one here. A session that the caller opened is left open."""
    ray = require("ray", "ray")
    if ray.is_initialized():
        yield
        return
    if str(address).startswith("ray://"):
        raise UsageError(
            "Ray Data does not run through Ray Client (ray://). "
            "Run the command on a node of the cluster, with --ray auto."
        )
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        ray.init(
            address=None if address is True else address,
            include_dashboard=False,
            logging_level=logging.ERROR,
            log_to_driver=False,
        )
    except (OSError, RuntimeError, ValueError) as error:
        task = "start Ray" if address is True else f"connect to Ray at {address}"
        raise RSRetrievalError(f"Cannot {task}: {' '.join(str(error).split())}") from error
    try:
        yield
    finally:
        ray.shutdown()


@dataclass(frozen=True)
class _Work:
    dataset: Dataset
    positions: NDArray[np.intp]
    task_size: int
    recipe: Callable[[], BoundEncoder]
    threads: int
    sentinels: list[str]


class _Actor:
    """Holds one model. Ray builds a new one when a worker dies, and gives it the lost tasks."""

    def __init__(self, references: list[Any]) -> None:
        self._work: _Work = require("ray", "ray").get(references[0])
        self._encoder: BoundEncoder | None = None

    def __call__(self, tasks: dict[str, NDArray[np.int64]]) -> dict[str, list[bytes]]:
        outcomes: list[Embedded] | list[RSRetrievalError]
        try:
            outcomes = [batch for task in tasks["item"].tolist() for batch in self._embed(task)]
        except RSRetrievalError as error:  # Raised, it would arrive inside Ray's traceback.
            outcomes = [error]
        return {"outcome": [pickle.dumps(outcome) for outcome in outcomes]}

    def _embed(self, task: int) -> Iterator[Embedded]:
        work = self._work
        if self._encoder is None:
            if not any(map(scene_exists, work.sentinels)):
                raise NotFoundError(
                    f"The Ray node {os.uname().nodename} cannot see {work.dataset.root}. "
                    "Mount the imagery at the same path on every node."
                )
            self._encoder = work.recipe()
        positions = work.positions[task * work.task_size : (task + 1) * work.task_size]
        scenes = (work.dataset[position] for position in positions.tolist())
        return embed_batches(scenes, self._encoder, work.dataset.read_options, threads=work.threads)


def embed_on_ray(
    dataset: Dataset,
    pending: NDArray[np.bool_],
    encoder: BoundEncoder,
    threads: int | None,
    sentinels: list[str],
) -> Generator[Embedded, None, None]:
    """Embed the pending scenes, each exactly once, in the order in which they get done."""
    positions = np.flatnonzero(pending)
    if not positions.size:
        return
    ray, data = require("ray", "ray"), require("ray.data", "ray")
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    pool = plan_pool(nodes, builtin=encoder.spec["kind"] == "builtin", cores=threads)
    size = encoder.batch_size * _BATCHES_A_TASK[pool.kind]
    tasks = math.ceil(len(positions) / size)
    actors = min(pool.actors, tasks)
    gpus = int(pool.kind == "gpu")
    share = counted(pool.cores, "core") + (" and a GPU" if gpus else "")
    logger.info("Ray runs up to %s, each on %s.", counted(actors, "actor"), share)
    work = _Work(dataset, positions, size, encoder.recipe, pool.cores, sentinels)
    with _quiet(data):
        # Ready blocks: a range is read by tasks, which find no core once the actors hold them all.
        numbers = data.from_items(list(range(tasks)), override_num_blocks=tasks)
        outcomes = numbers.map_batches(
            _Actor,
            # In a list, the reference is passed as it is, and not the data behind it.
            fn_constructor_args=([_put(ray, work, encoder)],),
            compute=data.ActorPoolStrategy(min_size=1, max_size=actors),
            batch_size=None,
            num_cpus=pool.cores,
            num_gpus=gpus,
        )
        try:
            for batch in outcomes.iter_batches(batch_size=None, prefetch_batches=0):
                for outcome in map(pickle.loads, batch["outcome"]):
                    if isinstance(outcome, RSRetrievalError):
                        raise outcome
                    yield outcome
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None) or error
            reason = str(cause).strip().rpartition("\n")[2]
            raise RSRetrievalError(
                f"Ray could not finish the job ({type(cause).__name__}: {reason}). "
                "Run the same command to go on from here."
            ) from error


@dataclass(frozen=True)
class Pool:
    kind: str
    actors: int
    cores: int
    """Of each actor."""


def plan_pool(nodes: list[dict[str, float]], *, builtin: bool, cores: int | None) -> Pool:
    """An actor for each GPU if there are any, and otherwise as many as the cores can hold."""
    sizes = [(int(node.get("CPU", 0)), int(node.get("GPU", 0))) for node in nodes]
    sizes = [(cpus, gpus) for cpus, gpus in sizes if cpus]
    with_gpus = [] if builtin else [(cpus, gpus) for cpus, gpus in sizes if gpus]
    largest = max((cpus for cpus, _ in with_gpus or sizes), default=None)
    if cores and largest and cores > largest:
        raise UsageError(f"--threads {cores} fits no Ray node: the largest has {largest} cores.")
    if with_gpus:
        cores = cores or max(min(_CORES_A_MODEL, *(cpus // gpus for cpus, gpus in with_gpus)), 1)
        return Pool("gpu", sum(min(gpus, cpus // cores) for cpus, gpus in with_gpus), cores)
    # builtin holds the GIL, so it gains from processes and not from threads.
    cores = cores or (1 if builtin else min([_CORES_A_MODEL, *(cpus for cpus, _ in sizes)]))
    actors = max(sum(cpus // cores for cpus, _ in sizes), 1)
    return Pool("builtin" if builtin else "cpu", actors, cores)


def _put(ray: Any, work: _Work, encoder: BoundEncoder) -> Any:
    try:
        return ray.put(work)
    except (TypeError, pickle.PicklingError) as error:
        raise UsageError(
            f"The encoder {encoder.name} cannot be pickled, so it cannot be sent to Ray. "
            "Let it load its model on first use."
        ) from error


@contextmanager
def _quiet(data: Any) -> Iterator[None]:
    """Ray Data's own bars and notices would drown ours."""
    context, log = data.DataContext.get_current(), logging.getLogger("ray.data")
    bars, level = context.enable_progress_bars, log.level
    context.enable_progress_bars = False
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        context.enable_progress_bars = bars
        log.setLevel(level)
