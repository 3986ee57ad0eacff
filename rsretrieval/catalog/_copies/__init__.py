"""Groups of duplicates: by their pixels where those are at hand, and else by their embeddings."""

from __future__ import annotations

import logging
import numbers
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import UsageError
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval.catalog._copies._cleaning import Group, Splits, check_lists, write_lists
from rsretrieval.catalog._copies._same_pictures import link_same_pictures
from rsretrieval.catalog._links import Links
from rsretrieval.catalog._neighbours import distances_in
from rsretrieval.catalog._results import Hits, hits_of
from rsretrieval.catalog._snapshot import Snapshot

Rows = NDArray[np.int64]

_BATCH = 256
_FIRST_K = 4
_SAMPLE = 256
_SAMPLE_K = 10
# The default threshold, as shares of the usual distance to a tenth neighbour and to any scene.
_OF_NEIGHBOUR = 0.35
_OF_STRANGER = 0.1
_log = logging.getLogger(__name__)


def find_duplicates(
    snapshot: Snapshot,
    rows: Rows,
    threshold: float | None,
    across: str | None,
    keep_list: Path | None,
    drop_list: Path | None,
) -> list[Hits]:
    """`Catalog.duplicates` among these rows."""
    splits = None if across is None else Splits(snapshot, across)
    check_lists(snapshot, rows, keep_list, drop_list)
    groups = _groups(snapshot, rows, threshold)
    if keep_list or drop_list:
        write_lists(snapshot, rows, groups, splits, keep_list, drop_list)
    if splits is None:
        return [_as_hits(snapshot, group, "") for group in groups]
    leaks = splits.leaking(groups)
    return [_as_hits(snapshot, group, f" ({across}: {', '.join(names)})") for group, names in leaks]


def _groups(snapshot: Snapshot, rows: Rows, threshold: float | None) -> list[Group]:
    """Largest first. A threshold leaves all to the embeddings; without one the pixels decide."""
    if threshold is not None and not (isinstance(threshold, numbers.Real) and threshold >= 0):
        raise UsageError(f"The threshold is a distance of 0 or more, not {threshold!r}.")
    if len(rows) < 2:
        return []
    if threshold is not None:
        return _sorted(_Grouping(snapshot, rows, float(threshold)).run(rows))
    index, links, usual = snapshot.index, Links(), cache(partial(default_threshold, snapshot))

    def is_near(one: int, other: int) -> bool:
        return bool(distances_in(index, *index.vectors([one, other])) <= usual())

    if len(unseen := link_same_pictures(snapshot, rows, links, is_near)):
        _log.info(
            "The imagery of %s is not at hand (see --root), so those within a distance of %.4g "
            "count as duplicates. Altered copies may be missed.",
            counted(len(unseen), "scene"),
            usual(),
        )
        for first, members in _Grouping(snapshot, rows, usual()).run(unseen).items():
            for member, _ in members:
                links.join(first, member)
    groups: dict[int, Group] = {}
    for first, others in links.sets().items():
        groups[first] = []
        for start in range(0, len(others), _BATCH):
            part = others[start : start + _BATCH]
            apart = distances_in(index, index.vectors(part), index.vectors(first))
            groups[first] += zip(part, apart.tolist(), strict=True)
    return _sorted(groups)


def _as_hits(snapshot: Snapshot, group: Group, note: str) -> Hits:
    rows, distances = zip(*group, strict=True)
    hits = snapshot.records.hits(list(rows), list(distances))
    return hits_of(snapshot, hits[0].id + note, hits, partial(snapshot.thumbnail, rows[0]))


def _sorted(groups: dict[int, Group]) -> list[Group]:
    ordered = sorted(groups.items(), key=lambda group: (-len(group[1]), group[0]))
    return [[(first, 0.0), *sorted(members, key=lambda m: m[::-1])] for first, members in ordered]


