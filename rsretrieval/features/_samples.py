"""Picks the scenes from which an encoder learns a collection's bands and units."""

from collections.abc import Iterator
from itertools import islice

from rsretrieval._errors import InputError
from rsretrieval.datasets import Dataset, Pixels
from rsretrieval.datasets.pixels import EmptyTileError, read_pixels
from rsretrieval.features.extraction import SCENE_ERRORS

_SAMPLES = 32
_PATIENCE = 256  # scenes to try, once one has been read
_MOST_FAILURES = 4096


def sample_pixels(dataset: Dataset, max_side: int | None) -> Iterator[Pixels]:
    """Readable scenes spread over the whole dataset: the same ones in every shard."""
    found = failures = 0
    problem: Exception | None = None
    for tried, position in enumerate(_in_passes(_spread(len(dataset)))):
        if found == _SAMPLES or (found and tried >= _PATIENCE) or failures == _MOST_FAILURES:
            break
        scene = dataset[position]
        try:
            pixels = read_pixels(scene.path, scene.window, dataset.read_options, max_side)
        except EmptyTileError as error:
            problem = problem or error
        except SCENE_ERRORS as error:
            problem = problem if failures else error
            failures += 1
        else:
            found += 1
            yield pixels
    if not found:
        message = f"No scene of the source can be embedded. {problem or 'It has none.'}"
        raise (type(problem) if problem else InputError)(message) from problem


def _in_passes(positions: Iterator[int]) -> Iterator[int]:
    """Few ascending runs, since each step back decodes a huge JPEG or PNG again from its top."""
    size = _SAMPLES
    while run := sorted(islice(positions, size)):
        yield from run
        size *= 2


def _spread(count: int) -> Iterator[int]:
    """Every position once, in an order of which any beginning covers the range evenly."""
    bits = max(count - 1, 1).bit_length()
    for step in range(1 << bits):
        fine = int(f"{step:0{bits}b}"[::-1], 2)
        position = fine * count >> bits
        if count and (fine == 0 or position != (fine - 1) * count >> bits):
            yield position
