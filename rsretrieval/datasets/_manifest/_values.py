"""Types a manifest's columns without losing a value.

Scenes keep five types: bool, int64, float64, date32 and string. The order of day and month and the
decimal mark are taken from evidence, never assumed, and what would be damaged stays text.
"""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval.datasets.columns import column_of, values_of

# These mean "no value" only among numbers, dates and booleans. In text, NA is Namibia.
_NO_VALUE = ("-", "na", "n/a", "nan", "nat", "null", "none", "\\n", "#n/a", "#div/0!", "#value!")

_TIME = r"(?:(?:T|,?\s+)\d\d?:?\d\d[\d:.,]*\s*(?:[AP]M)?\s*(?:Z|UTC|[-+][\d:]+)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.:](\d\d?)[-/.:](\d\d?)|(\d\d)(\d\d)){_TIME}", re.I)
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}){_TIME}", re.I)
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[-. ]+([a-z]{{3,}})|([a-z]{{3,}})[. ]+(\d\d?))[-., ]+(\d{{4}}){_TIME}", re.I
)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_REMEDY = "Write dates like 2024-01-31, or describe them, such as --date-format %d/%m/%y."

_MINUS = "\N{MINUS SIGN}"
_SPACERS = "'\N{RIGHT SINGLE QUOTATION MARK}\xa0\u202f"
_OTHER_MARK = {".": ",", ",": "."}
# Longer whole numbers are ids: they do not survive JSON readers and spreadsheets.
_EXACT_DIGITS = 15
_FLOAT_DIGITS = 20
_COORDINATE = re.compile(
    r"([NSEW]?)\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:E[-+]?\d+)?)\s*°?\s*([NSEW]?)", re.ASCII
)


@dataclass(frozen=True)
class Column:
    name: str
    values: pa.ChunkedArray
    place: Callable[[int], str]

    @cached_property
    def distinct(self) -> pa.Array:
        """The texts that stand for a value, each once, in order of appearance."""
        texts = pc.unique(self.values.drop_null())
        return texts.filter(pc.invert(pc.is_in(pc.utf8_lower(texts), pa.array(_NO_VALUE))))

    def all_match(self, pattern: str) -> bool:
        """Whether there are values, and each fits an RE2 pattern."""
        return bool(pc.all(pc.match_substring_regex(self.distinct, f"^(?:{pattern})$")).as_py())

    def convert(self, parse: Callable[[str], Any], kind: pa.DataType) -> pa.ChunkedArray:
        """Parse each distinct text once. `parse` raises ValueError with the cause and remedy."""

        def attempt(text: str) -> Any:
            try:
                return parse(text)
            except ValueError as error:
                raise self.error(text, str(error)) from None

        parsed = column_of(map(attempt, values_of(self.distinct)), kind)
        return pc.take(parsed, pc.index_in(self.values, self.distinct))

    def error(self, value: object, problem: str) -> InputError:
        row = pc.index(self.values, value).as_py()
        return InputError(f"{self.place(row)}: {self.name} {value!r} {problem}")


def as_dates(column: Column, date_format: str | None) -> pa.ChunkedArray:
    """The column as calendar dates, each as written, whatever its time and zone."""
    if date_format:
        return column.convert(lambda text: _parse_as(text, date_format), pa.date32())
    day_first = _is_day_first(column)
    return column.convert(lambda text: _parse(text, day_first), pa.date32())


def _parse_as(text: str, date_format: str) -> date:
    try:
        return datetime.strptime(text, date_format).date()
    except (ValueError, re.error):
        raise ValueError(f"does not fit --date-format {date_format}.") from None


def _is_day_first(column: Column) -> bool:
    matches = filter(None, map(_YEAR_LAST.fullmatch, values_of(column.distinct)))
    dates = [(int(match[1]), int(match[2]), match[0]) for match in matches]
    day_first = next((text for first, _, text in dates if first > 12), None)
    month_first = next((text for _, second, text in dates if second > 12), None)
    if day_first and month_first:
        raise column.error(
            month_first, f"has its month first, but {day_first!r} its day. Use one order."
        )
    unclear = next((text for first, second, text in dates if first != second), None)
    if unclear and not day_first and not month_first:
        mark = re.sub(r"\d", "", unclear)[0]
        raise column.error(
            unclear,
            f"may have its day or its month first. Give --date-format %d{mark}%m{mark}%Y or "
            f"--date-format %m{mark}%d{mark}%Y.",
        )
    return day_first is not None


def _parse(text: str, day_first: bool) -> date:
    try:
        if match := _YEAR_FIRST.fullmatch(text):
            return date(*(int(part) for part in match.groups() if part))
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = map(int, match.groups())
            return date(year, second, first) if day_first else date(year, first, second)
        if match := _NAMED_MONTH.fullmatch(text):
            word = (match[2] or match[3]).lower()
            month = [name.startswith(word) for name in _MONTHS].index(True) + 1
            return date(int(match[5]), month, int(match[1] or match[4]))
    except ValueError:
        pass
    raise ValueError(f"is not a whole date with a four-digit year. {_REMEDY}")


def _pattern(mark: str) -> str:
    # No leading zeros or plus signs: those are codes and telephone numbers. "12E3" is a code too.
    whole = rf"0|[1-9]\d*|[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]}{_SPACERS}]\d{{3}})+"
    power = r"(?:[eE][-+]?\d\d?)"
    return rf"[-{_MINUS}]?(?:(?:{whole})(?:[eE][-+]\d\d?)?|(?:{whole})?[{mark}]\d+{power}?)"


