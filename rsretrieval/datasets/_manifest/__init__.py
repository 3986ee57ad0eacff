"""Manifests: CSV, TSV or Parquet, with a row for each image."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval.datasets._manifest._paths import keep_images, with_typed_windows
from rsretrieval.datasets._manifest._roles import (
    PATH_NAMES,
    SAMPLE_ROLES,
    Roles,
    attribute_name,
    find_roles,
    names_any,
)
from rsretrieval.datasets._manifest._spreadsheet import Sheet, read_sheet
from rsretrieval.datasets._manifest._values import (
    Column,
    as_dates,
    as_degrees,
    composed,
    file_decimal,
    from_arrow,
    from_text,
)
from rsretrieval.datasets.columns import WINDOW_TYPE, column_of, make_listing, values_of
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.scene import Skipped

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Notation:
    """What the user says of a manifest's text, where the text cannot."""

    encoding: str | None = None
    date_format: str | None = None
    decimal: str | None = None


def read_manifest(
    path: Path, root: Path, notation: Notation, skipped: list[Skipped], allow_network: bool
) -> pa.Table:
    """List a manifest's images in its own order. Rows that name no image go to `skipped`."""
    sheet = read_sheet(path, names_any({"path": ()}), notation.encoding)
    if sheet is None:
        raise InputError(
            f"{path} has no header with a column named {PATH_NAMES}. Add one, with cells "
            "parted by commas, semicolons or tabs."
        )
    sheet = with_typed_windows(sheet)
    roles = find_roles(path, sheet.table.column_names) | _typed_roles(sheet)
    if "path" not in roles:
        raise InputError(
            f"{path} has no column named {PATH_NAMES}. Its columns are "
            f"{', '.join(sheet.table.column_names)}. Add one that gives each image's path."
        )
    sheet, paths = keep_images(sheet, roles, root, skipped, allow_network)
    return make_listing({"path": paths} | _columns(sheet, roles, notation))


def describe_rows(
    source: Path, paths: Sequence[str], table: pa.Table, notation: Notation
) -> pa.Table:
    """Labels, places, dates and attributes from a table that has a row for each of `paths`."""
    sheet = Sheet.of_table(source, table)
    try:
        roles = find_roles(source, sheet.table.column_names, SAMPLE_ROLES) | _typed_roles(sheet)
        roles.pop("window", None)
        columns = _columns(sheet, roles, notation)
    except InputError as error:  # Unlike a manifest, this is no file that the user can put right.
        logger.warning("%s Its columns are kept as plain attributes.", error)
        names = sheet.table.column_names
        columns = _columns(
            sheet, {"label": names.index("label")} if "label" in names else {}, notation
        )
    return pa.table({"path": pa.array(paths, pa.string())} | columns)


def read_roles(path: Path, wanted: Roles) -> list[tuple[int, dict[str, Any]]] | None:
    """See `columns.read_rows`."""
    sheet = read_sheet(path, names_any(wanted), None, has_option=False)
    if sheet is None or not (roles := find_roles(path, sheet.table.column_names, wanted)):
        return None
    columns = {}
    for role, position in roles.items():
        if role in ("latitude", "longitude"):
            columns[role] = as_degrees(sheet.text(position), "NS" if role == "latitude" else "EW")
        elif str(sheet.table.column(position).type).endswith("binary"):
            columns[role] = sheet.table.column(position)
        else:
            columns[role] = sheet.text(position).values
    return [
        (line, {role: value for role, value in row.items() if value is not None})
        for line, row in zip(sheet.lines.to_pylist(), pa.table(columns).to_pylist(), strict=True)
    ]


def _typed_roles(sheet: Sheet) -> dict[str, int]:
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


def _columns(sheet: Sheet, roles: dict[str, int], notation: Notation) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    used = dict(roles)
    if "window" in roles:
        columns["window"] = sheet.table.column(roles["window"]).cast(WINDOW_TYPE)
    if "label" in roles:
        columns["label"] = _labels(sheet.text(roles["label"]))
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


def _labels(column: Column) -> pa.ChunkedArray:
    labels = composed(column.values)
    spellings: dict[str, str] = {}
    for label in pc.unique(labels.drop_null()).to_pylist():
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            logger.warning(
                "The labels %r and %r differ only in case, and stay apart.", other, label
            )
            break
    return labels


def _points(longitudes: Column, latitudes: Column) -> pa.ChunkedArray:
    degrees = values_of(as_degrees(longitudes, "EW")), values_of(as_degrees(latitudes, "NS"))
    pairs = zip(*degrees, strict=True)
    points = (None if None in pair else Footprint.from_point(*pair).wkb for pair in pairs)
    return column_of(points, pa.binary())


def _attributes(
    sheet: Sheet, roles: dict[str, int], notation: Notation, taken: set[str]
) -> dict[str, pa.ChunkedArray]:
    names = {
        position: attribute_name(name.strip() or f"column_{position + 1}", taken)
        for position, name in enumerate(sheet.table.column_names)
        if position not in roles.values()
        and (name or sheet.table.column(position).null_count < len(sheet.table))
    }
    if sheet.delimiter is None:
        return {name: from_arrow(sheet.table.column(i)) for i, name in names.items()}
    texts = {name: sheet.text(position) for position, name in names.items()}
    coordinates = [sheet.text(roles[role]) for role in ("latitude", "longitude") if role in roles]
    decimal = notation.decimal or file_decimal(texts.values(), coordinates, sheet.delimiter)
    return {name: from_text(column, decimal, sheet.delimiter) for name, column in texts.items()}
