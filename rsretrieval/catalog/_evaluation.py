"""How good an index's hits are: by the scenes' labels, and against exact search."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, RSRetrievalError, UsageError
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval.catalog._conditions import Mask
from rsretrieval.catalog._neighbours import distances_in
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.features.encoders import spec_differences
from rsretrieval.index.store import IndexState, exact_neighbours

if TYPE_CHECKING:
    from rsretrieval.features.embeddings import Features

Rows = NDArray[np.int64]

_BATCH = 256
_CHUNK_VALUES = 1 << 21
_MOST_RECALL_QUERIES = 1000  # Each is compared with every scene.
_TIE = 1 + 1e-6  # Distances this close are one distance to float32.
_COMPARED = 256
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Score:
    """How often the hits have their query's label.

    Attributes:
        queries: The number of queries that the means are taken over.
        precision: The mean share of the k hits that have the query's label.
        map: The mean average precision of those k hits.
    """

    queries: int
    precision: float
    map: float


@dataclass(frozen=True)
class Evaluation:
    """What `Catalog.evaluate` measured.

    Attributes:
        k: The number of hits that were scored for each query.
        overall: The score of all queries, or None if no two scenes share a label.
        classes: The score of each label's queries.
        recall: The share of the k nearest scenes by exact search that the index finds, or None if
            the original vectors are not at hand.
        recall_queries: The number of queries that the recall was measured on.
        learned_queries: How many of the label scores' queries had their labels when the index
            learned its map. Scores of those are higher than new scenes would get. Once scenes have
            been removed or replaced, this is an upper bound.
    """

    k: int
    overall: Score | None
    classes: dict[str, Score]
    recall: float | None
    recall_queries: int
    learned_queries: int = 0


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
    for flag, value, least in (("-k", k, 1), ("--queries", queries, 1), ("--seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise UsageError(f"{flag} must be a whole number from {least}, not {value!r}.")
    if snapshot.index.count < 2:
        raise InputError(f"{snapshot.path} has fewer than two scenes, so there is nothing to find.")
    originals = find_originals(snapshot, features)
    trial = _Trial(snapshot, originals, k, seed, tuning)
    rows, overall, classes = trial.by_label(queries, exclude_source)
    learned = _disclose_learning(snapshot, rows)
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
        return Evaluation(k, overall, classes, None, 0, learned)
    recalls = trial.recalls(originals, min(queries, _MOST_RECALL_QUERIES))
    return Evaluation(k, overall, classes, float(recalls.mean()), len(recalls), learned)


def _disclose_learning(snapshot: Snapshot, rows: Rows) -> int:
    """Warn if the index learned a map from labels, and count the queries that it had then."""
    record = snapshot.meta.get("learned")
    if not record or not len(rows):
        return 0
    certain = int(np.count_nonzero(rows < record["rows"]))
    # A scene that `add` replaced has a new row, and nothing tells it from a new scene.
    gone = int(np.count_nonzero(~snapshot.live[: record["rows"]]))
    if not (seen := min(len(rows), certain + gone)):
        return 0
    _log.warning(
        "This index learned a map from its labels, and %s of these %s were in it then, so their "
        "scores are too high. Among held-out labels, the build measured a precision@%d of %.3f "
        "with the map and %.3f without.",
        f"{seen:,}" if seen == certain else f"up to {seen:,}",
        counted(len(rows), "scored scene"),
        record["k"],
        record["after"],
        record["before"],
    )
    return seen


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

    def by_label(
        self, count: int, exclude_source: bool
    ) -> tuple[Rows, Score | None, dict[str, Score]]:
        """The rows that were searched by, their score, and that of each label."""
        names, codes = self.snapshot.records.label_codes()
        # Nobody knows whether an unlabelled hit is right, so such scenes stay out of the search.
        labelled = self.snapshot.live & (codes >= 0)
        findable = labelled.copy()
        findable[labelled] = np.bincount(codes[labelled])[codes[labelled]] > 1
        rows = self._sample(findable, count)
        if not len(rows):
            return rows, None, {}
        sources = self.snapshot.records.source_codes() if exclude_source else None
        if sources is not None and len(np.unique(sources[labelled])) < 2:
            raise UsageError("All labelled scenes are of one image. Leave out --exclude-source.")
        found = self._others(rows, labelled, sources)
        pairs = zip(rows, found, strict=True)
        scores = np.array([precisions(codes[hits] == codes[row]) for row, hits in pairs])
        own = codes[rows]
        classes = {names[code]: _mean(scores[own == code]) for code in np.unique(own)}
        return rows, _mean(scores), classes

    def recalls(self, originals: Originals, count: int) -> NDArray[np.float64]:
        """A hit counts if it is as near as the exact k-th, so ties may fall either way."""
        rows = self._sample(originals.known, count)
        exact = originals.nearest(rows, self.k + 1)
        found = self._others(rows, originals.known, None)
        index, shares = self.snapshot.index, []
        for row, best, hits in zip(rows, exact, found, strict=True):
            query, best = originals.vectors(row), best[best != row][: self.k]
            reach = distances_in(index, originals.vectors(best), query).max() * _TIE
            right = distances_in(index, originals.vectors(hits), query) <= reach
            shares.append(np.count_nonzero(right) / len(best))
        return np.array(shares)

    def _sample(self, among: Mask, count: int) -> Rows:
        rows = np.flatnonzero(among)
        chosen = np.random.default_rng(self.seed).choice(rows, min(count, len(rows)), replace=False)
        return np.sort(chosen)

    def _others(self, rows: Rows, among: Mask, sources: Rows | None) -> list[Rows]:
        """Each scene's k hits, without itself or, given `sources`, any tile of its image."""
        index, found = self.snapshot.index, []
        mask = None if np.count_nonzero(among) == index.count else index.filter(among)
        step = _BATCH if sources is None else 1
        with Progress("Searching", len(rows), unit="queries") as progress:
            for start in range(0, len(rows), step):
                batch = rows[start : start + step]
                if sources is not None:
                    mask = index.filter(among & (sources != sources[batch[0]]))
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


