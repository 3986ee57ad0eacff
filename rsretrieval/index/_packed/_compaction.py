"""Folds removals and additions in. A row that is stored keeps its records, byte for byte."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import FormatError
from rsretrieval._threads import ordered_map
from rsretrieval.index._build_options import BuildOptions, whole_number
from rsretrieval.index._container import IndexFile, Json, SectionWriter
from rsretrieval.index._layout import CURVE_K, Curve, RowNumbers, parse_curve, recall_at
from rsretrieval.index._packed._calibration import Setting, recall_lower_bound
from rsretrieval.index._packed._codec import Damaged, Scanner, shortlist_for
from rsretrieval.index._packed._codes import (
    Centres,
    encode_centres,
    encode_rows,
    leaf_means,
    route_points,
)
from rsretrieval.index._packed._leaves import Leaves, arrange, assign_leaves, make_leaves
from rsretrieval.index._packed._packing import LEAF_SIZE, build
from rsretrieval.index._packed._sections import Records, Stored, write_sections
from rsretrieval.index._packed._shape import PREFIX, Shape, Words
from rsretrieval.index._space import MAX_ROWS, Floats, Rows, spans

# The model is fitted anew once it has taken in this many times the rows that it was fitted to.
# Only then are rows coded again from their codes, and by then most of them are new.
_OUTGROWN = 3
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
        queries = scanner.restore(
            random.choice(rows, min(rows, _PROBES), replace=False).astype("u4")
        )
        parts = np.array_split(queries, -(-len(queries) // 10))

        def hits(stretch: float) -> RowNumbers:
            effort = math.ceil(self.effort * stretch)
            plan = CURVE_K + 1, effort, shortlist_for(self.balance, effort, CURVE_K) + 1
            found = ordered_map(lambda part: scanner.search(part, *plan), parts, threads)
            return np.concatenate(list(found))[:, 1:]  # the first is the probe itself

        truth = hits(2 * _MOST_STRETCH * least)
        goal = recall_at(self.curve, self.effort) / max(self.curve[-1][1], 1e-6)
        stretch = least
        while stretch < _MOST_STRETCH * least:
            shared = (hits(stretch)[:, :, None] == truth[:, None, :]).any(axis=2)
            if recall_lower_bound(shared.mean(axis=1)) >= min(goal, _ENOUGH):
                break
            stretch *= 2**0.25
        return stretch


def compact(
    file: IndexFile,
    meta: Json,
    vectors: Callable[[RowNumbers], Floats],
    keep: NDArray[np.bool_],
    added: Rows,
    out: SectionWriter,
    options: BuildOptions,
) -> Json:
    """Write the kept rows in order and then the added ones. `vectors` decodes stored rows."""
    try:
        old = Stored.map(Shape.parse(meta), float(meta["unit"]), file.array)
        history = History.parse(meta)
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, FormatError):
            raise
        raise file.damaged("its metadata is malformed") from None
    for name in old.arrays:
        file.prefetch(PREFIX + name)
    if fault := old.fault():
        raise file.damaged(fault)
    try:
        return meta | _folded(old, history, vectors, keep, added, out, options)
    except Damaged:
        raise file.damaged("a stored vector is not finite") from None


def _folded(
    old: Stored,
    history: History,
    vectors: Callable[[RowNumbers], Floats],
    keep: NDArray[np.bool_],
    added: Rows,
    out: SectionWriter,
    options: BuildOptions,
) -> Json:
    model, threads = old.model, options.threads
    folded = history.folded + len(added)
    if model.shape.bits is None or folded >= _OUTGROWN * history.rows:
        options = replace(options, keep_vectors=options.keep_vectors or history.keeps_originals)
        return build(_joined(vectors, np.flatnonzero(keep), added, out), out, options)

    random = np.random.default_rng(options.seed)
    old_leaves, *old_slots = old.locate(keep)
    leaves, centres = _place(old, old_leaves, added, out, options, random)
    added_leaves = leaves.leaf_of[len(old_leaves) :]
    new = encode_rows(added, added_leaves, centres, model.basis, model.codec, out, threads)
    coarse, fine = (
        Records([table, records], np.append(slots, len(table) + np.arange(len(added))))
        for table, records, slots in zip(
            (old.arrays["coarse"], old.arrays["fine"]), new, old_slots, strict=True
        )
    )
    shape = replace(model.shape, rows=len(leaves.leaf_of), leaves=len(leaves.summaries))
    stored = write_sections(out, model._replace(shape=shape), leaves, centres, coarse, fine)
    calibration = history.calibration(stored.scanner(history.growth), shape.rows, random, threads)
    return shape.to_json() | calibration | {"folded": folded}


def _joined(
    vectors: Callable[[RowNumbers], Floats], kept: RowNumbers, added: Rows, out: SectionWriter
) -> Rows:
    dimension = added.shape[1]
    joined = out.scratch(np.float32, (len(kept) + len(added), dimension))
    for span in spans(len(kept), -(-dimension // 8)):
        joined[span] = vectors(kept[span])
    for span in spans(*added.shape):
        joined[len(kept) :][span] = added[span]
    return Rows.of_stored(joined)


def _place(
    old: Stored,
    old_leaves: Words,
    added: Rows,
    out: SectionWriter,
    options: BuildOptions,
    random: np.random.Generator,
) -> tuple[Leaves, Centres]:
    """Give the added rows leaves. Those that crowd into one are a new kind, and get their own."""
    (shape, basis, _), threads = old.model, options.threads
    centres, summaries, nodes = old.centres(), old.arrays["summaries"], old.arrays["nodes"]
    points = route_points(added, basis, shape.head, out, threads)
    assigned = assign_leaves(points, summaries, nodes, threads)
    size = options.leaf_size or LEAF_SIZE
    arrivals, stayers = (
        np.bincount(part, minlength=shape.leaves) for part in (assigned, old_leaves)
    )
    crowd = np.flatnonzero(((arrivals > size // 2) | (arrivals + stayers > 3 * size))[assigned])
    if len(crowd) > size // 2:
        fresh = make_leaves(
            points[crowd], -(-len(crowd) // (size * 3 // 4 + 1)), random, out.scratch, threads
        )
        members = _joined(added.__getitem__, crowd, Rows.of_stored(added[:0]), out)
        means = leaf_means(members, fresh, basis, out)
        extra = encode_centres(means, old.model.codec, shape.head, basis.unit)
        centres = Centres(
            np.vstack([centres.heads, extra.heads]), np.vstack([centres.tails, extra.tails])
        )
        every = np.arange(len(centres.heads), dtype=np.uint32)
        tree, former = arrange(centres.heads[:, : shape.head // 2], every, random)
        assigned = former[assign_leaves(points, tree.summaries, tree.nodes, threads)].astype(
            np.uint32
        )
    elif (arrivals + stayers).all():
        return Leaves(summaries, nodes, np.concatenate([old_leaves, assigned])), centres
    leaf_of = np.concatenate([old_leaves, assigned])
    leaves, former = arrange(centres.heads[:, : shape.head // 2], leaf_of, random)
    return leaves, Centres(centres.heads[former], centres.tails[former])
