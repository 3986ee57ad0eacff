"""One committed state of an index. It never changes, so any thread may use it without a lock."""

import logging
import math
import os
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from rsretrieval._errors import FormatError, InputError, UsageError
from rsretrieval._threads import ordered_map
from rsretrieval.index import _core
from rsretrieval.index._build_options import (
    BuildOptions,
    checked_recall,
    checked_threads,
    whole_number,
)
from rsretrieval.index._changes import ADDED, BLANK, REMOVED, Numbering, read_positions, read_series
from rsretrieval.index._container import IndexFile, Json
from rsretrieval.index._core import Nearest
from rsretrieval.index._layout import (
    Curve,
    Found,
    Mask,
    Reader,
    RowNumbers,
    Shortcut,
    effort_for,
    load_layout,
    parse_curve,
    recall_at,
    widened,
)
from rsretrieval.index._space import (
    MAX_DIMENSION,
    MAX_EXPONENT,
    MAX_ROWS,
    Floats,
    Space,
    as_numbers,
)

ATTACHED = "records/"
_MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


class Snapshot:
    def __init__(self, path: Path) -> None:
        self.kernel = checked_kernel()
        self.path = path
        self.file = file = IndexFile(path)
        self.verify, self.check_length, self.damaged = file.verify, file.check_length, file.damaged
        try:
            self._read_meta(file.meta)
        except FormatError:
            raise
        except _MALFORMED as error:
            raise file.damaged("its metadata does not describe its sections") from error
        self.added: list[Floats] = read_series(file, ADDED, np.float32, self.space.dimension)
        self.positions = self.stored + sum(map(len, self.added))
        self.numbering = Numbering(file, self.positions)
        self.issued = self.numbering.issued
        self.blank = read_positions(file, BLANK, self.positions)
        self.alive: NDArray[np.bool_] | None = None  # by position; None if all are
        self.count = self.positions
        if len(removed := read_positions(file, REMOVED, self.positions)):
            self.alive = np.ones(self.positions, bool)
            self.alive[removed] = False
            self.count = int(np.count_nonzero(self.alive))

    def _read_meta(self, meta: Json) -> None:
        self.options = BuildOptions.checked(**meta["options"])
        self.lineage = whole_number("lineage", meta["lineage"], 0)
        self.space = Space(
            whole_number("dimension", meta["dimension"], 1, MAX_DIMENSION),
            self.options.metric,
            whole_number("exponent", meta["exponent"], -MAX_EXPONENT, MAX_EXPONENT),
        )
        self.dimension, self.metric = self.space.dimension, self.space.metric
        self.attached_meta: Json | None = None if meta["records"] is None else dict(meta["records"])
        self.reader: Reader | None = None  # a compaction of no rows leaves no layout
        self.stored, self.effort = 0, 1
        self.curve: Curve = [(1, 1.0)]
        if (layout := meta["layout"]) is not None:
            self.curve = parse_curve(layout["curve"])
            self.effort = whole_number("effort", layout["effort"], 1, 2**62)
            self.reader = load_layout(self.options.layout).Reader(self.file, layout)
            self.stored = whole_number("rows", self.reader.shape[0], 1, MAX_ROWS)
            if self.reader.shape[1] != self.space.dimension:
                raise ValueError("the layout has another dimension")

    @property
    def attached_names(self) -> list[str]:
        names = self.file.sections
        return [name.removeprefix(ATTACHED) for name in names if name.startswith(ATTACHED)]

    def attached(
        self, name: str, dtype: DTypeLike, shape: tuple[int, ...] = (-1,), *, check: bool = False
    ) -> NDArray[Any]:
        """Map one of the catalog's sections, as IndexFile.array does."""
        return self.file.array(ATTACHED + name, dtype, shape, check=check)

    @property
    def has_originals(self) -> bool:
        """Whether vectors() is exact."""
        return self.reader is None or self.reader.exact_vectors is not None

    @property
    def blank_rows(self) -> RowNumbers:
        """Under cosine, the rows that are zero vectors."""
        return self.numbering.rows_at(self.blank)

    def check_query(self, vector: ArrayLike) -> None:
        """Raise what a search for this vector would."""
        self.space.inward(np.atleast_2d(as_numbers(vector, "query")), "query")

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        return self.numbering.present()

    def live_rows(self) -> NDArray[np.bool_]:
        """A new array that says for each row number ever given whether the row is in the index."""
        live = self.present.copy()
        if self.alive is not None:
            live[self.present] = self.alive
        return live

    def positions_of(self, rows: ArrayLike) -> RowNumbers:
        """The positions of live rows, in the shape of `rows`; or InputError."""
        numbers = np.asarray(list(rows) if isinstance(rows, set | frozenset) else rows)
        if numbers.size and numbers.dtype.kind not in "iu":
            raise InputError(f"Rows are given by whole numbers, not by {numbers.dtype} values.")
        flat = numbers.ravel()
        positions = self.numbering.positions_of(flat.astype(np.int64))
        missing = positions < 0
        if self.alive is not None:
            missing |= ~self.alive[positions]
        if missing.any():
            row = int(flat[missing.argmax()])
            if 0 <= row < self.issued:
                raise InputError(f"Row {row} is not in the index: it was removed.")
            raise InputError(f"There is no row {row}: rows are numbered 0 to {self.issued - 1}.")
        return positions.reshape(numbers.shape)

    def vectors(self, rows: ArrayLike) -> Floats:
        self.file.check_length()
        positions = self.positions_of(rows)
        vectors = self.space.outward(self.vectors_at(positions.ravel()))
        return vectors.reshape(*positions.shape, self.space.dimension)

    def vectors_at(self, positions: RowNumbers) -> Floats:
        """Rows as they are stored, in the layouts' space."""
        vectors = np.empty((len(positions), self.space.dimension), np.float32)
        if self.reader is not None and (inside := positions < self.stored).any():
            vectors[inside] = self.reader.vectors(positions[inside])
        first = self.stored
        for part in self.added:
            inside = (positions >= first) & (positions < first + len(part))
            vectors[inside] = part[positions[inside] - first]
            first += len(part)
        if len(self.blank):
            vectors[np.isin(positions, self.blank)] = 0
        if not np.isfinite(vectors).all():
            raise self.file.damaged("a stored vector is not finite")
        return vectors

    def info(self) -> Json:
        sections: dict[str, int] = {}
        for name, section in self.file.sections.items():
            series = name.partition("/")[0]
            key = series if series in (ADDED, REMOVED, BLANK, ATTACHED[:-1]) else name
            sections[key] = sections.get(key, 0) + section.size
        sections["overhead"] = self.file.size - sum(sections.values())
        options = self.options.to_json()
        layout = self.file.meta["layout"] or {}
        options |= {name: layout[name] for name in options.keys() & layout.keys()}
        return {
            "path": str(self.file.path),
            "format_version": self.file.header.version,
            "layout": options.pop("layout"),
            "metric": options.pop("metric"),
            "dimension": self.space.dimension,
            "rows": self.count,
            "next_row": self.issued,
            "added": self.positions - self.stored,
            "removed": self.positions - self.count,
            "bytes": self.file.size,
            "sections": sections,
            "kernel": self.kernel,
            "effort": self.effort,
            "recall": round(recall_at(self.curve, self.effort), 4),
            "curve": [list(point) for point in self.curve],
            "options": {name: value for name, value in options.items() if value is not None},
        }


