"""Searches under a mask, where the calibrated effort says little.

A mask can leave only rows that are far from the query. Many of those are nearly as far as each
other, and neither the tree nor the coarse codes tell them apart as well as near ones.
"""

from collections.abc import Callable

import numpy as np

from rsretrieval.index._layout import Found, Mask
from rsretrieval.index._space import Floats

# (queries, k, effort, mask, eligible); an effort beyond the eligible rows lengthens the shortlist
Search = Callable[[Floats, int, int, Mask | None, int], Found]

_MILD = 0.1  # the share of rows that a mask may refuse and still be applied to the hits alone
_GROWTH = 4
_UNCHANGED = 0.9


def search_masked(
    search: Search, queries: Floats, k: int, effort: int, mask: Mask, eligible: int, most: int
) -> Found:
    """`most` is the effort at which every eligible row is ranked."""
    rows, distances = np.empty((len(queries), k), np.int64), np.empty((len(queries), k), np.float32)
    pending = np.arange(len(queries))

    if eligible >= (1 - _MILD) * len(mask):
        near, apart = search(
            queries, min(len(mask), k + k // 4 + 3), effort + effort // 4, None, len(mask)
        )
        refused = mask[near] == 0
        first = refused.argsort(kind="stable")[:, :k]
        rows, distances = np.take_along_axis(near, first, 1), np.take_along_axis(apart, first, 1)
        pending = np.flatnonzero(np.take_along_axis(refused, first, 1)[:, -1])

    # Widen each search until that hardly changes its hits.
    has_hits = False
    while len(pending):
        near, apart = search(queries[pending], k, effort, mask, eligible)
        settled = np.full(len(pending), effort >= most)
        if has_hits:
            settled |= (apart[:, -1:] >= distances[pending]).mean(axis=1) >= _UNCHANGED
        rows[pending], distances[pending] = near, apart
        pending, effort, has_hits = pending[~settled], effort * _GROWTH, True
    return rows, distances
