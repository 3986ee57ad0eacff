"""One committed state of an index. It never changes, so any thread may use it without a lock.

The C library opens and searches it. This module checks the caller's arguments, and reads vectors
back. A row's position is its place among the layout's rows followed by the added ones: positions
change at a compaction, and the row numbers that callers see never do.
"""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from rsretrieval._errors import FormatError, InputError, UsageError
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.index import _core
from rsretrieval.index._build_options import (
    BuildOptions,
    checked_recall,
    checked_threads,
    whole_number,
)
from rsretrieval.index._container import HEADER_SIZE, IndexFile, Json, pack_header
from rsretrieval.index._core import Filter
from rsretrieval.index._layout import Found, RowNumbers, parse_curve, recall_at
from rsretrieval.index._space import (
    MAX_ROWS,
    Floats,
    LinearMap,
    Space,
    as_float,
    as_numbers,
    not_finite,
)

logger = logging.getLogger(__name__)

# Series of sections, such as added/0 and added/1.
ADDED = "added"  # float32 rows that the layout does not hold yet
REMOVED = "removed"  # positions
BLANK = "blank"  # positions of zero vectors, under cosine
NUMBERS, MAP, ATTACHED = "numbers", "map/", "records/"
MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)

# Reading many rows would leave the whole file mapped in this process, so a large one's pages are
# let go after each so many scattered rows, or bytes in order.
_LARGE_FILE = 1 << 26
_SCATTERED_ROWS = 256
_STREAMED_BYTES = 1 << 24


