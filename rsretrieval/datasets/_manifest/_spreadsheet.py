"""Reads a manifest's table: Parquet, or CSV and TSV as programs and spreadsheets save them."""

import codecs
import csv
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError, UsageError
from rsretrieval.datasets._manifest._values import Column, as_text
from rsretrieval.datasets.columns import is_parquet, read_parquet

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DELIMITERS = ",;\t|"
_HEADER_LINES = 100
_CHUNK_ROWS = 20_000
# White space, and the invisible characters that pasting and joining files leave behind.
_PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a\0"
# The two ways to keep a spreadsheet from evaluating a cell. We write the second ourselves.
_EXCEL_TEXT = r"""^="(.*)"$|^'([-=+@].*)$"""

_PANDAS_INDEX = "__index_level_"


@dataclass(frozen=True)
class Sheet:
    """A table, with empty cells as null, and the line on which each row starts."""

    path: Path
    table: pa.Table
    lines: pa.ChunkedArray
    delimiter: str | None  # None for Parquet, whose columns have their types already.

    @classmethod
    def of_table(cls, path: Path, table: pa.Table) -> Self:
        table = table.drop_columns([n for n in table.column_names if n.startswith(_PANDAS_INDEX)])
        return cls(path, table, pa.chunked_array([np.arange(1, len(table) + 1)]), None)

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


def read_sheet(
    path: Path, is_key: Callable[[str], bool], encoding: str | None, *, has_option: bool = True
) -> Sheet | None:
    """Read the table under the first row that has a key cell. None if there is no such row."""
    if is_parquet(path):
        return Sheet.of_table(path, read_parquet(path))
    with decoded(path, encoding, has_option=has_option) as text:
        head = list(itertools.islice(text, _HEADER_LINES))
        found = _find_header(head, is_key)
        if found is None:
            return None
        start, delimiter = found
        rows = _rows(path, itertools.chain(head[start:], text), delimiter, start)
        return _collect(path, rows, delimiter)


@contextmanager
def decoded(path: Path, encoding: str | None, *, has_option: bool) -> Iterator[IO[str]]:
    """Open a text file. `has_option` says whether an error may advise --encoding."""
    codec = _choose_codec(path, encoding)
    try:
        with path.open(encoding=codec, newline="") as text:
            yield text
    except UnicodeError as error:
        option = ", or name its code page, such as --encoding cp1252 (Western European Windows)"
        raise InputError(f"{_undecodable(path, codec)}{option if has_option else ''}.") from error


def _choose_codec(path: Path, encoding: str | None) -> str:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a spreadsheet under another name. Save it as 'CSV UTF-8'.")
    for mark, codec in _MARKS:
        if start.startswith(mark):
            return codec
    if encoding:
        try:
            "a".encode(encoding)
        except LookupError:
            raise UsageError(
                f"--encoding {encoding} is unknown. Use a name such as cp1252, cp1251 or gbk."
            ) from None
        return encoding
    # No other encoding of a header has a zero in every other byte.
    for codec, zeros in ("utf-16-le", start[1:8:2]), ("utf-16-be", start[0:8:2]):
        if zeros == bytes(4):
            return codec
    return "utf-8"


def _undecodable(path: Path, codec: str) -> str:
    place = ""
    try:
        path.read_bytes().decode(codec)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(codec, "replace")
        line = len(re.findall(r"\r\n|\r|\n", before)) + 1
        place = f", line {line}, byte 0x{error.object[error.start]:02X} after {before[-20:]!r}"
    except UnicodeError:  # UTF-16 or UTF-32 was named, and there is no mark to give the order.
        pass
    name = codec.removesuffix("-sig").upper()
    return f"{path}{place}: the text is not {name}. Save it as 'CSV UTF-8'"


def _header(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


def _clean(cells: tuple[str, ...]) -> pa.Array:
    texts = pc.utf8_trim(pa.array(cells, pa.string()), _PADDING)
    texts = pc.replace_substring_regex(texts, _EXCEL_TEXT, r"\1\2")
    return pc.if_else(pc.equal(texts, ""), None, texts)


def _find_header(head: list[str], is_key: Callable[[str], bool]) -> tuple[int, str] | None:
    lone = None
    for number, line in enumerate(head):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            names = list(filter(None, _header(cells)))
            if any(map(is_key, names)):
                if len(names) > 1:
                    return number, delimiter
                # One word alone may be a title, if a wider header follows.
                lone = lone or (number, delimiter)
    return lone


def _rows(
    path: Path, text: Iterator[str], delimiter: str, start: int
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            if "".join(cells).strip(_PADDING):
                yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: a quoted cell is not closed, or text follows its closing quote "
            f'({error}). Write a quote inside a cell as "".'
        ) from error


def _collect(path: Path, rows: Iterator[tuple[int, list[str]]], delimiter: str) -> Sheet:
    header = _header(next(rows)[1])
    width = len(header)
    # Files that were joined repeat their header.
    rows = (row for row in rows if header[0] not in row[1][0] or _header(row[1]) != header)
    columns: list[list[pa.Array]] = [[] for _ in header]
    lines = []
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        for line, cells in chunk:
            if len(cells) > width and any(_header(cells[width:])):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells under a header of {width}. "
                    f"Put quotes around cells that contain {delimiter!r}."
                )
            cells += [""] * (width - len(cells))
        lines.append(pa.array([line for line, _ in chunk], pa.int64()))
        texts = zip(*(cells for _, cells in chunk), strict=False)
        for column, text in zip(columns, texts, strict=False):
            column.append(_clean(text))
    arrays = [pa.chunked_array(column, pa.string()) for column in columns]
    return Sheet(
        path, pa.table(arrays, names=header), pa.chunked_array(lines, pa.int64()), delimiter
    )
