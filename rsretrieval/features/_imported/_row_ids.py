"""Chooses the id column of others' Parquet, and makes its values unique strings."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval.features._features import BATCH_ROWS, nameless_file

# These name the row, so they are its id even where a value repeats.
_CERTAIN = ("unique_id", "id", "file_id", "chips_id", "chip_id", "uuid", "uid")
# These may name something larger, such as a Sentinel-2 tile, so their values must be unique.
_LIKELY = ("patch", "tile", "image", "img", "scene", "sample", "item", "file", "cell", "grid")
_LIKE_AN_ID = re.compile(r"(.+?)s?(?:[_ -](?i:ids?)|(?<=[a-z])I[Dd])|(?i:(file|image|chip)_?name)")
_NOT_OF_A_ROW = re.compile("class|label|categor|model|version|collection|dataset|sensor", re.I)
_BATCHES_IN_MEMORY = 64


def id_candidates(types: dict[str, pa.DataType]) -> Iterator[tuple[str, bool]]:
    """Columns that may hold ids, best first, each with whether its name alone settles that."""
    for wanted in _CERTAIN:
        spellings = [name for name in types if _letters(name) == _letters(wanted)]
        yield from ((name, True) for name in sorted(spellings, key=lambda name: name != wanted))
    ranks = {}
    for name, kind in types.items():
        match = _LIKE_AN_ID.fullmatch(name)
        if match and not _NOT_OF_A_ROW.search(name) and not pa.types.is_nested(kind):
            subject = (match[1] or match[2]).lower()
            ranks[name] = _LIKELY.index(subject) if subject in _LIKELY else len(_LIKELY)
    yield from ((name, False) for name in sorted(ranks, key=ranks.__getitem__))


class UniqueIds:
    """Gives a row without an id its number, and the later rows of one id `#2`, `#3` and so on.

    The ids are read twice and never held. Repeats are found among their sorted hashes, and only
    the ids that repeat are kept in memory.
    """

    def __init__(self, given: Callable[[], Iterable[pa.Array]]) -> None:
        self._given = given
        self._absent = 0
        self._hashes = _joined(self._hashed())
        self._hashes.sort()
        self._repeats = 0
        for start in range(0, len(self._hashes), BATCH_ROWS):
            run = self._hashes[start : start + BATCH_ROWS + 1]
            self._repeats += int((run[1:] == run[:-1]).sum())
        if not self.changed:
            self._hashes = _hashes([])

    def _hashed(self) -> Iterator[NDArray[np.int64]]:
        for ids in self._given():
            names = [name for name in ids.to_pylist() if name]
            self._absent += len(ids) - len(names)
            yield _hashes(names)

    @property
    def changed(self) -> int:
        """How many rows do not keep their id."""
        return self._absent + self._repeats

    def batches(self) -> Iterator[pa.Array]:
        """The unique ids, in the batches in which they are given."""
        if not self.changed:
            yield from self._given()
            return
        start, kept, last_numbers = 0, set(), Counter[str]()
        for ids in self._given():
            given = ids.to_pylist()
            names = [name or str(start + row) for row, name in enumerate(given)]
            counts = self._counts(names)
            for row in np.flatnonzero(counts > [bool(name) for name in given]).tolist():
                # A real id comes before a row number that looks the same.
                if given[row] and names[row] not in kept:
                    kept.add(names[row])
                else:
                    names[row] = self._numbered(names[row], last_numbers)
            start += len(names)
            yield pa.array(names, pa.string())

    def _numbered(self, name: str, last_numbers: Counter[str]) -> str:
        number = max(last_numbers[name], 1) + 1
        while self._counts([f"{name}#{number}"])[0]:
            number += 1
        last_numbers[name] = number
        return f"{name}#{number}"

    def _counts(self, names: list[str]) -> NDArray[np.intp]:
        """How often each name is among the given ids."""
        hashes, known = _hashes(names), np.asarray(self._hashes)
        return known.searchsorted(hashes, "right") - known.searchsorted(hashes, "left")


def as_text(array: pa.Array) -> pa.Array:
    """Any column as strings. Bytes become hexadecimal."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if ("string" in str(kind) and not pa.types.is_nested(kind)) or pa.types.is_integer(kind):
        return array.cast(pa.string())
    return pa.array([_text(value) for value in array.to_pylist()], pa.string())


def _hashes(names: list[str]) -> NDArray[np.int64]:
    # Python's hash differs between processes, but the ids that result do not depend on it.
    return np.fromiter(map(hash, names), np.int64, len(names))


def _joined(chunks: Iterator[NDArray[np.int64]]) -> NDArray[np.int64]:
    """In memory while they are few, and otherwise mapped from a temporary file."""
    first = np.concatenate([_hashes([]), *islice(chunks, _BATCHES_IN_MEMORY)])
    if (following := next(chunks, None)) is None:
        return first
    with nameless_file(None) as file:
        for chunk in chain([first, following], chunks):
            file.write(chunk.data)
        file.flush()
        return np.memmap(file, np.int64, "r+") if file.tell() else first


def _letters(name: str) -> str:
    return re.sub(r"(?<=.)[_ -]", "", name.lower())


def _text(value: Any) -> str | None:
    if isinstance(value, float):  # pandas turns whole numbers into floats where some are missing.
        return None if np.isnan(value) else str(int(value) if value.is_integer() else value)
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else str(value)