def default_threshold(snapshot: Snapshot) -> float:
    """Far below what parts a scene from its neighbours, whatever the encoder's scale."""
    index, rows = snapshot.index, np.flatnonzero(snapshot.live)
    sample = np.random.default_rng(0).choice(rows, min(_SAMPLE, len(rows)), replace=False)
    # Each distinct vector once, so that thousands of blank tiles do not set the scale.
    vectors = np.unique(index.vectors(sample), axis=0)
    if len(vectors) < 2:
        return 0.0
    measure = partial(distances_in, index)
    strangers = np.median(
        [measure(vectors, vector) for vector in vectors[:: -(-len(vectors) // 16)]]
    )
    tenth = measure(vectors, index.vectors(index.search(vectors, _SAMPLE_K + 1)[0][:, -1]))
    power = 2 if index.metric == "cosine" else 1
    ceiling = _OF_STRANGER**power * float(strangers)
    # A scene whose tenth neighbour is this near has that many copies, and says nothing of others.
    usual = tenth[tenth > _OF_NEIGHBOUR**power * ceiling]
    return min(ceiling, _OF_NEIGHBOUR**power * float(np.median(usual))) if len(usual) else ceiling


class _Grouping:
    """Every member is near its group's first scene, so similar scenes never chain into one group.

    Members are not searched from, and so thousands of copies take only a few searches.
    """

    def __init__(self, snapshot: Snapshot, wanted: Rows, threshold: float) -> None:
        self._index = snapshot.index
        self._scope = self._index.filter(wanted)
        self._threshold = threshold
        self._free = np.zeros(self._index.issued, bool)
        self._free[wanted] = True
        self._first_of: dict[int, int] = {}
        self._groups: dict[int, list[tuple[int, float]]] = {}
        self._measure = partial(distances_in, self._index)

    def run(self, rows: Rows) -> dict[int, Group]:
        """Search from these rows. Returns each group's first row with the other members."""
        with Progress("Comparing", len(rows)) as progress:
            for start in range(0, len(rows), _BATCH):
                batch = rows[start : start + _BATCH]
                self._visit(batch[self._free[batch]])
                progress.advance(len(batch))
        return self._groups

    def _visit(self, rows: Rows) -> None:
        vectors = self._index.vectors(rows)
        found, _ = self._index.search(vectors, _FIRST_K, mask=self._scope)
        # Between stored vectors, copies are at 0, where the search gives only an estimate.
        near = self._measure(self._index.vectors(found), vectors[:, None]) <= self._threshold
        near &= found != rows[:, None]
        for at in np.flatnonzero(near.any(axis=1)).tolist():
            row, twins = int(rows[at]), found[at, near[at]]
            if self._free[row] and not self._join(row, vectors[at], twins):
                self._gather(row, vectors[at], twins)

    def _join(self, row: int, vector: NDArray[np.float32], twins: Rows) -> bool:
        """Put a scene in a twin's group, whose own search overlooked it."""
        for first in sorted({self._first_of[twin] for twin in twins if twin in self._first_of}):
            distance = float(self._measure(self._index.vectors(first), vector))
            if distance <= self._threshold:
                self._take(first, row, distance)
                return True
        return False

    def _gather(self, first: int, vector: NDArray[np.float32], found: Rows) -> None:
        self._free[first] = False
        k, more = _FIRST_K, len(found) >= _FIRST_K - 1
        self._take_near(first, vector, found[self._free[found]])
        while more:
            k *= 4
            found, _ = self._index.search(vector, min(k, 4096), mask=self._free)
            more = 2 * self._take_near(first, vector, found) > len(found)
        if first in self._groups:
            self._first_of[first] = first
        else:
            self._free[first] = True

    def _take_near(self, first: int, vector: NDArray[np.float32], rows: Rows) -> int:
        distances = self._measure(self._index.vectors(rows), vector)
        near = distances <= self._threshold
        for row, distance in zip(rows[near].tolist(), distances[near].tolist(), strict=True):
            self._take(first, row, distance)
        return int(np.count_nonzero(near))

    def _take(self, first: int, row: int, distance: float) -> None:
        self._groups.setdefault(first, []).append((row, distance))
        self._first_of[row] = first
        self._free[row] = False
