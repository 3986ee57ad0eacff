"""Hive partitions: folders named `key=value`, which give a column to the files below them."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

_PARTITION = re.compile(r"([^=]+)=(.*)")
_NULLS = ("", "__HIVE_DEFAULT_PARTITION__", "NULL")
# `month=06` is a number, but a longer value with a leading zero is a code, such as a quadkey.
_TYPES: list[tuple[re.Pattern[str], Callable[[str], Any], pa.DataType]] = [
    (re.compile(r"-?(?:\d\d?|[1-9]\d{,17})", re.ASCII), int, pa.int64()),
    (re.compile(r"-?(?:\d+\.\d+|0|[1-9]\d{,14})", re.ASCII), float, pa.float64()),
    (re.compile(r"\d{4}-\d\d-\d\d", re.ASCII), datetime.date.fromisoformat, pa.date32()),
]


def is_partition(folder_name: str) -> bool:
    return _PARTITION.fullmatch(folder_name) is not None


def partition_columns(source: Path, files: Sequence[Path]) -> dict[str, pa.Array]:
    """For each key, its value for each file.

    The partitions in which `source` itself lies count too, so that one of them can be added to an
    index of the others.
    """
    top = source if source.is_dir() else source.parent
    above = list(takewhile(is_partition, reversed(top.parts)))[::-1]
    values: dict[str, list[str | None]] = {}
    for row, file in enumerate(files):
        for name in (*above, *file.parts[len(top.parts) : -1]):
            if match := _PARTITION.fullmatch(name):
                if (key := unquote(match[1])) not in values:
                    values[key] = [None] * len(files)
                values[key][row] = None if match[2] in _NULLS else unquote(match[2])
    return {key: _typed(texts) for key, texts in values.items()}


def _typed(texts: list[str | None]) -> pa.Array:
    for pattern, parse, kind in _TYPES:
        if any(texts) and all(map(pattern.fullmatch, set(filter(None, texts)))):
            with suppress(ValueError):
                return pa.array([text and parse(text) for text in texts], kind)
    return pa.array(texts, pa.string())
