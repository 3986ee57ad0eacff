"""Picks the scenes from which an encoder learns a collection's bands and units."""

import re
from collections.abc import Iterator
from itertools import chain, islice

from rsretrieval._errors import InputError
from rsretrieval.datasets import Dataset, Pixels, Scene
from rsretrieval.datasets.pixels import EmptyTileError
from rsretrieval.features.extraction import SCENE_ERRORS, SceneReader

_SAMPLES = 32
_PATIENCE = 8  # scenes to try for each that is wanted, once one has been read
_MOST_FAILURES = 4096
_MOST_OTHER_SENSORS = 16
_DIGIT = re.compile(r"\d")


def sample_pixels(
    dataset: Dataset, max_side: int | None, count: int = _SAMPLES
) -> Iterator[Pixels]:
    """Readable scenes spread over the whole dataset: the same ones in every shard."""
    reader = SceneReader(dataset.read_options, max_side)
    found = failures = 0
    problem: Exception | None = None
    positions = _in_passes(_spread(len(dataset)))
    if dataset.recognised:
        first = list(islice(positions, _SAMPLES))
        rare = _other_sensors(dataset, first)
        positions = chain(first, rare, (position for position in positions if position not in rare))
        count = max(count, _SAMPLES + len(rare))
    for tried, position in enumerate(positions):
        if found == count or (found and tried >= _PATIENCE * count) or failures == _MOST_FAILURES:
            break
        try:
            pixels, _ = reader.read(dataset[position])
        except EmptyTileError as error:  # The fullest tile shows what --min-valid would do.
            if problem is None or (
                isinstance(problem, EmptyTileError) and error.share > problem.share
            ):
                problem = error
        except SCENE_ERRORS as error:
            problem = problem if failures else error
            failures += 1
        else:
            found += 1
            yield pixels
    if not found:
        message = f"No scene of the source can be embedded. {problem or 'It has none.'}"
        kind = (
            InputError if problem is None or isinstance(problem, EmptyTileError) else type(problem)
        )
        raise kind(message) from problem


def _other_sensors(dataset: Dataset, sampled: list[int]) -> list[int]:
    """A scene of each sensor that the sample has missed, since all must share the bands."""

    def sensor(scene: Scene) -> str:  # A product's name starts with it: LC08, LE07, HLS.L30.
        return _DIGIT.split(scene.path.rpartition("/")[2], 1)[0]

    seen, found = {sensor(dataset[position]) for position in sampled}, []
    for position, scene in enumerate(dataset):
        if (name := sensor(scene)) not in seen:
            seen.add(name)
            found.append(position)
            if len(found) == _MOST_OTHER_SENSORS:
                break
    return found


def _in_passes(positions: Iterator[int]) -> Iterator[int]:
    """Few ascending runs, since each step back decodes a huge JPEG or PNG again from its top."""
    taken = 0
    while run := sorted(islice(positions, max(taken, _SAMPLES))):
        yield from run
        taken += len(run)


def _spread(count: int) -> Iterator[int]:
    """Every position once, in an order of which any beginning covers the range evenly."""
    bits = max(count - 1, 1).bit_length()
    for step in range(1 << bits):
        fine = int(f"{step:0{bits}b}"[::-1], 2)
        position = fine * count >> bits
        if count and (fine == 0 or position != (fine - 1) * count >> bits):
            yield position