def checked_kernel() -> str:
    kernel = _core.kernel_name()
    if (wanted := os.environ.get("RSR_KERNEL")) and wanted != kernel:
        choices = " or ".join(dict.fromkeys([kernel, "scalar"]))
        raise UsageError(f"RSR_KERNEL is {wanted!r}, but this processor runs only {choices}.")
    return kernel


logger = logging.getLogger(__name__)

_TASK_VALUES = 1 << 29  # values compared in one task of a batch, which Ctrl-C has to wait for
_TASK_QUERIES = 32
_RIGHT_ANGLE = math.sqrt(2)  # between unit vectors; a cosine distance of 1


class Scope(NamedTuple):
    """The rows that a search may return."""

    mask: Mask | None  # by position, without the blank rows
    stored: int  # how many of them the layout holds
    blank: RowNumbers  # zero vectors under cosine, which have no direction to search by
    total: int


class Repeat(NamedTuple):
    """The very arguments of a search that passed its checks, and a quick way to do it again."""

    k: int
    effort: int | None
    recall: float | None
    threads: int | None
    shortcut: Shortcut


class IndexState(Snapshot):
    """A snapshot with its search."""

    _everything: Scope | None = None
    _last: Repeat | None = None
    _warned = False

    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        effort: int | None = None,
        recall: float | None = None,
        mask: ArrayLike | None = None,
        *,
        exact: bool = False,
        threads: int | None = None,
    ) -> Found:
        # A loop of single queries repeats its arguments, so they need checking only once.
        last = self._last
        if last and mask is None and type(query) is np.ndarray and exact is False:
            same = k is last.k and effort is last.effort and recall is last.recall
            if same and threads is last.threads:
                self.file.check_length()
                if found := last.shortcut(query):
                    return found
        arguments = k, effort, recall, threads
        given = as_numbers(query, "query")
        single = given.ndim == 1
        if not single and given.ndim != 2:
            raise InputError(f"A query has the shape (d,) or (n, d), not {given.shape}.")
        queries = self.space.inward(given[None] if single else given, "query")
        scope = self._scope(mask)
        k = min(whole_number("k", k, 1), scope.total)
        effort = self._effort(k, effort, recall, exact)
        if threads is not None or not single:
            threads = checked_threads(threads)
        self.file.check_length()
        if not k or not len(queries):
            shape = len(queries), k
            rows, distances = np.empty(shape, np.int64), np.empty(shape, np.float32)
        elif len(queries) == 1 or threads is None:
            rows, distances = self._find(queries, k, effort, scope)
        else:
            rows, distances = self._find_many(queries, k, effort, scope, threads)
        if single and mask is None and effort is not None:
            self._remember(arguments, k, effort)
        rows, distances = self.numbering.rows_at(rows), self.space.distances_outward(distances)
        return (rows[0], distances[0]) if single else (rows, distances)

    def _remember(self, arguments: tuple[Any, Any, Any, Any], k: int, effort: int) -> None:
        """Keep the layout's shortcut, if nothing has to be done before or after its search."""
        as_built = not self.added and self.alive is None and self.numbering.is_plain
        as_given = self.space.metric == "euclidean" and not self.space.exponent
        if as_built and as_given and self.reader and (shortcut := self.reader.shortcut(k, effort)):
            self._last = Repeat(*arguments, shortcut)

    def _effort(self, k: int, effort: Any, recall: Any, exact: bool) -> int | None:
        """What the layout may examine, or None for an exact scan."""
        if (effort is not None) + (recall is not None) + bool(exact) > 1:
            raise UsageError("Give only one of effort, recall and exact.")
        if exact:
            if self.reader is not None and self.reader.exact_vectors is None:
                raise UsageError(
                    "An exact search needs the original vectors, which this index does not keep. "
                    "Build it with keep_vectors (--keep-vectors), or raise the effort."
                )
            return None
        if effort is not None:
            wanted = whole_number("effort", effort, 1)
        else:
            wanted = widened(self.effort if recall is None else self._effort_for(recall), k)
        return min(max(wanted, k), self.stored)

    def _effort_for(self, recall: Any) -> int:
        recall = checked_recall(recall)
        if recall > self.curve[-1][1] and not self._warned:
            self._warned = True
            logger.warning(
                "%s reaches a recall of about %.3f at best. For %g, build it with that recall.",
                *(self.file.path, self.curve[-1][1], recall),
            )
        return effort_for(self.curve, recall)

    def _scope(self, mask: ArrayLike | None) -> Scope:
        if mask is None:
            if self._everything is None:
                self._everything = self._scope_of(self.alive)
            return self._everything
        allowed = np.asarray(mask)
        if allowed.dtype != bool or allowed.shape != (self.issued,):
            raise InputError(
                f"The mask needs one bool for each of the {self.issued:,} row numbers, removed "
                f"rows included, but has the type {allowed.dtype} and the shape {allowed.shape}."
            )
        # Always a copy, so that the caller's other threads cannot change it under the search.
        allowed = allowed.copy() if self.numbering.is_plain else allowed[self.present]
        if self.alive is not None:
            allowed &= self.alive
        return self._scope_of(allowed)

    def _scope_of(self, allowed: NDArray[np.bool_] | None) -> Scope:
        blank = self.blank
        if len(blank):
            allowed = np.ones(self.positions, bool) if allowed is None else allowed.copy()
            blank = np.unique(blank[allowed[blank]])
            allowed[blank] = False
        if allowed is None:
            return Scope(None, self.stored, blank, self.positions)
        stored = int(np.count_nonzero(allowed[: self.stored]))
        total = stored + int(np.count_nonzero(allowed[self.stored :])) + len(blank)
        return Scope(allowed.view(np.uint8), stored, blank, total)

    def _find_many(
        self, queries: Floats, k: int, effort: int | None, scope: Scope, threads: int
    ) -> Found:
        examined = scope.total
        if effort is not None and scope.mask is None:
            examined = effort + self.positions - self.stored
        step = min(_TASK_QUERIES, _TASK_VALUES // (examined * max(self.space.dimension, 64)))
        step = max(1, min(step, -(-len(queries) // threads)))
        rows = np.empty((len(queries), k), np.int64)
        distances = np.empty((len(queries), k), np.float32)

        def find(start: int) -> None:
            span = slice(start, start + step)
            rows[span], distances[span] = self._find(queries[span], k, effort, scope)

        starts = range(0, len(queries), step)
        list(ordered_map(find, starts, min(threads, len(starts))))
        return rows, distances

    def _find(self, queries: Floats, k: int, effort: int | None, scope: Scope) -> Found:
        """Positions, and distances in the layouts' space."""
        if self.space.metric != "cosine" or not (len(scope.blank) or _has_zero(queries)):
            return self._find_directed(queries, k, effort, scope)
        # A zero vector is at a right angle to every vector but another zero.
        is_zero = ~queries.any(axis=1)
        rows = np.tile(scope.blank[:k], (len(queries), 1))
        distances = np.full(rows.shape, _RIGHT_ANGLE, np.float32)
        distances[is_zero] = 0
        if wanted := min(k, scope.total - len(scope.blank)):
            found = self._find_directed(queries, wanted, effort, scope)
            found[1][is_zero] = _RIGHT_ANGLE
            rows, distances = np.hstack([rows, found[0]]), np.hstack([distances, found[1]])
        order = np.lexsort((rows, distances))[:, :k]
        return np.take_along_axis(rows, order, 1), np.take_along_axis(distances, order, 1)

    def _find_directed(self, queries: Floats, k: int, effort: int | None, scope: Scope) -> Found:
        reader, found = self.reader, None
        if reader is not None and scope.stored and effort is not None:
            mask = None
            if scope.mask is not None and scope.stored < self.stored:
                mask = scope.mask[: self.stored]
            found = reader.search(queries, min(k, scope.stored), effort, mask, scope.stored)
            if not self.added:
                return found
        nearest = Nearest(queries, k, self.space.metric == "manhattan")
        if found is not None:
            nearest.offer(*found)
        elif reader is not None and scope.stored and reader.exact_vectors is not None:
            nearest.scan(reader.exact_vectors, 0, scope.mask)
        first = self.stored
        for part in self.added:
            nearest.scan(part, first, scope.mask)
            first += len(part)
        if (found := nearest.result()) is None:
            raise self.file.damaged("a stored vector is not finite")
        return found


def _has_zero(queries: Floats) -> bool:
    if len(queries) == 1:  # the usual query is settled by its first value, far sooner than any()
        return not (queries[0, 0] or queries.any())
    return not queries.any(axis=1).all()
