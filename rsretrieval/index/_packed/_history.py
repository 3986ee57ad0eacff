"""Carries what a build measured over to the index that compactions have made of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsretrieval._threads import ordered_map
from rsretrieval.index._curve import CURVE_K, Curve, parse_curve, recall_at
from rsretrieval.index._format import Json
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._options import whole_number
from rsretrieval.index._packed._calibrate import Setting
from rsretrieval.index._packed._probes import assured
from rsretrieval.index._packed._scanner import Scanner
from rsretrieval.index._rows import MAX_ROWS

_EFFORT_GROWTH = 0.7  # the power of the row count by which the effort for one recall rises
_PROBES = 500
_MOST_STRETCH = 6  # the search that stands in for the truth has twice this effort
_ENOUGH = 0.975  # of the hits shared with that search


class History(NamedTuple):
    """The calibration from when the model was fitted, and what has come since."""

    rows: int
    effort: int
    curve: Curve
    balance: Setting
    growth: float
    folded: int
    keeps_originals: bool  # perhaps because they fitted a size limit, which is not stored

    @classmethod
    def parse(cls, meta: Json) -> History:
        """Raises KeyError, TypeError or ValueError if it is malformed."""
        fitted, growth = meta["fitted"], float(meta["growth"])
        if not 0 <= growth <= 2:
            raise ValueError("the growth is out of range")
        return cls(
            whole_number("rows", fitted["rows"], 1, MAX_ROWS),
            whole_number("effort", fitted["effort"], 1, MAX_ROWS),
            parse_curve(fitted["curve"]),
            Setting(*(whole_number("balance", size, 1, MAX_ROWS) for size in meta["balance"])),
            growth,
            whole_number("folded", meta["folded"], 0),
            bool(meta["keeps_originals"]),
        )

    def calibration(
        self, scanner: Scanner, rows: int, random: np.random.Generator, threads: int
    ) -> Json:
        """The same curve, at efforts that suit the present rows."""
        stretch = math.pow(max(1, rows / self.rows), _EFFORT_GROWTH)
        if self.effort * stretch < rows and rows > CURVE_K:
            stretch = self._stretch_needed(scanner, rows, stretch, random, threads)

        def scaled(effort: int) -> int:
            if effort >= self.rows - 1:  # every leaf was scanned
                return min(rows, effort + max(0, rows - self.rows))
            return min(rows, math.ceil(effort * stretch))

        curve = {scaled(effort): recall for effort, recall in self.curve}
        return {"effort": scaled(self.effort), "curve": sorted(curve.items())}

    def _stretch_needed(
        self, scanner: Scanner, rows: int, least: float, random: np.random.Generator, threads: int
    ) -> float:
        """The originals are gone, so the default search is compared with a far wider one."""
        queries = scanner.restore(random.choice(rows, min(rows, _PROBES), replace=False))
        parts = np.array_split(queries, -(-len(queries) // 10))

        def hits(stretch: float) -> RowNumbers:
            effort = math.ceil(self.effort * stretch)
            plan = CURVE_K + 1, effort, self.balance.shortlist_for(effort, CURVE_K) + 1, None, rows
            found = ordered_map(lambda part: scanner.search(part, *plan)[0], parts, threads)
            return np.concatenate(list(found))[:, 1:]  # the first is the probe itself

        truth = hits(2 * _MOST_STRETCH * least)
        goal = recall_at(self.curve, self.effort) / max(self.curve[-1][1], 1e-6)
        stretch = least
        while stretch < _MOST_STRETCH * least:
            shared = (hits(stretch)[:, :, None] == truth[:, None, :]).any(axis=2)
            if assured(shared.mean(axis=1)) >= min(goal, _ENOUGH):
                break
            stretch *= 2**0.25
        return stretch
