"""Every scene of a kind, and the scenes whose marks would teach the most about it."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import UsageError
from rsretrieval._progress import Progress
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.catalog._classifier import BACKGROUND_ROWS, MOST_EXAMPLES, Classifier, Floats
from rsretrieval.catalog._examples import Examples
from rsretrieval.catalog._neighbours import rows_meant
from rsretrieval.catalog._queries import Queries, Query
from rsretrieval.catalog._results import Hits, StoredHits, hits_of
from rsretrieval.catalog._snapshot import Selection, Snapshot

Rows = NDArray[np.int64]

_BLOCK = 1024  # rows that are scored at once
_MOST_THREADS = 4  # each holds a block
_ROWS_A_TASK = 1 << 15
_CUT_OFF_SAMPLE = 8192
# `suggest` chooses among random scenes and, since a rare kind is scarce among those, among the
# neighbours of liked examples.
_RANDOM_CANDIDATES = 12_288
_SEEDS, _NEIGHBOURS_A_SEED, _EFFORT_A_SEED = 32, 256, 4096
_SHORTLIST_A_PICK, _MOST_VARIED = 10, 100
_log = logging.getLogger(__name__)


class Finder:
    """A model of one kind of scene, applied to the scenes that pass a filter."""

    def __init__(
        self, snapshot: Snapshot, selection: Selection | None, queries: Queries, examples: Examples
    ) -> None:
        self._snapshot, self._index = snapshot, snapshot.index
        like, unlike = (_with_vectors(queries, side) for side in (examples.like, examples.unlike))
        self._unliked = np.unique(np.array(rows_meant(snapshot, unlike), np.int64))
        refused = set(self._unliked.tolist())
        if both := [example.name for example in like if example.row in refused]:
            _log.warning("%r is both liked and unliked, and counts as unliked.", both[0])
        like = [example for example in like if example.row not in refused]
        if not like:
            raise UsageError(
                "Give at least one example of the kind to find: with --like, or as a row of "
                "--marks whose mark is like."
            )
        self._name = f"{len(like):,} liked, {len(unlike):,} unliked"
        self._first = like[0]
        self._liked = np.unique(np.array([q.row for q in like if q.row is not None], np.int64))
        self._outside = [example.vector for example in like if example.row is None]

        unmarked = snapshot.live.copy()
        unmarked[self._liked] = unmarked[self._unliked] = False
        # The background ignores the filters, so that a scene's score does not depend on them.
        self._unmarked_count = int(np.count_nonzero(unmarked))
        self._sample = _drawn(unmarked, _CUT_OFF_SAMPLE, seed=0)
        background = self._index.coordinates(np.sort(self._sample[:BACKGROUND_ROWS]))
        self._model = Classifier(self._coordinates(like), self._coordinates(unlike), background)
        self._open = unmarked  # the scenes whose kind is to be decided
        if selection is not None:
            self._open &= (passes := selection.mask)
            self._liked_passing = self._liked[passes[self._liked]]
        else:
            self._liked_passing = self._liked

    def find(self, threshold: float | None) -> Hits:
        if threshold is not None and not (
            isinstance(threshold, numbers.Real) and 0 <= threshold <= 1
        ):
            raise UsageError(f"The threshold is a score from 0 to 1, not {threshold!r}.")
        suggested = self._model.cut_off(
            lambda: self._scores(np.sort(self._sample)), self._unmarked_count
        )
        cut_off = suggested if threshold is None else float(threshold)
        rows, scores = self._above(cut_off)
        order = np.lexsort((rows, -scores))
        rows = np.concatenate([self._liked_passing, rows[order]])
        hits = self._hits(rows, np.concatenate([np.ones(len(self._liked_passing)), scores[order]]))
        hits.threshold, hits.suggested_threshold = cut_off, suggested
        return hits

    def suggest(self, k: int) -> Hits:
        if not isinstance(k, numbers.Integral) or k < 1:
            raise UsageError(f"k must be a whole number of 1 or more, not {k!r}.")
        rows = self._candidates(k)
        scores = self._scores(rows)
        by_doubt = np.argsort(np.abs(scores - 0.5), kind="stable")
        varied = min(k, _MOST_VARIED)
        shortlist = by_doubt[: max(_SHORTLIST_A_PICK * varied, 200)]
        picks = shortlist[
            self._model.most_informative(self._index.coordinates(rows[shortlist]), varied)
        ]
        picks = np.concatenate([picks, by_doubt[~np.isin(by_doubt, picks)]])[:k]
        return self._hits(rows[picks], scores[picks])

    def _candidates(self, k: int) -> Rows:
        marks = len(self._liked) + len(self._unliked)  # so that each round sees other scenes
        rows = _drawn(self._open, max(_RANDOM_CANDIDATES, 2 * k), seed=marks + 1)
        if len(rows) == np.count_nonzero(self._open):
            return np.sort(rows)
        random = np.random.default_rng(marks)
        seeds = [*self._index.vectors(random.permutation(self._liked)[:_SEEDS]), *self._outside]
        near, _ = self._index.search(
            np.array(seeds[:_SEEDS]), _NEIGHBOURS_A_SEED, _EFFORT_A_SEED, mask=self._open
        )
        return np.union1d(rows, near)

    def _above(self, cut_off: float) -> tuple[Rows, NDArray[Any]]:
        """The open rows that reach the cut-off, and their scores."""
        least = cut_off or -np.inf  # a score below 0 is reported as 0
        if np.count_nonzero(self._open) <= self._index.count / 4:
            rows = np.flatnonzero(self._open)
            scores = self._scores(rows).astype(np.float64)
            return rows[scores >= least], scores[scores >= least]
        tasks = -(-self._index.count // _ROWS_A_TASK)

        def scan(task: int) -> tuple[int, list[tuple[Rows, NDArray[Any]]]]:
            seen, found = 0, []
            for rows, block in self._index.blocks(size=_BLOCK, part=(task, tasks)):
                scores = self._model.scores(block).astype(np.float64)
                kept = (scores >= least) & self._open[rows]
                found.append((rows[kept], scores[kept]))
                seen += len(rows)
            return seen, found

        parts = []
        with Progress("Scoring", self._index.count, show=tasks > 1) as progress:
            for seen, found in ordered_map(scan, range(tasks), _threads(tasks)):
                parts += found
                progress.advance(seen)
        rows, scores = map(np.concatenate, zip(*parts, strict=True))
        return rows, scores

    def _scores(self, rows: Rows) -> Floats:
        def score(start: int) -> Floats:
            return self._model.scores(self._index.coordinates(rows[start : start + _BLOCK]))

        starts = range(0, len(rows), _BLOCK)
        scores = ordered_map(score, starts, _threads(len(starts) // 4))
        return np.concatenate([np.empty(0, np.float32), *scores])

    def _coordinates(self, examples: Sequence[Query]) -> Floats:
        rows = np.unique(np.array([q.row for q in examples if q.vector is None], np.int64))
        parts = [
            self._index.coordinates(
                np.sort(np.random.default_rng(0).permutation(rows)[:MOST_EXAMPLES])
            )
        ]
        if outside := [example.vector for example in examples if example.vector is not None]:
            for vector in outside:
                self._index.check_query(vector)
            parts.append(self._index.to_coordinates(np.array(outside)))
        return np.vstack(parts)

    def _hits(self, rows: Rows, scores: NDArray[np.floating]) -> Hits:
        scores = scores.astype(np.float64).clip(0, 1)
        stored = StoredHits(self._snapshot, rows, 1 - scores, scores)
        return hits_of(
            self._snapshot, self._name, stored, partial(self._first.picture, self._snapshot)
        )


def _with_vectors(queries: Queries, examples: Sequence[Query]) -> list[Query]:
    """Images are embedded. Indexed scenes stay as rows, since a polygon may hold very many."""
    images = [example for example in examples if example.read is not None]
    return [example for example in examples if example.read is None] + queries.all_embedded(images)


def _drawn(allowed: NDArray[np.bool_], most: int, seed: int) -> Rows:
    """Rows at random, in random order."""
    random, count = np.random.default_rng(seed), int(np.count_nonzero(allowed))
    if count <= 1 << 20:
        return random.choice(np.flatnonzero(allowed), min(most, count), replace=False)
    # A list of all the rows would take eight times the mask's memory.
    tried = random.choice(len(allowed), min(2 * most * len(allowed) // count, count), replace=False)
    return tried[allowed[tried]][:most]


def _threads(tasks: int) -> int:
    return max(1, min(tasks, core_count(), _MOST_THREADS))
