"""From scenes to embeddings: threads decode the next batches while the encoder runs.

Other packages call `embed_batches`. It writes nothing; `embed` adds the features folder.
"""

import dataclasses
import threading
import time
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, NotFoundError, StorageError, UsageError
from rsretrieval._isolation import CrashError, isolated, start_helper
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.datasets import Pixels, Scene, Window, files
from rsretrieval.datasets.pixels import EmptyTileError, ReadOptions, read_pixels
from rsretrieval.datasets.scene import scene_fingerprint
from rsretrieval.features.encoders import BoundEncoder

SCENE_ERRORS = (InputError, NotFoundError, StorageError)  # They concern one scene, not the job.
NO_CHECKSUM = 0
_MOST_THREADS = 8  # More only wait for the GIL.
_BATCH_SECONDS = 5.0  # A batch that fills more slowly than this is sent as it is.
_CRASHES_A_FILE = 3  # Its other tiles are then not tried, since each crash costs a new process.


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
    """Item i of `vectors` and `checksums` belongs to `scenes[i]`, which has its footprint."""

    scenes: list[Scene] = field(default_factory=list)
    vectors: NDArray[np.float32] = field(default_factory=lambda: np.empty((0, 0), np.float32))
    checksums: list[int] = field(default_factory=list)
    skipped: list[SkippedScene] = field(default_factory=list)


class _Prepared(NamedTuple):
    scene: Scene
    array: NDArray[Any]
    checksum: int


class SceneReader:
    """Reads a job's scenes in the helper process. Safe to share between threads."""

    def __init__(
        self, options: ReadOptions, max_side: int | None, *, checksums: bool = False
    ) -> None:
        start_helper()
        self._options, self._max_side, self._checksums = options, max_side, checksums
        self._crashes = Counter[str]()
        self._checksum_of_tiled = lru_cache(maxsize=1024)(checksum_of)
        self._lock = threading.Lock()

    def read(self, scene: Scene) -> tuple[Pixels, int]:
        """Its pixels and its file's checksum. A file that crashes its decoder is an InputError.

        The checksum is taken first, so that a file which changes meanwhile fails the next check.
        """
        if self._crashes[scene.path] >= _CRASHES_A_FILE:
            raise CrashError("Other tiles of this file crashed its decoder, so it was not read.")
        checksum = None if self._checksums else NO_CHECKSUM
        if checksum is None and scene.window is not None:
            with self._lock:
                checksum = self._checksum_of_tiled(scene.path)
        reading = scene.path, scene.window, self._options, self._max_side
        try:
            return isolated(_read, *reading, checksum, files.grants(scene.path))
        except CrashError:
            self._crashes[scene.path] += 1
            raise


def checksum_of(path: str) -> int:
    """64 bits of the SHA-256 of all that a scene is read from, or NO_CHECKSUM."""
    try:
        digest = scene_fingerprint(path)
    except (OSError, ValueError):  # Reading its pixels gives the better message.
        return NO_CHECKSUM
    return int.from_bytes(digest[:8], "little", signed=True) if digest else NO_CHECKSUM


def _read(
    path: str,
    window: Window | None,
    options: ReadOptions,
    max_side: int | None,
    checksum: int | None,
    grants: dict[str, str],
) -> tuple[Pixels, int]:
    files.restore_grants(grants)
    if checksum is None:
        checksum = checksum_of(path)
    return read_pixels(path, window, options, max_side), checksum


def embed_batches(
    scenes: Iterable[Scene],
    encoder: BoundEncoder,
    reader: SceneReader | ReadOptions,
    *,
    threads: int | None = None,
) -> Generator[Embedded, None, None]:
    """Embed in order, with at most three batches in memory. Close it to stop its threads."""
    if isinstance(reader, ReadOptions):
        reader = SceneReader(reader, encoder.max_side)

    def decode(scene: Scene) -> _Prepared | SkippedScene:
        try:
            pixels, checksum = reader.read(scene)
            if scene.footprint is None and pixels.footprint is not None:
                scene = dataclasses.replace(scene, footprint=pixels.footprint)
            return _Prepared(scene, encoder.prepare(pixels), checksum)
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
    scenes, checksums = [item.scene for item in ready], [item.checksum for item in ready]
    return Embedded(scenes, vectors, checksums, skipped)
