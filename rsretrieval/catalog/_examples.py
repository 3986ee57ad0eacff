"""Everything that can stand as a `like` or `unlike` example: a query, an id, a place or a list."""

from __future__ import annotations

import glob
import logging
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsretrieval._errors import InputError, UsageError
from rsretrieval._text import counted
from rsretrieval.catalog._marks import (
    Entry,
    Marks,
    geojson_entries,
    is_list,
    read_entries,
    read_marks,
    rows_of_typed,
)
from rsretrieval.catalog._places import row_at, rows_in
from rsretrieval.catalog._queries import Queries, Query
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Scene
from rsretrieval.datasets.scene import scene_exists

_PLACE = re.compile(r"[(\[]?\s*([-+]?\d+\.?\d*)\s*,\s*([-+]?\d+\.?\d*)\s*[)\]]?", re.ASCII)
_SAME_PLACE = 1e-4  # degrees, about 10 m
_log = logging.getLogger(__name__)


class Examples:
    """The liked and unliked examples of one call. Images among them are not yet embedded."""

    def __init__(
        self, snapshot: Snapshot, queries: Queries, like: Any, unlike: Any, marks: Any = None
    ) -> None:
        self._snapshot, self._queries = snapshot, queries
        self.like, self.unlike = self._of_all(like, True), self._of_all(unlike, False)
        if isinstance(marks, Marks):
            sides = ((True, marks.like), (False, marks.unlike))
            entries = [Entry("The marks", name, liked=side) for side, ids in sides for name in ids]
            self._add_marks(entries, Path())
        elif isinstance(marks, str | os.PathLike):
            self._add_marks(read_marks(Path(marks)), Path(marks).parent)
        elif marks is not None:
            raise UsageError("`marks` takes a `Marks`, or the path of a file of marks.")

    def _add_marks(self, entries: list[Entry], home: Path) -> None:
        for entry, found in self._of_entries(entries, home):
            (self.like if entry.liked else self.unlike).extend(found)

    def _of_all(self, given: Any, liked: bool) -> list[Query]:
        """One example or several. A list of floats is one vector, or one place."""
        single = isinstance(given, str | bytes | Mapping | np.ndarray) or _is_geographic(given)
        items = list(given) if isinstance(given, Iterable) and not single else [given]
        floats = [isinstance(item, float | np.floating) for item in items]
        if any(floats) and all(isinstance(item, numbers.Real) for item in items):
            items = [items]
        known = rows_of_typed(self._snapshot, filter(None, map(_as_id, items)))
        found: list[Query] = []
        for item in items:
            if (name := _as_id(item)) in known and self._is_indexed(item, known[name]):
                found.append(Query(name, row=known[name]))
            elif item is not None:
                found += self._of(item, liked)
        return found

    def _is_indexed(self, item: Any, row: int) -> bool:
        """A `Scene` of another dataset may share an indexed one's id."""
        image = self._snapshot.records.image
        return not isinstance(item, Scene) or image(row) == (item.path or None, item.window)

    def _of(self, item: Any, liked: bool) -> Iterable[Query]:
        if _is_geographic(item):
            return self._of_list(geojson_entries(item, "The geometry"), Path(), liked)
        if isinstance(item, tuple | list) and len(item) == 2 != self._snapshot.index.dimension:
            return self._of_rows([row_at(self._snapshot, item)])
        if not isinstance(item, str | os.PathLike | int | np.integer):
            return self._queries.of_each([item], None)
        name = os.fsdecode(item) if isinstance(item, os.PathLike) else str(item)
        if is_list(name):
            if not (entries := read_entries(Path(name))):
                raise InputError(f"{name} lists no example.")
            return self._of_list(entries, Path(name).parent, liked)
        if isinstance(item, os.PathLike) or _exists(name):
            return self._queries.of_each([name], None)
        if place := _PLACE.fullmatch(name.replace("\N{MINUS SIGN}", "-")):
            return self._of_rows([row_at(self._snapshot, [float(part) for part in place.groups()])])
        if "\0" not in name and (matches := sorted(glob.glob(name, recursive=True))):  # noqa: PTH207
            return [found for match in matches for found in self._of(Path(match), liked)]
        raise InputError(f"{self._snapshot.no_such_scene(name)} No file has that name.")

    def _of_list(self, entries: list[Entry], home: Path, liked: bool) -> list[Query]:
        for entry in entries:
            if entry.liked is (not liked):
                raise UsageError(
                    f"{entry.where} is marked {'like' if entry.liked else 'unlike'}. "
                    "Give a file of marks as --marks (marks=)."
                )
        return [query for _, found in self._of_entries(entries, home) for query in found]

    def _of_entries(self, entries: list[Entry], home: Path) -> Iterator[tuple[Entry, list[Query]]]:
        """Entries that match nothing are left out with a warning, unless all of them do."""
        known = rows_of_typed(self._snapshot, [entry.id for entry in entries if entry.id])
        faults = []
        for entry in entries:
            try:
                yield entry, self._of_entry(entry, known.get(entry.id or ""), home)
            except UsageError:
                raise
            except InputError as error:
                faults.append(f"{entry.where}: {error}")
        if faults and len(faults) == len(entries):
            raise InputError(faults[0])
        if faults:
            _log.warning(
                "Left out %s of %s. %s", len(faults), counted(len(entries), "example"), faults[0]
            )

    def _of_entry(self, entry: Entry, row: int | None, home: Path) -> list[Query]:
        if row is not None and (entry.shape is None or self._lies_at(row, entry.shape)):
            return [Query(entry.id or "", row=row)]
        for name in [str(home / entry.path), entry.path] if entry.path else []:
            if _exists(name):
                window = [int(part) for part in re.findall(r"\d{1,9}", entry.window or "")]
                return list(self._queries.of_each([name], window or None, named=False))
        if entry.shape is not None:
            return self._of_rows(self._rows_under(entry.shape))
        if entry.id is not None:
            raise self._snapshot.no_such_scene(entry.id)
        raise InputError(f"{entry.path} does not exist." if entry.path else "It names no scene.")

    def _lies_at(self, row: int, shape: Any) -> bool:
        """A GIS numbers its features, so an id beside a place may be a scene's only by chance.

        An id stands for a shape that is its scene's own outline, or a point within that.
        """
        box, bounds = self._snapshot.records.boxes([row])[0], np.array(shape.bounds)
        if np.isnan(box[0]) or box[0] > box[2]:
            return not self._snapshot.records.ids([row])[0].isdecimal()
        within = (bounds[:2] >= box[:2] - _SAME_PLACE) & (bounds[2:] <= box[2:] + _SAME_PLACE)
        slack = 0.01 * (box[2] - box[0]) + 1e-7
        return bool(within.all() and (not shape.area or np.abs(bounds - box).max() <= slack))

    def _rows_under(self, shape: Any) -> list[int]:
        """A point's scene, all that a line crosses, or those whose centres a polygon holds."""
        import shapely

        if hasattr(shape, "geoms"):
            return sorted({row for part in shape.geoms for row in self._rows_under(part)})
        if shape.is_empty:
            return []
        rows = rows_in(self._snapshot, shape) if shape.length else np.empty(0, np.int64)
        if shape.area:
            west, south, east, north = self._snapshot.records.boxes(rows).T
            x, y = (west + east) / 2 + 180 * (east < west), (south + north) / 2
            inside = [shapely.intersects_xy(shape, x + turn, y) for turn in (0, -360, 360)]
            rows = rows[np.logical_or.reduce(inside)]
        return list(rows.tolist()) or [
            row_at(self._snapshot, shape.representative_point().coords[0])
        ]

    def _of_rows(self, rows: Sequence[int]) -> list[Query]:
        names = self._snapshot.records.ids(rows)
        return [Query(name, row=row) for name, row in zip(names, rows, strict=True)]


def _as_id(item: Any) -> str:
    """The id that an example might be, or ""."""
    return str(item) if isinstance(item, str | int | np.integer) else str(getattr(item, "id", ""))


def _is_geographic(item: Any) -> bool:
    return isinstance(item, Mapping) or hasattr(item, "__geo_interface__")


def _exists(name: str) -> bool:
    return bool(name) and "\0" not in name and (os.path.exists(name) or scene_exists(name))  # noqa: PTH110
