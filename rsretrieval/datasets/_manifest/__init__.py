"""Manifests: CSV, TSV or Parquet, with a row for each image."""

import json
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval._text import counted
from rsretrieval.datasets._columns import WINDOW_TYPE, make_listing
from rsretrieval.datasets._dataset import absolute_path
from rsretrieval.datasets._footprint import Footprint
from rsretrieval.datasets._manifest import attributes, files, headers
from rsretrieval.datasets._manifest.column import Column
from rsretrieval.datasets._manifest.dates import as_dates
from rsretrieval.datasets._manifest.delimited import read_cells
from rsretrieval.datasets._manifest.numbers import as_degrees, file_decimal
from rsretrieval.datasets._scene import Skipped
from rsretrieval.datasets._table import is_parquet, read_parquet

_PANDAS_INDEX = "__index_level_"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Notation:
    """What the user says of a manifest's text, where the text cannot."""

    encoding: str | None = None
    date_format: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class _Sheet:
    path: Path
    table: pa.Table
    lines: pa.Array
    delimiter: str | None  # None for Parquet, whose columns have their types already.

    def place(self, row: int) -> str:
        return f"{self.path}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def text(self, position: int) -> Column:
        values = pc.utf8_trim_whitespace(attributes.as_text(self.table.column(position)))
        values = pc.if_else(pc.equal(values, ""), None, values)
        return Column(self.table.column_names[position], values, self.place)

    def take(self, rows: list[int]) -> "_Sheet":
        positions = pa.array(rows, pa.int64())
        return replace(self, table=self.table.take(positions), lines=self.lines.take(positions))


def read_manifest(path: Path, root: Path, notation: Notation, skipped: list[Skipped]) -> pa.Table:
    """List a manifest's images in its own order. Rows that name no image go to `skipped`."""
    sheet = _read_sheet(path, notation.encoding)
    roles = headers.find_roles(path, sheet.table.column_names) | _typed_roles(sheet)
    if "path" not in roles:
        raise InputError(
            f"{path} has no column named {headers.PATH_NAMES}. Its columns are "
            f"{', '.join(sheet.table.column_names)}. Add one that gives each image's path."
        )
    sheet, paths = _keep_images(sheet, roles, root, skipped)
    return make_listing({"path": paths} | _columns(sheet, roles, notation))


def _read_sheet(path: Path, encoding: str | None) -> _Sheet:
    if is_parquet(path):
        table = read_parquet(path)
        table = table.drop_columns([n for n in table.column_names if n.startswith(_PANDAS_INDEX)])
        return _Sheet(path, table, pa.array(range(1, len(table) + 1), pa.int64()), None)
    cells = read_cells(path, encoding, headers.names_path)
    if cells is None:
        raise InputError(
            f"{path} has no header with a column named {headers.PATH_NAMES}. Add one, with cells "
            "parted by commas, semicolons or tabs."
        )
    return _Sheet(path, cells.table, cells.lines, cells.delimiter)


def _typed_roles(sheet: _Sheet) -> dict[str, int]:
    """Windows and footprints, as a scene table still has them after pandas has rewritten it."""
    roles = {}
    for position, field in enumerate(sheet.table.schema):
        items = getattr(field.type, "value_type", None)
        if field.name == "window" and items is not None and pa.types.is_integer(items):
            roles["window"] = position
        if field.name == "geometry" and _is_wgs84(sheet.table.schema):
            roles["geometry"] = position
    return roles


def _is_wgs84(schema: pa.Schema) -> bool:
    try:
        column = json.loads((schema.metadata or {})[b"geo"])["columns"]["geometry"]
        code = column["crs"]["id"]["code"] if "crs" in column else "CRS84"
        return column["encoding"] == "WKB" and code in ("CRS84", 4326)
    except (KeyError, TypeError, ValueError):
        return False


