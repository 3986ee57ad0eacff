"""How updates are stored above a layout: appended series, and the map of row numbers.

A row's position is its place among the layout's rows followed by the added ones. Positions change
at a compaction; the row numbers that callers see never do.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rsretrieval.index._container import IndexFile, SectionWriter
from rsretrieval.index._layout import RowNumbers

ADDED = "added"  # float32 rows that the layout does not hold yet
REMOVED = "removed"  # positions
BLANK = "blank"  # positions of zero vectors, under cosine
NUMBERS = "numbers"
_MERGED_BELOW = 1 << 17  # bytes


def read_series(
    file: IndexFile, name: str, dtype: DTypeLike, *row_shape: int, check: bool = False
) -> list[NDArray[Any]]:
    parts: list[NDArray[Any]] = []
    while (section := f"{name}/{len(parts)}") in file.sections:
        parts.append(file.array(section, dtype, (-1, *row_shape), check=check))
    return parts


def extend_series(
    out: SectionWriter, name: str, parts: list[NDArray[Any]], new: NDArray[Any]
) -> None:
    """Append `new` to the series that holds `parts`.

    Small parts merge like the digits of a binary counter, so that many small updates neither
    lengthen the table nor rewrite the same rows more than a few times.
    """
    if not len(new):
        return
    kept = len(parts)
    while kept and len(parts[kept - 1]) <= len(new) and new.nbytes < _MERGED_BELOW:
        kept -= 1
        new = np.concatenate([parts[kept], new])
        del out.sections[f"{name}/{kept}"]
    out.write(f"{name}/{kept}", new)


def read_positions(file: IndexFile, name: str, count: int) -> RowNumbers:
    parts = read_series(file, name, np.int64, check=True)
    positions: RowNumbers = np.concatenate([np.empty(0, np.int64), *parts])
    if len(positions) and not 0 <= positions.min() <= positions.max() < count:
        raise file.damaged(f"its list of {name} rows names a row that does not exist")
    return positions


class Numbering:
    """Runs of positions with consecutive row numbers. The last run has no end."""

    def __init__(self, file: IndexFile, count: int) -> None:
        self._count = count
        self.is_plain = NUMBERS not in file.sections
        runs = np.zeros((2, 1), np.int64)
        if not self.is_plain:
            runs = file.array(NUMBERS, np.int64, (-1, 2), check=True).T.copy()
        self._starts, self._skipped = runs  # first position; numbers dropped before it
        if not (
            runs.size
            and self._starts[0] == 0
            and 0 <= runs.min() <= runs.max() < 2**62
            and self._starts[-1] <= count
            and (np.diff(runs) > 0).all()
        ):
            raise file.damaged("its row numbers are out of order")
        self.issued = count + int(self._skipped[-1])

    def rows_at(self, positions: RowNumbers) -> RowNumbers:
        if self.is_plain:
            return positions
        run = self._starts.searchsorted(positions, "right") - 1
        rows: RowNumbers = positions + self._skipped[run]
        return rows

    def positions_of(self, rows: RowNumbers) -> RowNumbers:
        """-1 for a number that was never given, or whose row a compaction dropped."""
        run = (self._starts + self._skipped).searchsorted(rows, "right") - 1
        positions = rows - self._skipped[run]
        ends = np.append(self._starts[1:], self._count)
        return np.where((run >= 0) & (positions < ends[run]), positions, -1)

    def present(self) -> NDArray[np.bool_]:
        """For each row number, whether it has a position."""
        gaps = np.diff(self._skipped, prepend=0)
        lengths = np.diff(self._starts, append=self._count)
        return np.repeat(np.tile([False, True], len(gaps)), np.stack([gaps, lengths], 1).ravel())


def write_numbering(out: SectionWriter, rows: RowNumbers, issued: int) -> None:
    """Record that positions 0, 1, ... have the numbers `rows`, and that `issued` comes next."""
    skipped = np.append(rows, issued) - np.arange(len(rows) + 1)
    if skipped[-1]:
        starts = np.flatnonzero(np.diff(skipped, prepend=-1))
        out.write(NUMBERS, np.stack([starts, skipped[starts]], axis=1).astype(np.int64))
