"""Dates written as text. The order of day and month is taken from evidence, never assumed."""

import re
from datetime import date, datetime

import pyarrow as pa

from rsretrieval.datasets._columns import values_of
from rsretrieval.datasets._manifest.column import Column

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
