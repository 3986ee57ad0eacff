"""From examples to hits: refinement, masks, and the place of a scene that is its own query."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._conditions import Mask
from rsretrieval.catalog._queries import Example
from rsretrieval.catalog._results import Hits, StoredHits, hits_of
from rsretrieval.catalog._snapshot import Snapshot

Found = list[tuple[int, float]]

_log = logging.getLogger(__name__)
_PUSH = 0.5  # of the way from the unlike examples to the like ones, added beyond the latter
# A compressed copy lies a little off its original, so a near twin's can lie nearer.
_COMPRESSION_SLACK = 1.5


def distances_between(metric: str, one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.float64]:
    """As the index measures them, along the last axis."""
    one, other = (_directed(metric, vectors) for vectors in (one, other))
    if metric == "manhattan":
        return np.asarray(np.abs(one - other).sum(axis=-1))
    lengths = np.linalg.norm(one - other, axis=-1)
    return np.asarray(lengths**2 / 2 if metric == "cosine" else lengths)


def _directed(metric: str, vectors: NDArray[Any]) -> NDArray[np.float64]:
    wide = np.asarray(vectors, np.float64)
    if metric != "cosine":
        return wide
    lengths = np.linalg.norm(wide, axis=-1, keepdims=True)
    return np.asarray(wide / np.where(lengths > 0, lengths, 1))


def found_hits(snapshot: Snapshot, name: str, found: Found, picture: Callable[[int], Any]) -> Hits:
    rows = np.array([row for row, _ in found], np.int64)
    stored = StoredHits(snapshot, rows, np.array([distance for _, distance in found]))
    return hits_of(snapshot, name, tuple(stored), picture)


@dataclass(frozen=True)
class Search:
    """What all queries of one call share."""

    snapshot: Snapshot
    k: int
    mask: Mask | None
    like: Sequence[Example]
    unlike: Sequence[Example]
    exclude_source: bool
    tuning: dict[str, Any]  # effort, recall and exact

    def run(self, queries: Sequence[Example]) -> list[Hits]:
        if self.exclude_source:
            return [self._run([query], self._without_sources(query))[0] for query in queries]
        return self._run(queries, self.mask) if queries else []

    def _run(self, queries: Sequence[Example], mask: Mask | None) -> list[Hits]:
        queries = [self._refined(query) for query in queries]
        vectors = np.stack([self._checked(query) for query in queries])
        rows, distances = self.snapshot.index.search(vectors, self.k, mask=mask, **self.tuning)
        results = []
        for query, *pair in zip(queries, rows.tolist(), distances.tolist(), strict=True):
            found = self._itself_first(query, list(zip(*pair, strict=True)), mask)
            picture = partial(query.picture, self.snapshot)
            results.append(found_hits(self.snapshot, query.name, found, picture))
        return results

    def _checked(self, example: Example) -> NDArray[Any]:
        vector = np.asarray(example.vector)
        self.snapshot.index.check_query(vector)
        return vector

    def _refined(self, query: Example) -> Example:
        """Rocchio's rule: the mean of the wanted examples, pushed away from that of the rest."""
        if not self.like and not self.unlike:
            return query
        vector = self._mean([query, *self.like])
        if self.unlike:
            vector += _PUSH * (vector - self._mean(self.unlike))
        name = " + ".join(example.name for example in (query, *self.like))
        name = " - ".join([name, *(example.name for example in self.unlike)])
        return replace(query, name=name, vector=vector)

    def _mean(self, examples: Sequence[Example]) -> NDArray[np.float64]:
        vectors = np.stack([self._checked(example) for example in examples])
        return np.asarray(_directed(self.snapshot.index.metric, vectors).mean(axis=0))

    def _without_sources(self, query: Example) -> Mask:
        examples, records = (query, *self.like), self.snapshot.records
        mask = np.ones(len(records), bool) if self.mask is None else self.mask.copy()
        images = [example.image for example in examples if example.image]
        cut = list(records.rows_by_path(images))
        mask[[row for _, _, row in cut]] = False
        for image in set(images) - {path for path, _, _ in cut}:
            _log.warning(
                "%s is not an indexed image, so none of its tiles can be left out. If the imagery "
                "has moved, give --root.",
                image,
            )
        mask[[example.row for example in examples if example.row is not None]] = False
        return mask

    def _itself_first(self, query: Example, found: Found, mask: Mask | None) -> Found:
        """A scene leads its own hits, ahead of copies and of twins that estimates favour.

        Not so a file that has changed since it was embedded: then its row is no longer near.
        """
        row, index = query.row, self.snapshot.index
        if row is None or self.like or self.unlike or not found:
            return found
        if mask is not None and not mask[row]:
            return found
        others = [pair for pair in found if pair[0] != row][: len(found) - 1]
        if query.read is None:  # the stored vector itself, whatever its estimate
            return [(row, 0.0), *others]
        if found[0][0] == row:
            return found
        pair = index.vectors([row, found[0][0]])
        own, best = distances_between(index.metric, pair, np.asarray(query.vector)).tolist()
        is_exact = index.has_originals
        slack = 1 if is_exact else _COMPRESSION_SLACK ** (2 if index.metric == "cosine" else 1)
        if own > best * slack:
            return found
        return [(row, min(own, found[0][1])), *others]
