"""Finds the scenes that show one picture, with a bounded amount of work for each scene.

Candidates are a scene's neighbours in the index, and its neighbours in a temporary index of
fingerprints, since compression or resizing can carry an embedding far from its original's.
"""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._atomic import storage_errors
from rsretrieval._progress import Progress
from rsretrieval._threads import core_count, ordered_map
from rsretrieval.catalog._copies import _likeness
from rsretrieval.catalog._copies._likeness import Floats
from rsretrieval.catalog._links import Links
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.index import EdgeANN

Rows = NDArray[np.int64]

_BATCH = 128
_NEIGHBOURS = 8  # from the index
_NEIGHBOURS_A_VIEW = 3  # from the fingerprints, for each crop and turn
_EFFORT = 600  # fixed, so that the work grows in proportion to the scenes
_LEAST_MATCH = 0.78  # of two fingerprints, for their pictures to be compared
_MOST_FAILURES = 3  # comparisons that a scene may ask for in vain
_SUMMARY = np.dtype(
    [("miniature", np.uint8, (_likeness.MINIATURE,) * 2), ("shades", np.float16, _likeness.SHADES)]
)


def link_same_pictures(
    snapshot: Snapshot, rows: Rows, links: Links, is_near: Callable[[int, int], bool]
) -> Rows:
    """Join those of the rows that show one picture, and return those whose imagery is not at hand.

    `is_near` judges by their embeddings two scenes whose pictures are equal but blank.
    """
    with storage_errors(tempfile.gettempdir()), tempfile.TemporaryDirectory() as scratch:
        comparison = _Comparison(snapshot, links, Path(scratch))
        missing = comparison.read(rows, is_near)
        comparison.compare()
    return missing


class _Comparison:
    def __init__(self, snapshot: Snapshot, links: Links, scratch: Path) -> None:
        self._snapshot, self._links, self._scratch = snapshot, links, scratch
        self._rows: Rows = np.empty(0, np.int64)  # one for each distinct picture, in order
        self._picture = lru_cache(maxsize=1024)(self._read_grey)

    def read(self, rows: Rows, is_near: Callable[[int, int], bool]) -> Rows:
        """Join equal pictures at once, and keep a `_SUMMARY` of each other one on disk."""
        seen: dict[bytes, int] = {}
        distinct, missing = list[int](), list[int]()
        batches = (rows[start : start + 16].tolist() for start in range(0, len(rows), 16))
        with (
            (self._scratch / "summaries").open("wb") as file,
            Progress("Reading", len(rows)) as progress,
        ):
            for batch in ordered_map(self._summaries, batches, core_count()):
                for row, digest, summary, is_blank in batch:
                    if not digest:
                        missing.append(row)
                    elif (first := seen.setdefault(digest, row)) == row:
                        distinct.append(row)
                        file.write(summary)
                    elif not is_blank or is_near(first, row):
                        self._links.join(first, row)
                progress.advance(len(batch))
        self._rows = np.array(distinct, np.int64)
        return np.array(missing, np.int64)

    def _summaries(self, rows: list[int]) -> list[tuple[int, bytes, bytes, bool]]:
        summaries = []
        for row in rows:
            if (picture := self._snapshot.thumbnail(row, _likeness.SIDE)) is None:
                summaries.append((row, b"", b"", False))
                continue
            digest = hashlib.blake2b(
                repr(picture.size).encode() + picture.tobytes(), digest_size=16
            )
            grey = _likeness.grey(picture)
            summary = _likeness.miniature(grey).tobytes() + _likeness.shades(picture).tobytes()
            summaries.append((row, digest.digest(), summary, _likeness.is_featureless(grey)))
        return summaries

    def compare(self) -> None:
        if (count := len(self._rows)) < 2:
            return
        summaries = np.asarray(np.memmap(self._scratch / "summaries", _SUMMARY, "r"))
        miniatures, shades = summaries["miniature"], summaries["shades"]
        in_index = self._snapshot.index.filter(self._rows)
        with self._indexed(miniatures) as by_fingerprint, Progress("Comparing", count) as progress:
            for span in _batches(count):
                own = miniatures[span]
                crops, turns = _likeness.crop_fingerprints(own), _likeness.turn_fingerprints(own)
                views = np.concatenate([crops, turns[:, 1:]], axis=1)
                queries = views.reshape(-1, views.shape[-1])
                found, apart = by_fingerprint.search(queries, _NEIGHBOURS_A_VIEW, effort=_EFFORT)
                alike = found[:: views.shape[1]].copy()  # to the whole picture, however little
                found[1 - apart**2 / 2 < _LEAST_MATCH - 0.03] = -1  # distances are estimates
                vectors = self._snapshot.index.vectors(self._rows[span])
                near, _ = self._snapshot.index.search(vectors, _NEIGHBOURS + 1, mask=in_index)
                candidates = np.hstack([found.reshape(len(own), -1), self._rows.searchsorted(near)])
                for at, position in enumerate(range(count)[span]):
                    others = np.array(sorted(set(candidates[at].tolist()) - {position, -1}), int)
                    theirs = miniatures[others]
                    self._confirm(position, others, _matches(crops[at], turns[at], theirs))
                    self._confirm_faint(
                        position,
                        alike[at][_likeness.same_shades(shades[position], shades[alike[at]])],
                    )
                progress.advance(len(own))

    def _indexed(self, miniatures: NDArray[np.uint8]) -> EdgeANN:
        with (path := self._scratch / "fingerprints").open("wb") as file:
            for span in _batches(len(miniatures)):
                file.write(_likeness.turn_fingerprints(miniatures[span])[:, 0].tobytes())
        fingerprints = np.memmap(path, np.float32, "r").reshape(len(miniatures), -1)
        return EdgeANN.build(fingerprints, self._scratch / "fingerprints.rsr", recall=0.8)

    def _confirm(self, position: int, others: NDArray[Any], matches: Floats) -> None:
        """Compare pictures, the likeliest first. `matches` is as `_matches` gives it."""
        row, failures = int(self._rows[position]), 0
        best = matches.max(axis=(1, 2, 3))
        for at in np.argsort(-best).tolist():
            if best[at] < _LEAST_MATCH or failures == _MOST_FAILURES:
                return
            other = int(self._rows[others[at]])
            if self._links.first(row) == self._links.first(other):
                continue
            is_inner, crop, turn = map(
                int, np.unravel_index(matches[at].argmax(), matches[at].shape)
            )
            outer, inner = map(self._picture, (other, row) if is_inner else (row, other))
            if _likeness.shows_part(outer, _likeness.turned(inner, turn), crop):
                self._links.join(row, other)
            else:
                failures += 1

    def _confirm_faint(self, position: int, others: NDArray[Any]) -> None:
        row, first = int(self._rows[position]), self._links.first
        for other in self._rows[others].tolist():
            if first(row) != first(other) and _likeness.shares_faint_detail(
                self._picture(row), self._picture(other)
            ):
                self._links.join(row, other)

    def _read_grey(self, row: int) -> Floats:
        picture = self._snapshot.thumbnail(row, _likeness.SIDE)
        return np.zeros((1, 1), np.float32) if picture is None else _likeness.grey(picture)


def _matches(crops: Floats, turns: Floats, others: NDArray[np.uint8]) -> Floats:
    """(others, 2, crops, turns): how well each fits inside the scene, and it inside each."""
    as_inner = crops @ _likeness.turn_fingerprints(others).swapaxes(1, 2)
    return np.stack([as_inner, _likeness.crop_fingerprints(others) @ turns.T], axis=1)


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _BATCH) for start in range(0, count, _BATCH))
