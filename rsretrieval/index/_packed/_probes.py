"""Sample rows with their true neighbours, by which a build measures itself."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._curve import CURVE_K
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed._grouping import Smallest
from rsretrieval.index._rows import Rows, spans
from rsretrieval.index._space import Floats

PROBES = 1000
RIVALS = 24  # neighbours that are known for each probe
# A stored row has closer kin than a new query (copies, overlapping tiles, other dates of a place).
# They are easy to find, so a few that stand well apart from the other neighbours are not counted.
_MOST_KIN = 4
_KIN_WITHIN = 0.6  # of the squared distance to the last rival
_ROUNDING = 1 + 1e-5
_MARGIN = 1.5  # standard errors, so that other queries reach the figure too


def assured(recalls: NDArray[np.float64]) -> float:
    """The recall that can be promised, from that of each probe."""
    return max(0, float(recalls.mean() - _MARGIN * recalls.std() / np.sqrt(len(recalls))))


@dataclass(frozen=True)
class Probes:
    source: Rows
    queries: Floats
    hidden: RowNumbers  # each probe's own row and its kin, padded with -1
    rivals: RowNumbers  # the nearest of the other rows, nearest first
    squared: Floats  # their squared distances

    @classmethod
    def draw(cls, rows: Rows, centre: Floats, random: np.random.Generator) -> Self:
        """There must be more than CURVE_K rows."""
        own = random.choice(len(rows), min(PROBES, len(rows)), replace=False)
        queries = rows[own]
        near = _nearest(queries, rows, centre, min(len(rows), 1 + _MOST_KIN + RIVALS))
        squared = _squared(queries, rows, near)
        squared[near == own[:, None]] = np.inf
        order = np.lexsort((near, squared))[:, :-1]
        near, squared = np.take_along_axis(near, order, 1), np.take_along_axis(squared, order, 1)
        spare = max(0, near.shape[1] - RIVALS)
        is_kin = squared[:, :spare] < _KIN_WITHIN * squared[:, -1 - spare, None]
        hidden = np.column_stack([own, np.where(is_kin, near[:, :spare], -1)])
        rest = is_kin.sum(axis=1)[:, None] + np.arange(near.shape[1] - spare)
        rivals, squared = np.take_along_axis(near, rest, 1), np.take_along_axis(squared, rest, 1)
        return cls(rows, queries, hidden, rivals, squared)

    @property
    def k(self) -> int:
        """Hits to ask for, so that enough are left beside the hidden ones."""
        return CURVE_K + self.hidden.shape[1]

    def recalls(self, hits: RowNumbers, span: slice) -> NDArray[np.float64]:
        """For those probes, the share of the first ten hits that are as near as the true ten."""
        is_hidden = (hits[:, :, None] == self.hidden[span, None, :]).any(axis=2)
        first = np.argsort(is_hidden, axis=1, kind="stable")[:, :CURVE_K]
        hits = np.take_along_axis(hits, first, 1)
        radii = self.squared[span, CURVE_K - 1, None] * _ROUNDING
        within = np.where(self.squared[span] <= radii, self.rivals[span], -1)
        good = (hits[:, :, None] == within[:, None, :]).any(axis=2)
        # Where even the last rival ties, rows that are not listed can be just as near.
        if len(tied := np.flatnonzero(within[:, -1] >= 0)):
            good[tied] = _squared(self.queries[span][tied], self.source, hits[tied]) <= radii[tied]
        return np.asarray(good.mean(axis=1))


def _nearest(queries: Floats, rows: Rows, centre: Floats, k: int) -> RowNumbers:
    """By brute force. Centring keeps a large mean from drowning the distances in rounding."""
    smallest, centred = Smallest(len(queries), k), queries - centre
    for span in spans(len(rows), max(rows.shape[1], 256)):
        part = rows[span] - centre
        smallest.offer(centred @ part.T, np.einsum("ij,ij->i", part, part), span.start)
    return smallest.rows()


def _squared(queries: Floats, rows: Rows, near: RowNumbers) -> Floats:
    squared = np.empty(near.shape, np.float32)
    for span in spans(len(near), near.shape[1] * rows.shape[1]):
        gaps = rows[near[span].ravel()].reshape(*near[span].shape, -1) - queries[span, None]
        squared[span] = np.einsum("ijk,ijk->ij", gaps, gaps)
    return squared
