"""From scenes to embeddings: threads decode the next batches while the encoder runs.

Other packages call `embed_batches`. It writes nothing; `embed` adds the features folder.
"""

import dataclasses
import time
from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, NotFoundError, StorageError, UsageError
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.datasets import Scene
from rsretrieval.datasets.pixels import EmptyTileError, ReadOptions, read_pixels
from rsretrieval.features.encoders import BoundEncoder

SCENE_ERRORS = (InputError, NotFoundError, StorageError)  # They concern one scene, not the job.
_MOST_THREADS = 8  # More only wait for the GIL.
_BATCH_SECONDS = 5.0  # A batch that fills more slowly than this is sent as it is.


class SkippedScene(NamedTuple):
    id: str
    path: str
    reason: str
    empty: bool = False

    def as_error(self) -> InputError:
        name = "" if self.path in self.reason else f"{self.path}: "
        return InputError(f"{name}{self.reason}")


@dataclass(frozen=True)
class Embedded:
    """Row i of `vectors` belongs to `scenes[i]`, which has the footprint of its image."""

    scenes: list[Scene]
    vectors: NDArray[np.float32]
    skipped: list[SkippedScene]


class _Prepared(NamedTuple):
    scene: Scene
    array: NDArray[Any]


def embed_batches(
    scenes: Iterable[Scene],
    encoder: BoundEncoder,
    options: ReadOptions,
    *,
    threads: int | None = None,
) -> Generator[Embedded, None, None]:
    """Embed in order, with at most three batches in memory. Close it to stop its threads."""

    def decode(scene: Scene) -> _Prepared | SkippedScene:
        try:
            pixels = read_pixels(scene.path, scene.window, options, encoder.max_side)
            if scene.footprint is None and pixels.footprint is not None:
                scene = dataclasses.replace(scene, footprint=pixels.footprint)
            return _Prepared(scene, encoder.prepare(pixels))
        except SCENE_ERRORS as error:
            return SkippedScene(scene.id, scene.path, str(error), isinstance(error, EmptyTileError))

    threads = thread_count(threads)
    ready: list[_Prepared] = []
    skipped: list[SkippedScene] = []
    ahead = 2 * max(encoder.batch_size, threads)
    with closing(ordered_map(decode, scenes, threads, ahead=ahead)) as decoded:
        due = time.monotonic() + _BATCH_SECONDS
        for outcome in decoded:
            if isinstance(outcome, _Prepared):
                ready.append(outcome)
            else:
                skipped.append(outcome)
            if encoder.batch_size in (len(ready), len(skipped)) or time.monotonic() > due:
                yield _encode(encoder, ready, skipped)
                ready, skipped, due = [], [], time.monotonic() + _BATCH_SECONDS
    if ready or skipped:
        yield _encode(encoder, ready, skipped)


def thread_count(threads: int | None) -> int:
    if threads is None:
        return min(core_count(), _MOST_THREADS)
    if not isinstance(threads, int) or threads < 1:
        raise UsageError(f"--threads must be a whole number from 1, not {threads!r}.")
    return threads


def _encode(encoder: BoundEncoder, ready: list[_Prepared], skipped: list[SkippedScene]) -> Embedded:
    vectors = encoder.encode([prepared.array for prepared in ready])
    return Embedded([prepared.scene for prepared in ready], vectors, skipped)
