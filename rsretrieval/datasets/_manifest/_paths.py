"""Finds the images that a manifest's rows name."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval._text import counted
from rsretrieval.datasets import files
from rsretrieval.datasets._manifest._spreadsheet import Sheet
from rsretrieval.datasets._stac import document_of
from rsretrieval.datasets.columns import WINDOW_TYPE, column_of, values_of
from rsretrieval.datasets.scene import Skipped, scene_exists, scene_id

_URL = re.compile(r"[a-zA-Z][\w+.-]+://|/vsi\w+/")
_WINDOWS_ROOT = re.compile(r"[a-zA-Z]:[\\/]|\\\\")
_WINDOW = r"[\[(]?\s*(\d{1,9})[,; ]\s*(\d{1,9})[,; ]\s*(\d{1,9})[,; ]\s*(\d{1,9})\s*[\])]?"

logger = logging.getLogger(__name__)


def with_typed_windows(sheet: Sheet) -> Sheet:
    """Turn a `window` column that is text, such as "256,0,256,256", into lists of integers."""

    def parse(text: str) -> list[int]:
        if match := re.fullmatch(_WINDOW, text):
            return list(map(int, match.groups()))
        raise ValueError('is not a window. Write "column,row,width,height", in quotes.')

    for position, field in enumerate(sheet.table.schema):
        if field.name.lower() == "window" and str(field.type).endswith("string"):
            column = sheet.text(position)
            # Without one such value, the column is about windows of another kind.
            fits = pc.match_substring_regex(column.distinct, f"^{_WINDOW}$")
            if pc.any(fits).as_py() or not len(fits):
                windows = column.convert(parse, WINDOW_TYPE)
                return replace(sheet, table=sheet.table.set_column(position, "window", windows))
    return sheet


def keep_images(
    sheet: Sheet, roles: dict[str, int], root: Path, skipped: list[Skipped], allow_network: bool
) -> tuple[Sheet, pa.ChunkedArray]:
    """Drop the rows that name no image or repeat another. Give the rest's paths as listed."""
    paths = column_of(_located(sheet, roles["path"], root, skipped, allow_network), pa.string())
    if paths.null_count:
        sheet, paths = sheet.filter(paths.is_valid()), paths.drop_null()
    ids = paths
    if "window" in roles:
        windows = _windows(sheet, roles["window"])
        ids = column_of(map(scene_id, values_of(paths), windows), pa.string())
    if not _may_repeat(ids):
        return sheet, paths
    keep = column_of(_first_of_each(sheet, roles["path"], ids), pa.bool_())
    if repeats := len(paths) - len(paths := paths.filter(keep)):
        logger.warning("%s: left out %s.", sheet.path, counted(repeats, "repeated row"))
    return sheet.filter(keep), paths


def _located(
    sheet: Sheet, column: int, root: Path, skipped: list[Skipped], allow_network: bool
) -> Iterator[str | None]:
    prefix = f"{str(root).rstrip('/')}/"
    for row, written in enumerate(values_of(sheet.text(column).values)):
        if written and files.is_url(written):
            written = files.public_name(written) if allow_network else files.redact(written)
            path = written if allow_network else None
        else:
            path = written and _locate(root, prefix, written)
        if path and allow_network:
            files.grant(document_of(files.join(root, path)))
        if written is None:
            skipped.append(Skipped(sheet.place(row), "the row has no path"))
        elif path is None:
            reason = f"{_why_missing(root, written)} ({sheet.path.name}, {sheet.line(row)})"
            skipped.append(Skipped(files.join(root, files.redact(written)), reason))
        yield path


def _locate(root: Path, prefix: str, written: str) -> str | None:
    if _URL.match(written):
        return None
    for path in _spellings(written):
        place = files.join(root, path)
        if scene_exists(place):
            return place[len(prefix) :] if place.startswith(prefix) else os.path.normpath(path)
    return None


def _spellings(written: str) -> list[str]:
    path = written.replace("\\", "/")
    if path.isascii():
        return [written] if path == written else [path, written]
    # macOS tools write an accent as a character of its own, and most others do not.
    return [path, written, *(unicodedata.normalize(form, path) for form in ("NFC", "NFD"))]


def _why_missing(root: Path, written: str) -> str:
    if files.is_url(written):
        return "it is a URL; give --allow-network if you trust the manifest"
    if _URL.match(written):
        return "it is a URL; download or mount the imagery, and list local paths"
    if _WINDOWS_ROOT.match(written):
        return (
            "it is on a Windows drive or share; remove that part of the path, "
            "and give the folder that it stood for as --image-root"
        )
    try:
        files.is_file(files.join(root, written))
    except (InputError, OSError) as error:  # Its archive is damaged, or refuses it.
        return str(getattr(error, "strerror", None) or error)
    return "there is no such file; paths start at the manifest's folder, or at --image-root"


def _windows(sheet: Sheet, column: int) -> Iterator[Any]:
    for row, window in enumerate(values_of(sheet.table.column(column))):
        if window is not None and not (
            len(window) == 4
            and all(number is not None and 0 <= number < 2**31 for number in window)
            and min(window[2:]) > 0
        ):
            raise InputError(f"{sheet.place(row)}: {window} is not [column, row, width, height].")
        yield window


def _may_repeat(ids: pa.ChunkedArray) -> bool:
    """Sorted hashes answer this in a tenth of the memory that a set of the ids takes."""
    hashes = np.sort(np.fromiter(map(hash, values_of(ids)), np.int64, len(ids)))
    return bool((hashes[1:] == hashes[:-1]).any())


def _first_of_each(sheet: Sheet, path_column: int, ids: pa.ChunkedArray) -> Iterator[bool]:
    first_rows: dict[str, int] = {}
    for row, name in enumerate(values_of(ids)):
        first = first_rows.setdefault(name, row)
        for position, column in enumerate(sheet.table.columns if first != row else ()):
            if position != path_column and str(column[first]) != str(column[row]):
                raise InputError(
                    f"{sheet.place(row)}: {name} is also at {sheet.line(first)}, with another "
                    f"{sheet.table.column_names[position]}. Keep one row for each image."
                )
        yield first == row
