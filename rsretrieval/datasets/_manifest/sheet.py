"""A manifest's table, whether it came as text or as Parquet."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval.datasets._manifest import headers
from rsretrieval.datasets._manifest.attributes import as_text
from rsretrieval.datasets._manifest.column import Column
from rsretrieval.datasets._manifest.delimited import read_cells
from rsretrieval.datasets._table import is_parquet, read_parquet

_PANDAS_INDEX = "__index_level_"


@dataclass(frozen=True)
class Sheet:
    path: Path
    table: pa.Table
    lines: pa.ChunkedArray
    delimiter: str | None  # None for Parquet, whose columns have their types already.

    def line(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def place(self, row: int) -> str:
        return f"{self.path}, {self.line(row)}"

    def text(self, position: int) -> Column:
        values = self.table.column(position)
        if self.delimiter is None:
            values = pc.utf8_trim_whitespace(as_text(values))
            values = pc.if_else(pc.equal(values, ""), None, values)
        return Column(self.table.column_names[position], values, self.place)

    def filter(self, keep: pa.ChunkedArray) -> Self:
        return replace(self, table=self.table.filter(keep), lines=self.lines.filter(keep))


def read_sheet(path: Path, encoding: str | None) -> Sheet:
    if is_parquet(path):
        table = read_parquet(path)
        table = table.drop_columns([n for n in table.column_names if n.startswith(_PANDAS_INDEX)])
        return Sheet(path, table, pa.chunked_array([np.arange(1, len(table) + 1)]), None)
    cells = read_cells(path, encoding, headers.names_path)
    if cells is None:
        raise InputError(
            f"{path} has no header with a column named {headers.PATH_NAMES}. Add one, with cells "
            "parted by commas, semicolons or tabs."
        )
    return Sheet(path, cells.table, cells.lines, cells.delimiter)
