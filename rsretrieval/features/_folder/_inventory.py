"""The source as it is now, in 40 bytes a scene: which scenes there are, and in what state."""

import hashlib
import os
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._progress import Progress
from rsretrieval.datasets import Dataset
from rsretrieval.datasets.scene import scene_stamp
from rsretrieval.features._folder._ledger import Shard
from rsretrieval.features._folder._parts import OWN_FOOTPRINT

# File stamps of a scene that has been deleted, and of one that may be there but cannot be seen.
GONE, UNREACHABLE = 0, 1
Keys = NDArray[np.bytes_]


class Inventory:
    """Arrays with one item for each position in the dataset."""

    def __init__(self, dataset: Dataset, *, progress: bool) -> None:
        self.keys: Keys = np.empty(len(dataset), "S16")
        self.stamps = np.empty((len(dataset), 2), np.int64)  # of the file, of the record
        self.rules = dataset.read_options.rules
        columns = [(field.name, str(field.type)) for field in dataset.attribute_schema]
        salt = _digest(repr(columns), 8).hex()
        stamp_of_tiles = lru_cache(maxsize=1)(stamp_of)
        with Progress("Looking for changes", len(dataset), show=progress) as bar:
            for position, scene in enumerate(dataset):
                wkb = scene.footprint and scene.footprint.wkb
                record = _number(repr((salt, scene.path, scene.label, wkb, scene.attributes)))
                record = record | OWN_FOOTPRINT if wkb else record & ~OWN_FOOTPRINT
                self.keys[position] = _digest(scene.id, 16)
                self.stamps[position] = stamp_of_tiles(scene.path), record
                bar.advance()
        self._by_key = np.argsort(self.keys)

    def digest(self) -> str:
        digest = hashlib.blake2b(self.keys.view(np.uint8).data, digest_size=16)
        digest.update(self.stamps.data)
        digest.update(str(self.rules).encode())
        return digest.hexdigest()

    def bookkeeping(self, positions: NDArray[np.intp], checksums: ArrayLike) -> NDArray[np.int64]:
        """The columns of BOOKKEEPING for the scenes at these positions."""
        rules = np.full(len(positions), self.rules)
        return np.column_stack([self.stamps[positions], np.asarray(checksums, np.int64), rules])

    def find(self, keys: Keys) -> NDArray[np.intp]:
        """Each key's position, or -1."""
        near = np.searchsorted(self.keys, keys, sorter=self._by_key)
        positions = self._by_key[np.minimum(near, len(self.keys) - 1)]
        return np.where(self.keys[positions] == keys, positions, -1)


def keys_of(ids: Iterable[str]) -> Keys:
    return np.array([_digest(scene_id, 16) for scene_id in ids], "S16")


def owned_by(shard: Shard, keys: Keys) -> NDArray[np.bool_]:
    """A scene's shard follows from its id alone, so shards agree even if their listings differ."""
    return np.asarray(keys.view("<u8")[::2] % np.uint64(shard.total) == shard.number)


def stamp_of(path: str) -> int:
    """A number that changes when the scene's file does."""
    try:
        return _number(repr(scene_stamp(path)))
    except (FileNotFoundError, NotADirectoryError):
        return UNREACHABLE if _is_behind_broken_link(Path(path)) else GONE
    except (OSError, ValueError):
        return UNREACHABLE


def _is_behind_broken_link(path: Path) -> bool:
    """A link to a folder on a disk that is not mounted says nothing about the files there."""
    for ancestor in path.parents:
        if os.path.lexists(ancestor):
            return not ancestor.exists()
    return False


def _digest(text: str, size: int) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=size).digest()


def _number(text: str) -> int:
    return int.from_bytes(_digest(text, 8), "little", signed=True)
