"""Runs the encoder on Ray Data. Results return to the driver, which alone writes the folder."""

import logging
import math
import os
import pickle
import time
from collections import Counter
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import NotFoundError, RSRetrievalError, UsageError, require
from rsretrieval._text import counted
from rsretrieval.datasets import Dataset, Scene
from rsretrieval.datasets.scene import scene_exists
from rsretrieval.features.encoders import BoundEncoder
from rsretrieval.features.extraction import Embedded, SceneReader, SkippedScene, embed_batches

logger = logging.getLogger(__name__)

# A task's results come back together, so it must take well under a minute.
_BATCHES_A_TASK = {"cpu": 2, "gpu": 8, "light": 8}
_CORES_A_MODEL = 4
_TASKS_AHEAD = 16  # for each actor
_POLL_SECONDS = 0.05
_DEATHS = 2  # of workers, after which a task is split into its files, or a file is given up
_MOST_FATAL_IN_A_ROW = 8  # Then the fault is not the files'.
_REMEDY = "Check their memory and their logs, then run the same command to go on from here."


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


class _Tracker:
    """An actor beside the driver. It counts what was begun and never ended.

    Ray repeats the task of a dead worker without limit, and does not tell the task so.
    """

    def __init__(self) -> None:
        self._begun = Counter[Hashable]()
        self._fatal_files: set[str] = set()
        self._fatal_in_a_row = self._delivered = 0

    def begin(self, step: Hashable) -> tuple[int, set[str]]:
        """How many workers have died in this step, and the files that are known to kill one."""
        self._begun[step] += 1
        return self._begun[step] - 1, self._fatal_files

    def end(self, step: Hashable, *, embedded: bool) -> None:
        self._begun.pop(step, None)
        if embedded:
            self._fatal_in_a_row = 0

    def condemn(self, path: str) -> int:
        """Gives the number of files condemned since anything was last embedded."""
        self._fatal_files.add(path)
        self._fatal_in_a_row += 1
        return self._fatal_in_a_row

    def delivered(self, more: int = 0) -> int:
        self._delivered += more
        return self._delivered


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

    def __init__(self, references: list[Any], tracker: Any) -> None:
        self._get = require("ray", "ray").get
        self._work: _Work = self._get(references[0])
        self._tracker = tracker
        self._loaded: tuple[BoundEncoder, SceneReader] | None = None

    def __call__(self, tasks: dict[str, NDArray[np.int64]]) -> dict[str, list[bytes]]:
        outcome: list[Embedded] | RSRetrievalError
        (task,) = tasks["task"].tolist()
        try:
            outcome = self._run(task)
        except RSRetrievalError as error:  # Raised, it would arrive inside Ray's traceback.
            outcome = error
        return {"outcome": [pickle.dumps(outcome)]}

    def _run(self, task: int) -> list[Embedded]:
        work = self._work
        self._loaded = self._loaded or self._load(task)
        positions = work.positions[task * work.task_size : (task + 1) * work.task_size]
        scenes = [work.dataset[position] for position in positions.tolist()]
        deaths, fatal = self._get(self._tracker.begin.remote(task))
        batches = [_crashed(scene for scene in scenes if scene.path in fatal)]
        scenes = [scene for scene in scenes if scene.path not in fatal]
        if deaths < _DEATHS:
            batches += self._embed(scenes)
        else:
            for path, tiles in groupby(scenes, attrgetter("path")):
                batches += self._embed_file(task, path, list(tiles))
        self._tracker.end.remote(task, embedded=any(batch.scenes for batch in batches))
        return batches

    def _embed(self, scenes: list[Scene]) -> list[Embedded]:
        assert self._loaded is not None
        return list(embed_batches(scenes, *self._loaded, threads=self._work.threads))

    def _embed_file(self, task: int, path: str, scenes: list[Scene]) -> list[Embedded]:
        """One file by itself, so that a death shows which file is the cause."""
        if self._get(self._tracker.begin.remote((task, path)))[0] < _DEATHS:
            batches = self._embed(scenes)
            self._get(self._tracker.end.remote((task, path), embedded=True))
            return batches
        if self._get(self._tracker.condemn.remote(path)) >= _MOST_FATAL_IN_A_ROW:
            raise RSRetrievalError(f"Ray's workers die on every file that they try. {_REMEDY}")
        return [_crashed(scenes)]

    def _load(self, task: int) -> tuple[BoundEncoder, SceneReader]:
        work, node = self._work, os.uname().nodename
        if not any(map(scene_exists, work.sentinels)):
            raise NotFoundError(
                f"The Ray node {node} cannot see {work.dataset.root}. "
                "Mount the imagery at the same path on every node."
            )
        if self._get(self._tracker.begin.remote((task, None)))[0] > _DEATHS:
            raise RSRetrievalError(f"Ray's workers die while they load the encoder. {_REMEDY}")
        encoder = work.recipe()
        self._get(self._tracker.end.remote((task, None), embedded=False))
        return encoder, SceneReader(work.dataset.read_options, encoder.max_side, checksums=True)


def _crashed(scenes: Iterable[Scene]) -> Embedded:
    reason = "It crashed each Ray worker that tried it. It is probably damaged or too large."
    return Embedded(skipped=[SkippedScene(scene.id, scene.path, reason) for scene in scenes])


