"""The Arrow columns that describe scenes, and the Parquet files that hold them.

Other packages may import this module. It loads Arrow, which a search must not wait for.

A listing is a table of `path` (relative to the root, or absolute if it lies elsewhere), `window`,
`label` and `geometry` (WKB in WGS84), followed by the source's own attributes.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rsretrieval._errors import FormatError
from rsretrieval._text import encodable

WINDOW_TYPE = pa.list_(pa.int32())
CORE_COLUMNS = {
    "path": pa.string(),
    "window": WINDOW_TYPE,
    "label": pa.string(),
    "geometry": pa.binary(),
}
# Names that scenes, features and hits use for themselves. So does any that starts with "_".
RESERVED_NAMES = frozenset({*CORE_COLUMNS, "id", "embedding", "bbox", "rank", "distance", "query"})
SCENE_TABLE_KEY = b"rsretrieval.scenes"
_CHUNK_ROWS = 20_000


def make_listing(columns: Mapping[str, Any]) -> pa.Table:
    """Build a listing from lists or arrays. Core columns that are left out are null."""
    rows = len(columns["path"])
    core = {
        name: _as_array(columns[name], kind) if name in columns else pa.nulls(rows, kind)
        for name, kind in CORE_COLUMNS.items()
    }
    return pa.table(core | {name: columns[name] for name in columns if name not in core})


def with_column(listing: pa.Table, name: str, values: Sequence[Any] | pa.Array) -> pa.Table:
    """Replace one of the core columns."""
    position = listing.schema.get_field_index(name)
    return listing.set_column(position, name, _as_array(values, CORE_COLUMNS[name]))


def with_details(listing: pa.Table, details: Sequence[pa.Table]) -> pa.Table:
    """Add to a listing what other tables say of its paths. Their values go before its own."""
    for table in _joined(details):
        rows = pc.index_in(listing["path"], table["path"].combine_chunks())
        for name in table.column_names[1:]:
            values = table[name].take(rows)
            if name not in listing.column_names:
                listing = listing.append_column(name, values)
                continue
            kind = _common_type([values, listing[name]])
            values = pc.coalesce(values.cast(kind), listing[name].cast(kind))
            listing = listing.set_column(listing.column_names.index(name), name, values)
    return listing


def _joined(tables: Sequence[pa.Table]) -> list[pa.Table]:
    """One table for each schema, since a thousand shards mostly have the same."""
    alike = defaultdict(list)
    for table in tables:
        alike[str(table.schema.remove_metadata())].append(table)
    return [pa.concat_tables(group) for group in alike.values()]


def _common_type(columns: Sequence[pa.ChunkedArray]) -> pa.DataType:
    kinds = {column.type for column in columns}
    if len(kinds) == 1:
        return kinds.pop()
    return pa.float64() if kinds == {pa.int64(), pa.float64()} else pa.string()


def column_from_values(values: Sequence[Any]) -> pa.Array:
    """Python values as a column of their own type, or of text if they have none in common."""
    if any(value is not None for value in values):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    return pa.array([None if v is None else encodable(str(v)) for v in values], pa.string())


def _as_array(values: Any, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    is_arrow = isinstance(values, pa.Array | pa.ChunkedArray)
    return values.cast(kind) if is_arrow else pa.array(values, kind)


def values_of(column: pa.Array | pa.ChunkedArray) -> Iterator[Any]:
    """A column as Python values, without a million of them alive at once."""
    for start in range(0, len(column), _CHUNK_ROWS):
        yield from column.slice(start, _CHUNK_ROWS).to_pylist()


def column_of(values: Iterable[Any], kind: pa.DataType) -> pa.ChunkedArray:
    """The reverse of `values_of`."""
    waiting, chunks = iter(values), []
    while chunk := list(itertools.islice(waiting, _CHUNK_ROWS)):
        chunks.append(pa.array(chunk, kind))
    return pa.chunked_array(chunks, kind)


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() == ".parquet"


def is_scene_table(path: Path) -> bool:
    return is_parquet(path) and SCENE_TABLE_KEY in (open_parquet(path).schema_arrow.metadata or {})


def holds_images(path: Path) -> bool:
    """Whether a file is Parquet with image bytes in its cells, as Hugging Face writes it."""
    from rsretrieval.datasets.files._image_columns import image_columns

    return is_parquet(path) and bool(image_columns(open_parquet(path).schema_arrow))


def read_rows(
    path: Path, roles: Mapping[str, Sequence[str]]
) -> list[tuple[int, dict[str, Any]]] | None:
    """Read any small table that a user has written, with all that a manifest forgives.

    Args:
        path: A CSV, TSV or Parquet file.
        roles: The columns that are wanted, each with its other names. Those that a manifest has,
            such as `path` and `latitude`, also go by their names there.

    Returns:
        Each row's line number and its cells by role, without the empty ones. Coordinates are
        floats, Parquet's binary cells are bytes, and all else is text. None if no row names a role.
    """
    from rsretrieval.datasets._manifest import read_roles

    return read_roles(path, roles)


def read_text(path: Path) -> str:
    """A text file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    from rsretrieval.datasets._manifest._spreadsheet import decoded

    with decoded(path, None, has_option=False) as text:
        return text.read()


def read_parquet(path: Path) -> pa.Table:
    try:
        table = open_parquet(path).read()
        table.validate(full=True)  # Without page checksums, text can be damaged unnoticed.
        return table
    except (pa.ArrowException, OSError, ValueError) as error:
        raise _damaged(path, error) from error


def open_parquet(path: Path) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(path, page_checksum_verification=True)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise _damaged(path, error) from error


def _damaged(path: Path, cause: object) -> FormatError:
    first_line = str(cause).partition("\n")[0]
    return FormatError(f"{path} is damaged, or is not Parquet ({first_line}). Write it again.")
