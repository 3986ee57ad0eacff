"""Opens many images on threads, to find their sizes, bands and footprints, and the bad ones."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval._isolation import isolated, start_helper
from rsretrieval._progress import Progress
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.datasets import files
from rsretrieval.datasets._dataset import Dataset
from rsretrieval.datasets.columns import with_column
from rsretrieval.datasets.pixels import EmptyTileError, ImageInfo, ReadOptions, probe, read_pixels
from rsretrieval.datasets.scene import Scene, Skipped, Window

# A reduced decode still passes over all of a file's data, and is many times cheaper for a JPEG.
_CHECK_SIDE = 256

Item = TypeVar("Item")
Result = TypeVar("Result")

# More would only multiply the memory that large images take.
_MOST_THREADS = 8


@dataclass
class Findings:
    sizes: Counter[tuple[int, int]] = field(default_factory=Counter)
    bands: Counter[tuple[str, ...]] = field(default_factory=Counter)
    empty: int = 0


def try_each(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    description: str,
    total: int,
    unit: str = "files",
) -> Iterator[tuple[Item, Result | InputError | NotFoundError]]:
    """Each item in order, with its result or with the error that its file caused."""

    def attempt(item: Item) -> tuple[Item, Result | InputError | NotFoundError]:
        try:
            return item, task(item)
        except (InputError, NotFoundError) as error:
            return item, error

    threads = min(core_count(), _MOST_THREADS)
    with (
        Progress(description, total, unit=unit) as progress,
        closing(ordered_map(attempt, items, threads, ahead=4 * threads)) as results,
    ):
        for result in results:
            yield result
            progress.advance()


def probe_safely(path: str, options: ReadOptions) -> ImageInfo:
    """Read a header in the helper process, where a file that crashes its decoder does no harm."""
    return isolated(_probe, path, options, files.grants(path))


def _probe(path: str, options: ReadOptions, grants: dict[str, str]) -> ImageInfo:
    files.restore_grants(grants)
    return probe(path, options)


def _decode(path: str, window: Window | None, options: ReadOptions, grants: dict[str, str]) -> None:
    files.restore_grants(grants)
    read_pixels(path, window, options, _CHECK_SIDE)


def check_scenes(dataset: Dataset, findings: Findings, *, decode: bool) -> Dataset:
    """The scenes that can be read, with the footprints that their files give."""
    options = dataset.read_options
    headers: dict[str, ImageInfo] = {}

    def check(scene: Scene) -> ImageInfo:
        info = headers.get(scene.path) or probe_safely(scene.path, options)
        if decode:
            isolated(_decode, scene.path, scene.window, options, files.grants(scene.path))
        return info

    start_helper()

    kept: list[bool] = []
    geometries: list[bytes | None] = []
    skipped = dict.fromkeys(dataset.skipped)
    fullest: EmptyTileError | None = None
    for scene, info in try_each(check, dataset, "Checking", len(dataset), "scenes"):
        kept.append(not isinstance(info, Exception))
        if isinstance(info, EmptyTileError):
            findings.empty += 1
            fullest = info if fullest is None or info.share > fullest.share else fullest
        elif isinstance(info, Exception):
            skipped[Skipped(scene.path, str(info))] = None
        else:
            if scene.path not in headers:  # An image's tiles are adjacent, so one header will do.
                headers = {scene.path: info}
                findings.sizes[info.width, info.height] += 1
                findings.bands[tuple(info.bands)] += 1
            footprint = scene.footprint or info.footprint(scene.window)
            geometries.append(footprint.wkb if footprint else None)
    if findings.empty == len(dataset):
        raise InputError(f"Every scene in {dataset.root} is mostly empty. The fullest: {fullest}")
    listing = with_column(dataset._listing.filter(pa.array(kept)), "geometry", geometries)
    return dataclasses.replace(dataset, _listing=listing, skipped=tuple(skipped))


def count_images(dataset: Dataset) -> int:
    return int(pc.count_distinct(dataset._listing["path"]).as_py())


def count_classes(dataset: Dataset) -> dict[str, int]:
    counts = pc.value_counts(dataset._listing["label"].drop_null()).to_pylist()
    return dict(sorted((row["values"], row["counts"]) for row in counts))
