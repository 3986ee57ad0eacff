"""Makes others' ids unique strings, changing as few as possible."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def as_text(array: pa.Array) -> pa.Array:
    """Any column as strings. Bytes become hexadecimal."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if ("string" in str(kind) and not pa.types.is_nested(kind)) or pa.types.is_integer(kind):
        return array.cast(pa.string())
    return pa.array([_text(value) for value in array.to_pylist()], pa.string())


def unique_ids(ids: pa.ChunkedArray) -> tuple[pa.Array, int]:
    """Give a row without an id its number, and the later rows of one id `#2`, `#3` and so on.

    Also returns how many rows did not keep their id.
    """
    given = ids.cast(pa.large_string()).combine_chunks()
    absent = pc.equal(given, "").fill_null(True)
    names = pc.if_else(absent, pa.array(np.arange(len(given))).cast(given.type), given)
    # A stable sort, in which a real id comes before a row number that looks the same.
    keys = [("name", "ascending"), ("absent", "ascending")]
    order = pc.sort_indices(pa.table({"name": names, "absent": absent}), keys).to_numpy()
    ordered = names.take(order)
    repeats = np.flatnonzero(pc.equal(ordered[1:], ordered[:-1]).to_numpy(zero_copy_only=False)) + 1
    changed = absent.to_numpy(zero_copy_only=False, writable=True)
    if repeats.size:
        taken = set(names.filter(pc.match_substring(names, "#")).to_pylist())
        rows = order[repeats]
        renamed = np.array(_numbered(ordered.take(repeats).to_pylist(), taken), object)
        mask = np.zeros(len(names), bool)
        mask[rows] = changed[rows] = True
        names = pc.replace_with_mask(names, mask, pa.array(renamed[np.argsort(rows)], names.type))
    return names, int(changed.sum())


def _numbered(sorted_names: list[str], taken: set[str]) -> list[str]:
    numbered, previous, number = [], None, 1
    for name in sorted_names:
        number = number + 1 if name == previous else 2
        while f"{name}#{number}" in taken:
            number += 1
        numbered.append(f"{name}#{number}")
        previous = name
    return numbered


def _text(value: Any) -> str | None:
    if isinstance(value, float):  # pandas turns whole numbers into floats where some are missing.
        return None if np.isnan(value) else str(int(value) if value.is_integer() else value)
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else str(value)
