"""Hits for a terminal or a shell pipeline."""

import logging
from collections.abc import Callable, Sequence

from rsretrieval._text import aligned, printable
from rsretrieval.catalog._hits import Hit, Hits
from rsretrieval.catalog._output._captions import distance_text, place_text

logger = logging.getLogger(__name__)

# Title, alignment and cell of each column. The id comes last because it can be long.
_COLUMNS: tuple[tuple[str, str, Callable[[Hit], str]], ...] = (
    ("rank", ">", lambda hit: str(hit.rank)),
    ("distance", ">", distance_text),
    ("label", "<", lambda hit: hit.label or ""),
    ("lon,lat", ">", place_text),
    ("id", "<", lambda hit: hit.id),
)


def to_table(results: Sequence[Hits]) -> str:
    return "\n".join(f"{printable(hits.query)}\n{_table(hits)}" for hits in results)


def to_paths(results: Sequence[Hits]) -> str:
    """One line a hit: its image, or its id where the index knows no image."""
    return "".join(f"{_one_line(hit.path or hit.id)}\n" for hits in results for hit in hits)


def _table(hits: Hits) -> str:
    if not hits:
        return "no hits\n"
    titles, sides, cells = zip(*(c for c in _COLUMNS if any(map(c[2], hits))), strict=True)
    return aligned([titles, *([cell(hit) for cell in cells] for hit in hits)], "".join(sides))


def _one_line(path: str) -> str:
    # Written as it is, the second half of such a name would be read as another file.
    if "\n" not in path and "\r" not in path:
        return path
    logger.warning("%r has a line break, written as an escape. --format json is exact.", path)
    return printable(path)
