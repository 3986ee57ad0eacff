"""Hits as lines of text, for a terminal or a shell pipeline."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence

from rsretrieval._text import aligned, printable
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._output._interchange import Result

logger = logging.getLogger(__name__)


def distance_text(hit: Hit) -> str:
    """Or the score, for a hit that has one."""
    distance = hit.distance if hit.score is None else hit.score
    return f"{distance:.4f}" if distance == 0 or 1e-3 <= distance < 1e5 else f"{distance:.2e}"


def place_text(hit: Hit) -> str:
    """The centre of the footprint, as --at takes it."""
    if hit.bbox is None:
        return ""
    west, south, east, north = hit.bbox
    longitude = (west + east) / 2
    if west > east:  # Across the antimeridian.
        longitude += 180 if longitude <= 0 else -180
    # Enough decimals to land within the tile, and so to tell it from its neighbours.
    decimals = min(max(4, math.ceil(0.5 - math.log10(north - south))), 8) if north > south else 4
    return f"{longitude:.{decimals}f},{(south + north) / 2:.{decimals}f}"


# Title, alignment and cell of each column. The id comes last because it can be long.
_COLUMNS: tuple[tuple[str, str, Callable[[Hit], str]], ...] = (
    ("rank", ">", lambda hit: str(hit.rank)),
    ("distance", ">", lambda hit: distance_text(hit) if hit.score is None else ""),
    ("score", ">", lambda hit: "" if hit.score is None else f"{hit.score:.3f}"),
    ("label", "<", lambda hit: hit.label or ""),
    ("lon,lat", ">", place_text),
    ("id", "<", lambda hit: hit.id),
)


def table_lines(results: Sequence[Result]) -> Iterator[str]:
    for number, hits in enumerate(results):
        yield "\n" * (number > 0) + f"{printable(hits.query)}\n{_table(hits)}"


def path_lines(results: Sequence[Result]) -> Iterator[str]:
    """One line a hit: its image, or its id where the index knows no image."""
    return (f"{_one_line(hit.path or hit.id)}\n" for hits in results for hit in hits)


def _table(hits: Result) -> str:
    if not hits:
        return "no hits\n"
    rows = [[cell(hit) for _, _, cell in _COLUMNS] for hit in hits]
    used = [at for at in range(len(_COLUMNS)) if any(row[at] for row in rows)]
    lines = ([row[at] for at in used] for row in [[title for title, _, _ in _COLUMNS], *rows])
    return aligned(lines, "".join(_COLUMNS[at][1] for at in used))


def _one_line(path: str) -> str:
    # Written as it is, the second half of such a name would be read as another file.
    if "\n" not in path and "\r" not in path:
        return path
    logger.warning("%r has a line break, written as an escape. --format json is exact.", path)
    return printable(path)
