"""Folds removals and additions in. A row that is stored keeps its records, byte for byte."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._format import Json
from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._options import BuildOptions
from rsretrieval.index._packed._build import LEAF_SIZE, build
from rsretrieval.index._packed._encoding import (
    Centres,
    encode_centres,
    encode_rows,
    leaf_means,
    route_points,
)
from rsretrieval.index._packed._history import History
from rsretrieval.index._packed._leaves import Leaves, arrange, find_homes, make_leaves
from rsretrieval.index._packed._sections import Records, Stored, write_sections
from rsretrieval.index._packed._types import Words
from rsretrieval.index._rows import Rows, spans
from rsretrieval.index._space import Floats
from rsretrieval.index._writer import SectionWriter

# The model is fitted anew once it has taken in this many times the rows that it was fitted to.
# Only then are rows coded again from their codes, and by then most of them are new.
_OUTGROWN = 3


def compact(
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
    homes = find_homes(points, summaries, nodes, threads)
    size = options.leaf_size or LEAF_SIZE
    arrivals, stayers = (np.bincount(part, minlength=shape.leaves) for part in (homes, old_leaves))
    crowd = np.flatnonzero(((arrivals > size // 2) | (arrivals + stayers > 3 * size))[homes])
    if len(crowd) > size // 2:
        fresh = make_leaves(points[crowd], -(-len(crowd) // (size * 3 // 4 + 1)), random, threads)
        members = _joined(added.__getitem__, crowd, Rows.of_stored(added[:0]), out)
        means = leaf_means(members, fresh, basis, out)
        extra = encode_centres(means, old.model.codec, shape.head, basis.unit)
        centres = Centres(
            np.vstack([centres.heads, extra.heads]), np.vstack([centres.tails, extra.tails])
        )
        every = np.arange(len(centres.heads), dtype=np.uint32)
        tree, former = arrange(centres.heads[:, : shape.head // 2], every, random)
        homes = former[find_homes(points, tree.summaries, tree.nodes, threads)].astype(np.uint32)
    elif (arrivals + stayers).all():
        return Leaves(summaries, nodes, np.concatenate([old_leaves, homes])), centres
    leaf_of = np.concatenate([old_leaves, homes])
    leaves, former = arrange(centres.heads[:, : shape.head // 2], leaf_of, random)
    return leaves, Centres(centres.heads[former], centres.tails[former])