def _marks_that_fit(column: Column) -> list[str]:
    return [mark for mark in _OTHER_MARK if column.all_match(_pattern(mark))]


def _first_with(column: Column, pattern: str) -> str | None:
    texts = column.distinct.filter(pc.match_substring_regex(column.distinct, pattern))
    return str(texts[0]) if len(texts) else None


def file_decimal(columns: Iterable[Column], coordinates: Iterable[Column], delimiter: str) -> str:
    """The marks that a file shows to be decimal: none, one or both, the likelier first."""
    shown = {
        mark
        for column in coordinates
        for mark in _OTHER_MARK
        if pc.any(pc.match_substring(column.values, mark)).as_py()
    }
    for column in columns:
        marks = _marks_that_fit(column)
        if len(marks) == 1 and _first_with(column, f"[{marks[0]}]"):
            shown.add(marks[0])
    return "".join(sorted(shown, reverse=delimiter == ","))


def as_numbers(column: Column, decimal: str, delimiter: str) -> pa.ChunkedArray | None:
    """The column as int64 or float64, or None if it is text. `decimal` is `file_decimal`'s."""
    marks = _marks_that_fit(column)
    # A program that parts cells by commas writes decimal points.
    doubtful = "," if delimiter == "," else "[.,]"
    if len(marks) == 2 and len(decimal) != 1 and (unclear := _first_with(column, doubtful)):
        raise column.error(
            unclear,
            "may hold a decimal mark or a thousands mark. Give --decimal point or --decimal comma.",
        )
    mark = decimal[:1] or "."
    if mark not in marks:
        return None
    plain = str.maketrans(mark + _MINUS, ".-", _OTHER_MARK[mark] + _SPACERS)
    whole = _first_with(column, f"[{mark}eE]") is None
    too_long = rf"^\D*(\d[^\d{mark}]?){{{_EXACT_DIGITS + 1}}}|[1-9](\D?\d){{{_FLOAT_DIGITS}}}"
    if _first_with(column, too_long):
        return None
    if whole:
        return column.convert(lambda text: int(text.translate(plain)), pa.int64())
    return column.convert(lambda text: float(text.translate(plain)), pa.float64())


def as_degrees(column: Column, hemispheres: str) -> pa.ChunkedArray:
    """Latitudes ("NS") or longitudes ("EW"). No coordinate is large enough for thousands marks."""
    low, high = (-90, 90) if hemispheres == "NS" else (-180, 360)

    def parse(text: str) -> float:
        match = _COORDINATE.fullmatch(text.replace(_MINUS, "-").replace("\xa0", " ").upper())
        side = match[1] + match[3] if match else ""
        if not match or side not in ("", *hemispheres) or (side and match[2][0] == "-"):
            raise ValueError("is not in decimal degrees. Write it like -12.345.")
        value = float(match[2].replace(",", ".")) * (-1 if side == hemispheres[1] else 1)
        if not low <= value <= high:
            raise ValueError(
                f"is outside {low} to {high}. Give WGS84 degrees, and check that latitude and "
                "longitude are not swapped."
            )
        return value - 360 if value > 180 else value

    # Plain values need no parsing one by one, which is slow for a million distinct ones.
    if pc.all(pc.match_substring_regex(column.values, r"^-?\d+(\.\d+)?$")).as_py():
        degrees = column.values.cast(pa.float64())
        if pc.max(pc.abs(degrees)).as_py() <= -low:
            return degrees
    return column.convert(parse, pa.float64())


def from_text(column: Column, decimal: str, delimiter: str) -> pa.ChunkedArray:
    """Type a column of a CSV or TSV file."""
    if column.all_match("(?i)true|false"):
        return column.convert(lambda text: text.lower() == "true", pa.bool_())
    if column.all_match(r"\d{4}-\d\d-\d\d"):
        try:
            return as_dates(column, None)
        except InputError:  # Codes that only look like dates.
            return column.values
    numbers = as_numbers(column, decimal, delimiter)
    return composed(column.values) if numbers is None else numbers


def composed(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Accents as keyboards type them, not apart as macOS stores them, so that filters match."""
    if pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        return texts
    normal = (text and unicodedata.normalize("NFC", text) for text in values_of(texts))
    return column_of(normal, pa.string())


def from_arrow(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Type a column of a Parquet file."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return from_arrow(values.cast(kind.value_type))
    if pa.types.is_boolean(kind):
        return values
    if pa.types.is_date(kind):
        return values.cast(pa.date32())
    if pa.types.is_floating(kind):
        # Through text, so that float32's 0.1 is still 0.1 to a filter.
        floats = (values.cast(pa.string()) if kind == pa.float32() else values).cast(pa.float64())
        return pc.if_else(pc.is_finite(floats), floats, None)
    if pa.types.is_integer(kind) and (pc.max(values).as_py() or 0) < 2**63:
        return values.cast(pa.int64())
    return as_text(values)


def as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Any column as strings: nested values as JSON, and bytes that are not text as hex."""
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
    try:
        return values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        texts = [None if value is None else _to_text(value) for value in values.to_pylist()]
        return pa.chunked_array([texts], pa.string())


def _to_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_to_text)
    return str(value)