class IndexState:
    """An index as it was when it was opened.

    Attributes:
        count: The rows that can be found.
        issued: The row numbers given so far, removed rows included.
        attached_meta: The catalog's JSON, or None.
        core: The compiled index, for this package alone.
    """

    _warned = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = file = IndexFile(path)
        self.core = core = _core.Index(file)
        self.verify, self.check_length, self.damaged = file.verify, file.check_length, file.damaged
        self.search_one = core.search_one
        self.dimension, self.count, self.issued = core.dimension, core.count, core.issued
        self.stored, self.positions = core.stored, core.positions
        try:
            self._read_meta(file.meta)
        except FormatError:
            raise
        except MALFORMED as error:
            raise file.damaged("its metadata does not describe its sections") from error

    def _read_meta(self, meta: Json) -> None:
        self.options = BuildOptions.checked(**meta["options"])
        self.metric = self.options.metric
        layout, exponent = meta["layout"] or {}, meta["exponent"]
        self.build_identity = whole_number("lineage", meta["lineage"], 0), self.metric, exponent
        self.attached_meta: Json | None = None if meta["records"] is None else dict(meta["records"])
        self.curve = parse_curve(layout["curve"]) if layout else [(1, 1.0)]
        limit = meta.get("max_size")
        self.max_size = None if limit is None else whole_number("max_size", limit, 1)
        # Files from before "built_rows" show most of their additions in these two ways.
        added = self.positions - self.stored + layout.get("folded", 0)
        built = meta.get("built_rows", max(0, self.issued - added))
        self.built_rows = whole_number("built_rows", built, 0, self.issued)
        stored_map = None
        if meta.get("map") is not None:
            stored_map = LinearMap(
                self.file.array(MAP + "offset", np.float32),
                self.file.array(MAP + "axes", np.float32, (-1, self.dimension)),
                self.file.array(MAP + "gains", np.float32),
            )
        self.space = Space(self.dimension, self.metric, exponent, stored_map, self.core.kernel)

    def is_newest(self, descriptor: int) -> bool:
        """Whether an open file is this one, with no commit since."""
        same = os.path.sameopenfile(descriptor, self.file.descriptor)
        return same and os.pread(descriptor, HEADER_SIZE, 0) == pack_header(self.file.header)

    # Searching

    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        effort: int | None = None,
        recall: float | None = None,
        mask: ArrayLike | Filter | None = None,
        *,
        exact: bool = False,
        threads: int | None = None,
    ) -> Found:
        """As `EdgeANN.search`."""
        if found := self.search_one(query, k, effort, recall, mask, exact, threads):
            return found
        given = as_numbers(query, "query")
        if given.ndim not in (1, 2):
            raise InputError(f"A query has the shape (d,) or (n, d), not {given.shape}.")
        queries = as_float(np.atleast_2d(given))
        self.space.check_dimension(queries, "query")
        if mask is not None and not isinstance(mask, Filter):
            mask = self._filter_from_mask(np.asarray(mask), reused=len(queries) > 1)
        arguments = (
            min(whole_number("k", k, 1), MAX_ROWS),
            0 if effort is None else min(whole_number("effort", effort, 1), MAX_ROWS),
            0.0 if recall is None else self._checked_recall(recall),
            bool(exact),
            mask,
            1 if threads is None and len(queries) == 1 else checked_threads(threads),
        )
        try:
            rows, distances = self.core.search(queries, *arguments)
        except UsageError:
            raise
        except InputError:
            self.space.inward(queries, "query")  # names the query, and what is wrong with it
            raise
        if self.core.keeps_scale:
            distances = self.space.unscaled(distances)
        return (rows[0], distances[0]) if given.ndim == 1 else (rows, distances)

    def filter(self, rows: ArrayLike | None) -> Filter:
        """Prepare a bool mask, or row numbers, for any number of searches. None passes all."""
        if rows is None:
            return _core.new_filter(self.core)
        given = _as_array(rows)
        if given.dtype == bool:
            return self._filter_from_mask(given, reused=True)
        return self.core.filter_from_rows(_row_numbers(given))

    def check_query(self, vector: ArrayLike) -> None:
        """Raise what a search for this vector would."""
        self.space.inward(np.atleast_2d(as_numbers(vector, "query")), "query")

    def _filter_from_mask(self, mask: NDArray[Any], reused: bool) -> Filter:
        if mask.dtype != bool or mask.shape != (self.issued,):
            raise InputError(
                f"The mask needs one bool for each of the {self.issued:,} row numbers, removed "
                f"rows included, but has the type {mask.dtype} and the shape {mask.shape}."
            )
        return self.core.filter_from_mask(np.ascontiguousarray(mask).view(np.uint8), reused)

    def _checked_recall(self, value: Any) -> float:
        recall = checked_recall(value)
        if recall > self.core.best_recall and not self._warned:
            self._warned = True
            logger.warning(
                "%s reaches a recall of about %.3f at best. For %g, build it with that recall.",
                *(self.path, self.core.best_recall, recall),
            )
        return recall

    # Rows

    def is_live(self, rows: ArrayLike) -> NDArray[np.bool_]:
        """For each of the row numbers, whether that row is in the index."""
        given = _as_array(rows)
        return (self.core.positions_of(_row_numbers(given)) >= 0).reshape(given.shape)

    def live_rows(self) -> NDArray[np.bool_]:
        """A new array that says for each row number ever given whether the row is in the index."""
        alive = self.core.alive()
        if self.issued == self.positions:
            return alive
        live = np.zeros(self.issued, bool)
        live[self.core.rows_at(np.flatnonzero(alive))] = True
        return live

    def positions_of(self, rows: ArrayLike) -> RowNumbers:
        """The positions of live rows, in the shape of `rows`; or InputError."""
        given = _as_array(rows)
        positions = self.core.positions_of(_row_numbers(given))
        if positions.size and positions.min() < 0:
            row = int(given.flat[positions.argmin()])
            if 0 <= row < self.issued:
                raise InputError(f"Row {row} is not in the index: it was removed.")
            raise InputError(f"There is no row {row}: rows are numbered 0 to {self.issued - 1}.")
        return positions.reshape(given.shape)

    @cached_property
    def blank_positions(self) -> RowNumbers:
        return self.core.blank()

    @property
    def blank_rows(self) -> RowNumbers:
        """Under cosine, the rows that are zero vectors."""
        return self.core.rows_at(self.blank_positions)

    # Vectors

    @property
    def has_originals(self) -> bool:
        """Whether the vectors are stored whole, and not as codes."""
        return not self.core.has_codes

    @property
    def linear_map(self) -> LinearMap | None:
        """The learned map that every query and addition passes through."""
        stored = self.space.linear_map
        return stored and stored._replace(offset=self.space.unscaled(stored.offset))

    def vectors(self, rows: ArrayLike) -> Floats:
        """Rows in the caller's space, so that each is a query for itself."""
        is_one = type(rows) is int or isinstance(rows, np.integer)
        if is_one and (one := self.core.restore_one(int(rows))) is not None:  # type: ignore[arg-type]
            return self.space.outward(one).ravel()
        positions = self.positions_of(rows)
        vectors = self.stored_vectors(positions.ravel())
        if len(self.blank_positions):
            vectors[np.isin(positions.ravel(), self.blank_positions)] = 0
        return self.space.outward(vectors).reshape(*positions.shape, self.dimension)

    def stored_vectors(self, positions: RowNumbers) -> Floats:
        """As the layout was given them: mapped and scaled, and with stand-ins for zero vectors."""
        return self._read(positions, rotated=False)

    def coordinates(self, rows: ArrayLike) -> Floats:
        """Rows in the index's own coordinates: mapped, scaled and perhaps rotated.

        Distances between coordinates are those that a search ranks by. Rotating codes back costs
        many times more than decoding them, so work on many rows is best done here.
        """
        positions = self.positions_of(rows).ravel()
        return self._with_blanks(positions, self._read(positions, rotated=True))

    def to_coordinates(self, vectors: ArrayLike) -> Floats:
        """The coordinates of (n, d) vectors from outside."""
        given = np.atleast_2d(as_numbers(vectors, "vectors"))
        return self.core.rotate(self.space.inward(given, "vector"))

    def blocks(
        self, size: int = 4096, part: tuple[int, int] = (0, 1)
    ) -> Iterator[tuple[RowNumbers, Floats]]:
        """Row numbers and coordinates of every live row, in the order of the file.

        `part=(i, n)` gives the i-th of n shares, for threads or for a sample.
        """
        first, stop = (self.positions * at // part[1] for at in (part[0], part[0] + 1))
        alive = self.core.alive() if self.count < self.positions else None
        step = max(1, _STREAMED_BYTES * self.positions // self.file.size // size) * size
        for start in range(first, stop, size):
            self.check_length()
            if (start - first) % step == 0:
                self._release_pages()
                self._prefetch(start, min(start + 2 * step, stop))
            positions, block = self._read_in_order(start, min(start + size, stop))
            if alive is not None and not (live := alive[positions]).all():
                positions, block = positions[live], block[live]
            if len(positions):
                yield self.core.rows_at(positions), self._with_blanks(positions, block)
        self._release_pages()

    @cached_property
    def _whole_rows(self) -> list[tuple[int, Floats]]:
        """The arrays of rows that are not coded, each with its first position."""
        originals = self.core.originals()
        parts, first = [] if originals is None else [(0, originals)], self.stored
        for name in series_names(self.file, ADDED):
            parts.append((first, self.file.array(name, np.float32, (-1, self.dimension))))
            first += len(parts[-1][1])
        return parts

    def _read(self, positions: RowNumbers, rotated: bool) -> Floats:
        self.check_length()
        core, many = self.core, len(positions) > _SCATTERED_ROWS
        vectors = np.empty((len(positions), core.width if rotated else self.dimension), np.float32)

        def in_order(places: RowNumbers, by: NDArray[Any]) -> Iterator[tuple[Any, Any]]:
            order = np.argsort(by)
            for start in range(0, len(order), _SCATTERED_ROWS):
                some = order[start : start + _SCATTERED_ROWS]
                yield places[some], by[some]
                if many:
                    self._release_pages()

        if core.has_codes and len(coded := np.flatnonzero(positions < self.stored)):
            distinct, inverse = np.unique(positions[coded].astype(np.uint32), return_inverse=True)
            for places, slots in in_order(coded, core.locate(distinct)[inverse]):
                vectors[places] = (
                    core.decode(slots) if rotated else core.unrotate(core.decode(slots))
                )
        for first, part in self._whole_rows:
            inside = np.flatnonzero((positions >= first) & (positions < first + len(part)))
            for places, rows in in_order(inside, positions[inside] - first):
                vectors[places] = core.rotate(part[rows]) if rotated else part[rows]
        return self._finite(vectors)

    def _read_in_order(self, start: int, stop: int) -> tuple[RowNumbers, Floats]:
        """A range of the layout's slots, which the added rows follow."""
        coded = min(stop, self.stored) if self.core.has_codes else 0
        if start >= coded:
            return np.arange(start, stop), self._read(np.arange(start, stop), rotated=True)
        positions = self.core.positions_in(start, coded)
        if positions.max() >= self.stored:
            raise self.damaged("a leaf names a row that is not there")
        block = self._finite(self.core.decode(np.arange(start, coded, dtype=np.uint32)))
        if coded == stop:
            return positions, block
        later, rest = self._read_in_order(coded, stop)
        return np.concatenate([positions, later]), np.concatenate([block, rest])

    def _finite(self, vectors: Floats) -> Floats:
        if not np.isfinite(vectors).all():
            raise self.damaged("a stored vector is not finite")
        return vectors

    def _with_blanks(self, positions: RowNumbers, block: Floats) -> Floats:
        if len(self.blank_positions):
            zero = self.core.rotate(np.zeros((1, self.dimension), np.float32))
            block[np.isin(positions, self.blank_positions)] = zero
        return block

    def _prefetch(self, start: int, stop: int) -> None:
        """The mapping has no read-ahead. A layout's large sections run in step with its slots."""
        for name, section in self.file.sections.items():
            if name.startswith(self.options.layout) and start < self.stored:
                first, last = (section.size * at // self.stored for at in (start, stop))
                self.file.prefetch(name, first, last - first)

    def _release_pages(self) -> None:
        if self.file.size > _LARGE_FILE:
            self.file.unmap_pages()

    # The rest of the file

    @property
    def attached_names(self) -> list[str]:
        """The catalog's sections."""
        names = self.file.sections
        return [name.removeprefix(ATTACHED) for name in names if name.startswith(ATTACHED)]

    def attached(
        self, name: str, dtype: DTypeLike, shape: tuple[int, ...] = (-1,), *, check: bool = False
    ) -> NDArray[Any]:
        """Map one of the catalog's sections, as `IndexFile.array` does."""
        return self.file.array(ATTACHED + name, dtype, shape, check=check)

    def info(self) -> Json:
        """As `EdgeANN.info`."""
        sections: dict[str, int] = {}
        for name, section in self.file.sections.items():
            key = name if name.startswith(self.options.layout) else name.partition("/")[0]
            sections[key] = sections.get(key, 0) + section.size
        sections["overhead"] = self.file.size - sum(sections.values())
        options = self.options.to_json()
        layout = self.file.meta["layout"] or {}
        options |= {name: layout[name] for name in options.keys() & layout.keys()}
        options["max_size"] = self.max_size
        return {
            "path": str(self.path),
            "format_version": self.file.header.version,
            "layout": options.pop("layout"),
            "metric": options.pop("metric"),
            "dimension": self.dimension,
            "learned_map": self.space.linear_map is not None,
            "rows": self.count,
            "next_row": self.issued,
            "added": self.positions - self.stored,
            "removed": self.positions - self.count,
            "bytes": self.file.size,
            "sections": sections,
            "kernel": self.core.kernel_name,
            "effort": self.core.effort,
            "recall": round(recall_at(self.curve, self.core.effort), 4),
            "curve": [list(point) for point in self.curve],
            "options": {name: value for name, value in options.items() if value is not None},
        }


def exact_neighbours(
    state: IndexState, queries: ArrayLike, chunks: Iterable[NDArray[Any]], k: int
) -> RowNumbers:
    """For each query, the k nearest of at least k vectors, by the index's metric and map.

    The vectors come in chunks of shape (m, d), and are numbered in that order.
    """
    stored = state.space.inward(as_numbers(queries, "queries"), "query")
    parts = np.array_split(stored, min(core_count(), len(stored)))
    searches = [_core.Nearest(part, k, state.metric == "manhattan") for part in parts]
    first = 0
    for chunk in chunks:
        scan = methodcaller("scan", state.space.inward(chunk, "vector"), first)
        list(ordered_map(scan, searches, len(searches)))
        first += len(chunk)
    results = [found for search in searches if (found := search.result())]
    if len(results) < len(searches):
        raise not_finite("A distance between two embeddings")
    return np.vstack([rows for rows, _ in results])


def series_names(file: IndexFile, series: str) -> list[str]:
    names = (f"{series}/{part}" for part in itertools.count())
    return list(itertools.takewhile(file.sections.__contains__, names))


def _as_array(rows: Any) -> NDArray[Any]:
    return np.asarray(list(rows) if isinstance(rows, set | frozenset) else rows)


def _row_numbers(given: NDArray[Any]) -> RowNumbers:
    if given.size and given.dtype.kind not in "iu":
        raise InputError(f"Rows are given by whole numbers, not by {given.dtype} values.")
    return np.require(given.ravel(), np.int64, ["C", "A"])
