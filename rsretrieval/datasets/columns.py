"""The Arrow columns that describe scenes, and the Parquet files that hold them.

Other packages may import this module. It loads Arrow, which a search must not wait for.

A listing is a table of `path` (relative to the root, or absolute if it lies elsewhere), `window`,
`label` and `geometry` (WKB in WGS84), followed by the source's own attributes.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from rsretrieval._errors import FormatError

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


def read_parquet(path: Path) -> pa.Table:
    try:
        return open_parquet(path).read()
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
