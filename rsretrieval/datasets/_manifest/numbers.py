"""Numbers written as text, with either decimal mark. What would be damaged stays text."""

import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval.datasets._manifest.column import Column

_MINUS = "\N{MINUS SIGN}"
_SPACERS = "'\N{RIGHT SINGLE QUOTATION MARK}\xa0\u202f"
_OTHER_MARK = {".": ",", ",": "."}
# Longer whole numbers are ids: they do not survive JSON readers and spreadsheets.
_EXACT_DIGITS = 15
_FLOAT_DIGITS = 20
_COORDINATE = re.compile(
    r"([NSEW]?)\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:E[-+]?\d+)?)\s*°?\s*([NSEW]?)", re.ASCII
)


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
