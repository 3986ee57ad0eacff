"""The uncompressed vectors of an index's scenes, which exact search needs."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError, RSRetrievalError
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.catalog._conditions import Mask
from rsretrieval.catalog._search import distances_between
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.features.embeddings import Features, open_features
from rsretrieval.features.encoders import spec_differences
from rsretrieval.index.store import Nearest, Space, not_finite, spans

Rows = NDArray[np.int64]

_COMPARED = 256
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Originals:
    space: Space
    known: Mask  # For each row number. At least two are.
    vectors: Callable[[Any], NDArray[Any]]  # Of known rows.

    def nearest(self, rows: Rows, k: int) -> Rows:
        """For each of `rows`, the k nearest known rows, by comparing it with them all."""
        known = np.flatnonzero(self.known)
        queries = self.space.inward(self.vectors(rows), "query")
        searches = [
            Nearest(part, min(k, len(known)), self.space.metric == "manhattan")
            for part in np.array_split(queries, min(core_count(), len(queries)))
        ]
        with Progress("Searching exactly", len(known)) as progress:
            for span in spans(len(known), self.space.dimension):
                chunk = self.space.inward(self.vectors(known[span]), "vector")
                scan = methodcaller("scan", chunk, span.start, None)
                list(ordered_map(scan, searches, len(searches)))
                progress.advance(len(chunk))
        found = []
        for search in searches:
            if (result := search.result()) is None:
                raise not_finite("A distance between two embeddings")
            found.append(known[result[0]])
        return np.vstack(found)


def find_originals(snapshot: Snapshot, features: Path | None) -> Originals | None:
    """From the given embeddings, else the index itself, else those that it was built from."""
    index = snapshot.index
    if features is not None:
        return _from_features(snapshot, open_features(features))
    if index.reader is None or index.reader.exact_vectors is not None:
        known = _comparable(snapshot)
        return Originals(index.space, known, index.vectors) if known.sum() > 1 else None
    if snapshot.features is None:
        return None
    try:
        return _from_features(snapshot, open_features(snapshot.features))
    except RSRetrievalError as error:  # They were not asked for, and may have changed since.
        _log.warning("%s", error)
        return None


def _comparable(snapshot: Snapshot) -> Mask:
    """The live rows, without the zero vectors of a cosine index, which have no direction."""
    index, rows = snapshot.index, snapshot.live.copy()
    rows[index.numbering.rows_at(index.blank)] = False
    return rows


def _from_features(snapshot: Snapshot, features: Features) -> Originals:
    def refusal(reason: str) -> InputError:
        return InputError(
            f"{features.path} does not hold the embeddings of {snapshot.path}: {reason}."
        )

    space, spec = snapshot.index.space, snapshot.meta["encoder"]
    if features.dimension != space.dimension:
        raise refusal(f"its dimension is {features.dimension}, not {space.dimension}")
    made = features.provenance
    if spec and made and (differences := spec_differences(made.encoder, spec)):
        raise refusal("; ".join(differences))
    scratch = snapshot.home if os.access(snapshot.home, os.W_OK) else None
    positions = _positions(snapshot, features, scratch)
    wanted = _comparable(snapshot)
    known = wanted & (positions >= 0)
    if known.sum() < 2:
        raise refusal("it has other ids")
    vectors = features.vectors(scratch)
    originals = Originals(space, known, lambda rows: vectors[positions[rows]])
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
    own = distances_between(originals.space.metric, stored, given)
    other = distances_between(originals.space.metric, stored, np.roll(given, 1, axis=0))
    return bool(np.mean(own <= other) > 0.75)
