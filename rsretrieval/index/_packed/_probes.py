"""Sample rows with their true neighbours, by which a build measures itself.

A stored row has closer kin than a new query: itself, its copies, overlapping tiles, other dates of
its place. They are easy to find and would flatter the recall, so they are hidden from the count.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._curve import CURVE_K
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed._grouping import Smallest, fingerprints
from rsretrieval.index._rows import Rows, spans
from rsretrieval.index._space import Floats

_PROBES = 1000
_RIVALS = 24  # neighbours that are known for each probe
# A neighbour is kin if its squared distance is below this share of the farthest known one's. The
# bar is higher after the first few, since in few dimensions true neighbours spread that widely.
_KIN_WITHIN = np.array([0.55] * 4 + [0.1] * 12)
_KNOWN = _RIVALS + len(_KIN_WITHIN)
_MOST_HIDDEN = 1000
_ROUNDING = 1 + 1e-5
_MARGIN = 2  # standard errors, so that other queries reach the figure too


def assured(recalls: NDArray[np.float64]) -> float:
    """The recall that can be promised, from that of each probe."""
    return max(0, float(recalls.mean() - _MARGIN * recalls.std() / np.sqrt(len(recalls))))


@dataclass(frozen=True)
class Probes:
    source: Rows
    first_copy: RowNumbers  # for each row of the source; it stands for all of its copies below
    queries: Floats
    kin: RowNumbers  # the probe's own row first, and padded with -1
    hidden: RowNumbers  # how many rows that makes, with their copies
    rivals: RowNumbers  # the nearest of the other rows, nearest first
    squared: Floats  # their squared distances
    radii: Floats  # that of the tenth nearest, copies counted

    @classmethod
    def draw(cls, rows: Rows, centre: Floats, random: np.random.Generator) -> Self | None:
        """Distinct rows; None if too few rows differ to measure anything."""
        prints = np.concatenate([fingerprints(chunk) for chunk in rows.chunks()])
        _, distinct, kinds = np.unique(prints, return_index=True, return_inverse=True)
        first_copy = distinct[kinds]
        copies = np.bincount(first_copy, minlength=len(rows))
        usable = distinct[copies[distinct] <= _MOST_HIDDEN]
        if len(usable) <= _KNOWN:
            return None
        own = random.choice(usable, min(_PROBES, len(usable)), replace=False)
        queries = rows[own]
        near = _nearest(queries, own, rows, copies > 0, centre)
        squared = _squared(queries, rows, near)
        order = np.lexsort((near, squared))
        near, squared = np.take_along_axis(near, order, 1), np.take_along_axis(squared, order, 1)
        is_kin = squared[:, :-_RIVALS] < _KIN_WITHIN * squared[:, -1:]
        is_kin &= copies[near[:, :-_RIVALS]].cumsum(axis=1) <= _MOST_HIDDEN
        kin = np.column_stack([own, np.where(is_kin, near[:, :-_RIVALS], -1)])
        hidden = (copies[kin] * (kin >= 0)).sum(axis=1)
        rest = is_kin.sum(axis=1)[:, None] + np.arange(_RIVALS)
        rivals, squared = np.take_along_axis(near, rest, 1), np.take_along_axis(squared, rest, 1)
        tenth = (copies[rivals].cumsum(axis=1) < CURVE_K).sum(axis=1, keepdims=True)
        radii = np.take_along_axis(squared, tenth, 1) * np.float32(_ROUNDING)
        return cls(rows, first_copy, queries, kin, hidden, rivals, squared, radii)

    def recalls(self, hits: RowNumbers, which: RowNumbers) -> NDArray[np.float64]:
        """For those probes, the share of the first ten hits that are as near as the true ten."""
        hits = self.first_copy[hits]
        counted = _among(hits, self.kin[which]).argsort(kind="stable")[:, :CURVE_K]
        hits, radii = np.take_along_axis(hits, counted, 1), self.radii[which]
        within = np.where(self.squared[which] <= radii, self.rivals[which], -1)
        good = _among(hits, within)
        # Where even the last rival ties, rows that are not listed can be just as near.
        if len(tied := np.flatnonzero(within[:, -1] >= 0)):
            good[tied] = _squared(self.queries[which][tied], self.source, hits[tied]) <= radii[tied]
        return np.asarray(good.mean(axis=1))

    def ranking_recalls(self, estimates: Floats, which: slice) -> NDArray[np.float64]:
        """The same for the rivals alone, ranked by estimates of their distances."""
        squared = self.squared[which]
        best = np.take_along_axis(squared, estimates.argsort(kind="stable")[:, :CURVE_K], 1)
        return np.asarray((best <= squared[:, CURVE_K - 1, None] * _ROUNDING).mean(axis=1))


def _among(rows: RowNumbers, others: RowNumbers) -> NDArray[np.bool_]:
    return np.asarray((rows[:, :, None] == others[:, None, :]).any(axis=2))


def _nearest(
    queries: Floats, own: RowNumbers, rows: Rows, wanted: NDArray[np.bool_], centre: Floats
) -> RowNumbers:
    """By brute force. Centring keeps a large mean from drowning the distances in rounding."""
    smallest, centred = Smallest(own, _KNOWN), queries - centre
    for span in spans(len(rows), max(rows.shape[1], 256)):
        part = rows[span] - centre
        norms = np.einsum("ij,ij->i", part, part)
        norms[~wanted[span]] = np.inf
        smallest.offer(centred @ part.T, norms, span.start)
    return smallest.rows()


def _squared(queries: Floats, rows: Rows, near: RowNumbers) -> Floats:
    squared = np.empty(near.shape, np.float32)
    for span in spans(len(near), near.shape[1] * rows.shape[1]):
        gaps = rows[near[span].ravel()].reshape(*near[span].shape, -1) - queries[span, None]
        squared[span] = np.einsum("ijk,ijk->ij", gaps, gaps)
    return squared
