"""Users' text and sizes as they are shown to people."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

# C0 and C1 controls, line separators, the marks that reorder a line, and the lone surrogates
# that stand for undecodable bytes in file names.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
)
# What makes a spreadsheet evaluate a cell. Some take the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


def printable(value: object) -> str:
    """The value on one line, with whatever a terminal would act on written as an escape."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(value))


def encodable(text: str) -> str:
    """The text with the bytes of a file name that is not UTF-8 written as escapes."""
    return text.encode(errors="backslashreplace").decode()


def csv_text(text: str) -> str:
    """A cell's text, with an apostrophe before what a spreadsheet would evaluate."""
    return ("'" if _FORMULA.match(text) else "") + encodable(text)


def format_size(size: float) -> str:
    """Bytes in decimal units, as --max-size takes them."""
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size:.0f} B"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(rows: Iterable[Sequence[object]], sides: str) -> str:
    """Rows as lines of columns. `sides` has "<" or ">" for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(_padded, row, widths, sides)).rstrip() + "\n" for row in cells)


def _padded(text: str, width: int, side: str) -> str:
    padding = " " * (width - _width(text))
    return text + padding if side == "<" else padding + text


def _width(text: str) -> int:
    """Cells on a terminal: two for a CJK character, none for a combining accent."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if not unicodedata.combining(character)
    )
