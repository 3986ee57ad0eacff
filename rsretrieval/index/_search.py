"""Answers queries from a snapshot: the layout's rows, the added rows, and masks over both."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import InputError, UsageError
from rsretrieval._threads import ordered_map
from rsretrieval.index._curve import effort_for, widened
from rsretrieval.index._kernels import Nearest
from rsretrieval.index._layout import Found, Mask, RowNumbers, Shortcut
from rsretrieval.index._options import checked_recall, checked_threads, whole_number
from rsretrieval.index._snapshot import Snapshot
from rsretrieval.index._space import Floats, as_numbers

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


class Searchable(Snapshot):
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
