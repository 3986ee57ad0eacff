"""How good an index's hits are: by the scenes' labels, and against exact search."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, UsageError
from rsretrieval._progress import Progress
from rsretrieval.catalog._conditions import Mask
from rsretrieval.catalog._originals import Originals, Rows, find_originals
from rsretrieval.catalog._search import distances_between
from rsretrieval.catalog._snapshot import Snapshot

_BATCH = 256
_MOST_RECALL_QUERIES = 1000  # Each is compared with every scene.
_TIE = 1 + 1e-6  # Distances this close are one distance to float32.
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Score:
    """Means over queries. docs/evaluation.md defines them."""

    queries: int
    precision: float
    map: float


@dataclass(frozen=True)
class Evaluation:
    """What cannot be measured, for want of labels or of the original vectors, is None."""

    k: int
    overall: Score | None
    classes: dict[str, Score]
    recall: float | None
    recall_queries: int


def evaluate(
    snapshot: Snapshot,
    *,
    k: int,
    queries: int,
    seed: int,
    features: Path | None,
    exclude_source: bool,
    tuning: dict[str, Any],
) -> Evaluation:
    """Search by a sample of the indexed scenes, each against the rest."""
    if snapshot.index.count < 2:
        raise InputError(f"{snapshot.path} has fewer than two scenes, so there is nothing to find.")
    originals = find_originals(snapshot, features)
    trial = _Trial(snapshot, originals, k, seed, tuning)
    overall, classes = trial.by_label(queries, exclude_source)
    if overall is None and originals is None:
        raise UsageError(
            f"Nothing can be measured: no two scenes of {snapshot.path} share a label, and its "
            "original vectors are not at hand. Give them with --features."
        )
    if overall is None:
        _log.info("No two scenes share a label, so only the recall is measured.")
    if originals is None:
        _log.warning(
            "The embeddings that this index was built from are not at hand, so its recall is not "
            "measured and the queries are its compressed vectors. Give them with --features."
        )
        return Evaluation(k, overall, classes, None, 0)
    recalls = trial.recalls(originals, min(queries, _MOST_RECALL_QUERIES))
    return Evaluation(k, overall, classes, float(recalls.mean()), len(recalls))


def precisions(relevant: NDArray[np.bool_]) -> tuple[float, float]:
    """Precision and average precision of one query's hits, given which have its label."""
    ranks = np.flatnonzero(relevant) + 1
    if not len(ranks):
        return 0.0, 0.0
    return len(ranks) / len(relevant), float(np.mean(np.arange(1, len(ranks) + 1) / ranks))


@dataclass(frozen=True)
class _Trial:
    snapshot: Snapshot
    originals: Originals | None
    k: int
    seed: int
    tuning: dict[str, Any]

    def by_label(self, count: int, exclude_source: bool) -> tuple[Score | None, dict[str, Score]]:
        names, codes = self.snapshot.records.label_codes()
        # Nobody knows whether an unlabelled hit is right, so such scenes stay out of the search.
        labelled = self.snapshot.live & (codes >= 0)
        findable = labelled.copy()
        findable[labelled] = np.bincount(codes[labelled])[codes[labelled]] > 1
        rows = self._sample(findable, count)
        if not len(rows):
            return None, {}
        sources = self.snapshot.records.source_codes() if exclude_source else None
        if sources is not None and len(np.unique(sources[labelled])) < 2:
            raise UsageError("All labelled scenes are of one image. Leave out --exclude-source.")
        found = self._others(rows, labelled, sources)
        pairs = zip(rows, found, strict=True)
        scores = np.array([precisions(codes[hits] == codes[row]) for row, hits in pairs])
        own = codes[rows]
        return _mean(scores), {names[code]: _mean(scores[own == code]) for code in np.unique(own)}

    def recalls(self, originals: Originals, count: int) -> NDArray[np.float64]:
        """A hit counts if it is as near as the exact k-th, so ties may fall either way."""
        rows = self._sample(originals.known, count)
        exact = originals.nearest(rows, self.k + 1)
        found = self._others(rows, originals.known, None)
        metric, shares = self.snapshot.index.space.metric, []
        for row, best, hits in zip(rows, exact, found, strict=True):
            query, best = originals.vectors(row), best[best != row][: self.k]
            reach = distances_between(metric, originals.vectors(best), query).max() * _TIE
            right = distances_between(metric, originals.vectors(hits), query) <= reach
            shares.append(np.count_nonzero(right) / len(best))
        return np.array(shares)

    def _sample(self, among: Mask, count: int) -> Rows:
        rows = np.flatnonzero(among)
        chosen = np.random.default_rng(self.seed).choice(rows, min(count, len(rows)), replace=False)
        return np.sort(chosen)

    def _others(self, rows: Rows, among: Mask, sources: Rows | None) -> list[Rows]:
        """Each scene's k hits, without itself or, given `sources`, any tile of its image."""
        index, found = self.snapshot.index, []
        mask = None if np.count_nonzero(among) == index.count else among
        step = _BATCH if sources is None else 1
        with Progress("Searching", len(rows), unit="queries") as progress:
            for start in range(0, len(rows), step):
                batch = rows[start : start + step]
                if sources is not None:
                    mask = among & (sources != sources[batch[0]])
                hits, _ = index.search(self._queries(batch), self.k + 1, mask=mask, **self.tuning)
                found += [own[own != row][: self.k] for row, own in zip(batch, hits, strict=True)]
                progress.advance(len(batch))
        return found

    def _queries(self, rows: Rows) -> NDArray[Any]:
        """A real query is not compressed, so the original is used wherever there is one."""
        vectors = self.snapshot.index.vectors(rows)
        if self.originals is not None:
            known = self.originals.known[rows]
            vectors = vectors.astype(np.float64)
            vectors[known] = self.originals.vectors(rows[known])
        return vectors


def _mean(scores: NDArray[np.float64]) -> Score:
    precision, average_precision = scores.mean(axis=0).tolist()
    return Score(len(scores), precision, average_precision)