def _keep_images(
    sheet: _Sheet, roles: dict[str, int], root: Path, skipped: list[Skipped]
) -> tuple[_Sheet, list[str]]:
    """Drop the rows that name no image and those that repeat another."""
    windows = _windows(sheet, roles)
    first_row: dict[Any, int] = {}
    paths, repeats = [], 0
    for row, written in enumerate(sheet.text(roles["path"]).values.to_pylist()):
        if written is None:
            skipped.append(Skipped(sheet.place(row), "the row has no path"))
        elif (path := files.locate(root, written)) is None:
            reason = f"{files.why_missing(written)} ({sheet.place(row)})"
            skipped.append(Skipped(absolute_path(root, written), reason))
        elif (
            first := first_row.setdefault((path, *windows[row]) if windows else path, row)
        ) == row:
            paths.append(path)
        else:
            _check_repeat(sheet, roles["path"], first, row)
            repeats += 1
    if repeats:
        logger.warning("%s: left out %s that repeat others.", sheet.path, counted(repeats, "row"))
    return sheet.take(list(first_row.values())), paths


def _windows(sheet: _Sheet, roles: dict[str, int]) -> list[list[int]]:
    if "window" not in roles:
        return []
    windows = [window or [] for window in sheet.table.column(roles["window"]).to_pylist()]
    for row, window in enumerate(windows):
        fits = len(window) == 4 and all(n is not None and 0 <= n < 2**31 for n in window)
        if window and not (fits and min(window[2:]) > 0):
            raise InputError(f"{sheet.place(row)}: {window} is not [column, row, width, height].")
    return windows


def _check_repeat(sheet: _Sheet, path_column: int, first: int, row: int) -> None:
    for position, column in enumerate(sheet.table.columns):
        if position != path_column and str(column[first]) != str(column[row]):
            raise InputError(
                f"{sheet.place(row)}: {sheet.table.column(path_column)[row]} is also at "
                f"{sheet.place(first).rpartition(', ')[2]}, with another "
                f"{sheet.table.column_names[position]}. Keep one row for each image."
            )


def _columns(sheet: _Sheet, roles: dict[str, int], notation: Notation) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    used = dict(roles)
    if "window" in roles:
        columns["window"] = sheet.table.column(roles["window"]).cast(WINDOW_TYPE)
    if "label" in roles:
        columns["label"] = sheet.text(roles["label"]).values
    if "geometry" in roles:
        columns["geometry"] = sheet.table.column(roles["geometry"]).cast(pa.binary())
    elif "latitude" in roles:
        columns["geometry"] = _points(sheet.text(roles["longitude"]), sheet.text(roles["latitude"]))
    if "date" in roles:
        written = sheet.text(roles["date"])
        typed = pa.types.is_temporal(sheet.table.column(roles["date"]).type)
        columns["date"] = as_dates(written, None if typed else notation.date_format)
        if not written.all_match(r"[^:T]*([ T]0?0:00(:00(\.0*)?)?Z?)?"):
            del used["date"]  # Its times of day are kept too, as text.
    return columns | _attributes(sheet, used, notation, set(columns) | {"date"})


def _points(longitudes: Column, latitudes: Column) -> list[bytes | None]:
    pairs = zip(
        as_degrees(longitudes, "EW").to_pylist(),
        as_degrees(latitudes, "NS").to_pylist(),
        strict=True,
    )
    return [None if None in pair else Footprint.from_point(*pair).wkb for pair in pairs]


def _attributes(
    sheet: _Sheet, roles: dict[str, int], notation: Notation, taken: set[str]
) -> dict[str, pa.ChunkedArray]:
    names = {
        position: headers.attribute_name(name.strip() or f"column_{position + 1}", taken)
        for position, name in enumerate(sheet.table.column_names)
        if position not in roles.values()
        and (name or sheet.table.column(position).null_count < len(sheet.table))
    }
    if sheet.delimiter is None:
        return {name: attributes.from_arrow(sheet.table.column(i)) for i, name in names.items()}
    texts = {name: sheet.text(position) for position, name in names.items()}
    coordinates = [sheet.text(roles[role]) for role in ("latitude", "longitude") if role in roles]
    decimal = notation.decimal or file_decimal(texts.values(), coordinates, sheet.delimiter)
    return {
        name: attributes.from_text(column, decimal, sheet.delimiter)
        for name, column in texts.items()
    }