def _hand_out(_: object, tasks: int, ahead: int, tracker: Any) -> Iterator[dict[str, list[int]]]:
    """The task numbers, one a block, never more than `ahead` beyond those that are done."""
    get, delivered = require("ray", "ray").get, 0
    for task in range(tasks):
        while task >= delivered + ahead:
            time.sleep(_POLL_SECONDS)
            delivered = get(tracker.delivered.remote())
        yield {"task": [task]}


def embed_on_ray(
    dataset: Dataset,
    pending: NDArray[np.bool_],
    encoder: BoundEncoder,
    device: str | None,
    threads: int | None,
    sentinels: list[str],
) -> Generator[Embedded, None, None]:
    """Embed the pending scenes, each exactly once, in the order in which they get done."""
    positions = np.flatnonzero(pending)
    if not positions.size:
        return
    ray, data = require("ray", "ray"), require("ray.data", "ray")
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    pool = plan_pool(
        nodes,
        light=encoder.spec["kind"] in ("builtin", "lite"),
        use_gpus={encoder.device, device}.isdisjoint({"cpu", "torch-cpu"}),
        cores=threads,
    )
    size = encoder.batch_size * _BATCHES_A_TASK[pool.kind]
    tasks = math.ceil(len(positions) / size)
    actors = min(pool.actors, tasks)
    gpus = int(pool.kind == "gpu")
    share = counted(pool.cores, "core") + (" and a GPU" if gpus else "")
    logger.info("Ray runs up to %s, each on %s.", counted(actors, "actor"), share)
    work = _put(
        ray, _Work(dataset, positions, size, encoder.recipe, pool.cores, sentinels), encoder
    )
    with _data_settings(data), _tracking(ray) as tracker:
        # It asks for no core, since the actors may hold them all.
        numbers = data.from_items([0]).map_batches(
            _hand_out,
            fn_args=(tasks, _TASKS_AHEAD * (actors + 1), tracker),
            batch_size=None,
            num_cpus=0,
        )
        outcomes = numbers.map_batches(
            _Actor,
            # In a list, the reference is passed as it is, and not the data behind it.
            fn_constructor_args=([work], tracker),
            compute=data.ActorPoolStrategy(min_size=1, max_size=actors),
            batch_size=1,
            num_cpus=pool.cores,
            num_gpus=gpus,
        )
        try:
            for block in outcomes.iter_batches(batch_size=None, prefetch_batches=0):
                for outcome in map(pickle.loads, block["outcome"]):
                    if isinstance(outcome, RSRetrievalError):
                        raise outcome
                    tracker.delivered.remote(1)
                    yield from outcome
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


def plan_pool(
    nodes: list[dict[str, float]], *, light: bool, use_gpus: bool, cores: int | None
) -> Pool:
    """An actor for each GPU if there are any, and otherwise as many as the cores can hold."""
    sizes = [(int(node.get("CPU", 0)), int(node.get("GPU", 0))) for node in nodes]
    sizes = [(cpus, gpus) for cpus, gpus in sizes if cpus]
    with_gpus = [(cpus, gpus) for cpus, gpus in sizes if gpus and use_gpus and not light]
    largest = max((cpus for cpus, _ in with_gpus or sizes), default=None)
    if cores and largest and cores > largest:
        raise UsageError(f"--threads {cores} fits no Ray node: the largest has {largest} cores.")
    if with_gpus:
        cores = cores or max(min(_CORES_A_MODEL, *(cpus // gpus for cpus, gpus in with_gpus)), 1)
        return Pool("gpu", sum(min(gpus, cpus // cores) for cpus, gpus in with_gpus), cores)
    # A light encoder mostly holds the GIL, so it gains from processes and not from threads.
    cores = cores or (1 if light else min([_CORES_A_MODEL, *(cpus for cpus, _ in sizes)]))
    actors = max(sum(cpus // cores for cpus, _ in sizes), 1)
    return Pool("light" if light else "cpu", actors, cores)


def _put(ray: Any, work: _Work, encoder: BoundEncoder) -> Any:
    try:
        return ray.put(work)
    except (TypeError, pickle.PicklingError) as error:
        raise UsageError(
            f"The encoder {encoder.name} cannot be pickled, so it cannot be sent to Ray. "
            "Let it load its model on first use."
        ) from error


@contextmanager
def _tracking(ray: Any) -> Iterator[Any]:
    node = ray.get_runtime_context().get_node_id()
    here = require("ray.util.scheduling_strategies", "ray").NodeAffinitySchedulingStrategy
    tracker = ray.remote(num_cpus=0, scheduling_strategy=here(node, soft=False))(_Tracker).remote()
    try:
        yield tracker
    finally:
        ray.kill(tracker)


@contextmanager
def _data_settings(data: Any) -> Iterator[None]:
    """Pass each row on as soon as it is made, and keep Ray Data's bars from drowning ours."""
    context, log = data.DataContext.get_current(), logging.getLogger("ray.data")
    former = context.enable_progress_bars, context.target_max_block_size, log.level
    context.enable_progress_bars, context.target_max_block_size = False, 1
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        context.enable_progress_bars, context.target_max_block_size, level = former
        log.setLevel(level)