@dataclass(frozen=True)
class Originals:
    """The uncompressed vectors of an index's scenes, which exact search needs."""

    index: IndexState
    known: Mask  # For each row number. At least two are.
    vectors: Callable[[Any], NDArray[Any]]  # Of known rows.

    def nearest(self, rows: Rows, k: int) -> Rows:
        """For each of `rows`, the k nearest known rows, by comparing it with them all."""
        known = np.flatnonzero(self.known)
        queries = self.vectors(rows)
        with Progress("Searching exactly", len(known)) as progress:

            def chunks() -> Iterator[NDArray[Any]]:
                step = max(1, _CHUNK_VALUES // self.index.dimension)
                for start in range(0, len(known), step):
                    yield self.vectors(chunk := known[start : start + step])
                    progress.advance(len(chunk))

            return known[exact_neighbours(self.index, queries, chunks(), min(k, len(known)))]


def find_originals(snapshot: Snapshot, features: Path | None) -> Originals | None:
    """From the given embeddings, else the index itself, else those that it was built from."""
    index = snapshot.index
    if features is not None:
        return _from_features(snapshot, features)
    if index.has_originals:
        known = _comparable(snapshot)
        return Originals(index, known, index.vectors) if known.sum() > 1 else None
    if snapshot.features is None:
        return None
    try:
        return _from_features(snapshot, snapshot.features)
    except RSRetrievalError as error:  # They were not asked for, and may have changed since.
        _log.warning("%s", error)
        return None


def _comparable(snapshot: Snapshot) -> Mask:
    """The live rows, without the zero vectors of a cosine index, which have no direction."""
    index, rows = snapshot.index, snapshot.live.copy()
    rows[index.blank_rows] = False
    return rows


def _from_features(snapshot: Snapshot, path: Path) -> Originals:
    from rsretrieval.features.embeddings import open_features  # it needs Arrow; a search does not

    features = open_features(path)

    def refusal(reason: str) -> InputError:
        return InputError(
            f"{features.path} does not hold the embeddings of {snapshot.path}: {reason}."
        )

    index, spec = snapshot.index, snapshot.meta["encoder"]
    if features.dimension != index.dimension:
        raise refusal(f"its dimension is {features.dimension}, not {index.dimension}")
    made = features.provenance
    if spec and made and (differences := spec_differences(made.encoder, spec)):
        raise refusal("; ".join(differences))
    scratch = snapshot.home if os.access(snapshot.home, os.W_OK) else None
    positions = _positions(snapshot, features, scratch)
    wanted = _comparable(snapshot)
    known = wanted & (positions >= 0)
    if known.sum() < 2:
        raise refusal("it has other ids" if not known.any() else "it has only one of its ids")
    vectors = features.vectors(scratch)
    originals = Originals(index, known, lambda rows: vectors[positions[rows]])
    if not _resemble_the_stored(snapshot, originals):
        raise refusal("it has other vectors")
    if missing := int(wanted.sum() - known.sum()):
        _log.info("The recall leaves out %s not in %s.", counted(missing, "scene"), features.path)
    return originals


def _positions(snapshot: Snapshot, features: Features, scratch: Path | None) -> Rows:
    """Each row's place in the features, or -1. By id: both may have changed since the build."""
    import pyarrow as pa
    import pyarrow.compute as pc

    theirs = pa.chunked_array([batch["id"] for batch in features.records(scratch)], pa.string())
    blocks = snapshot.records.blocks()
    ours = pa.chunked_array([pa.array(block.ids(), pa.string()) for block in blocks], pa.string())
    return np.asarray(pc.index_in(ours, theirs).fill_null(-1), np.int64)


def _resemble_the_stored(snapshot: Snapshot, originals: Originals) -> bool:
    """However hard it was compressed, a vector is nearer its original than another's."""
    known = np.flatnonzero(originals.known)
    rows = np.random.default_rng(0).choice(known, min(_COMPARED, len(known)), replace=False)
    stored, given = snapshot.index.vectors(rows), originals.vectors(rows)
    own = distances_in(originals.index, stored, given)
    other = distances_in(originals.index, stored, np.roll(given, 1, axis=0))
    return bool(np.mean(own <= other) > 0.75)
