"""From queries to their nearest scenes: refinement by examples, and what is left out."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._queries import Query
from rsretrieval.catalog._results import Hits, hits_of
from rsretrieval.catalog._snapshot import Selection, Snapshot
from rsretrieval.datasets.geometry import to_geojson
from rsretrieval.index.store import IndexState

Found = tuple[list[int], list[float]]  # rows and distances

_log = logging.getLogger(__name__)
_PUSH = 0.5  # of the way from the unlike examples to the like ones, added beyond the latter
# A compressed copy lies a little off its original, so a near twin's can lie nearer.
_COMPRESSION_SLACK = 1.5
# An example's copy is nearer than this share of the next scene's distance: in codes, in originals.
_COPY_SHARE = (0.5, 0.05)
_LEAST_OVERLAP = 0.01  # of the smaller footprint, so that rounding does not make neighbours overlap
_MOST_NAMED = 20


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


def distances_in(index: IndexState, one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.float64]:
    """As that index measures them, through its learned map if it has one."""
    if (mapped := index.linear_map) is not None:
        one, other = (
            mapped.apply(v.reshape(-1, index.dimension)).reshape(v.shape) for v in (one, other)
        )
    return distances_between(index.metric, one, other)


def rows_meant(snapshot: Snapshot, examples: Sequence[Query]) -> list[int]:
    """The scenes that examples are, or are copies of. Those without a row need their vectors."""
    index, rows = snapshot.index, [example.row for example in examples if example.row is not None]
    share = _COPY_SHARE[index.has_originals] ** (2 if index.metric == "cosine" else 1)
    for example in examples:
        if example.row is None and index.count:
            near, _ = index.search(vector := np.asarray(example.vector), 8)
            apart = distances_in(index, index.vectors(near), vector)
            nearest = apart <= 1.1 * apart.min()
            if not apart.min() or (
                not nearest.all() and apart.min() < share * apart[~nearest].min()
            ):
                rows += near[nearest].tolist()
    return rows


class Search:
    """What all queries of one call share. Queries and examples come with their vectors."""

    like: Sequence[Query] = ()
    unlike: Sequence[Query] = ()
    exclude_source = exclude_overlap = False
    _unliked: frozenset[int] = frozenset()

    def __init__(
        self,
        snapshot: Snapshot,
        k: int,
        selection: Selection | None,
        effort: int | None,
        recall: float | None,
        exact: bool,
    ) -> None:
        self._snapshot, self._k, self._selection = snapshot, k, selection
        self._effort, self._recall, self._exact = effort, recall, exact
        self._scope = None if selection is None else selection.scope

    def refine(
        self, like: Sequence[Query], unlike: Sequence[Query], source: bool, overlap: bool
    ) -> None:
        self.like, self.unlike = like, unlike
        self.exclude_source, self.exclude_overlap = source, overlap
        if unlike:
            self._unliked = frozenset(rows_meant(self._snapshot, unlike))
            self._scope = self._without(self._unliked)

    def plain(self, query: Query) -> Hits:
        """For a search that was not refined. Its cost is what Python adds to the index's."""
        return self._hits(
            query, self._itself_first(query, self._nearest(query.vector, self._k, self._scope))
        )

    def run(self, queries: Sequence[Query]) -> list[Hits]:
        refined = [self._refined(query) for query in queries]
        if self.exclude_source or self.exclude_overlap:
            return [self._hits(query, self._elsewhere(query)) for query in refined]
        if not refined:
            return []
        found = self._nearest(np.stack([self._checked(q) for q in refined]), self._k, self._scope)
        pairs = zip(refined, zip(*found, strict=True), strict=True)
        return [self._hits(query, self._itself_first(query, own)) for query, own in pairs]

    def _nearest(self, vectors: Any, k: int, scope: Any) -> tuple[list[Any], list[Any]]:
        rows, distances = self._snapshot.index.search(
            vectors, k, self._effort, self._recall, scope, exact=self._exact
        )
        return rows.tolist(), distances.tolist()

    def _hits(self, query: Query, found: Found) -> Hits:
        snapshot = self._snapshot
        return hits_of(
            snapshot, query.name, snapshot.records.hits(*found), partial(query.picture, snapshot)
        )

    def _checked(self, query: Query) -> NDArray[Any]:
        self._snapshot.index.check_query(vector := np.asarray(query.vector))
        return vector

    def _without(self, rows: Iterable[int]) -> Any:
        scope: Any = self._snapshot.index.filter(None) if self._scope is None else self._scope
        if not hasattr(scope, "without"):
            scope = self._snapshot.index.filter(scope)
        return scope.without(np.array(sorted(set(rows)), np.int64))

    def _refined(self, query: Query) -> Query:
        """Rocchio's rule: the mean of the wanted examples, pushed away from that of the rest."""
        if not self.like and not self.unlike:
            return query
        vector = self._mean([query, *self.like])
        if self.unlike:
            vector += _PUSH * (vector - self._mean(self.unlike))
        name = " - ".join([" + ".join(_names([query, *self.like])), *_names(self.unlike)])
        return query._replace(name=name, vector=vector)

    def _mean(self, examples: Sequence[Query]) -> NDArray[np.float64]:
        vectors = np.stack([self._checked(example) for example in examples])
        return np.asarray(_directed(self._snapshot.index.metric, vectors).mean(axis=0))

    def _elsewhere(self, query: Query) -> Found:
        """The nearest scenes that --exclude-source and --exclude-overlap leave."""
        examples = (query, *self.like)
        left_out = [example.row for example in examples if example.row is not None]
        scope = self._without(left_out + (self._sources(examples) if self.exclude_source else []))
        if self.exclude_overlap:
            found = self._apart(query, scope)
        else:
            found = self._nearest(self._checked(query), self._k, scope)
        if not found[0] and self.exclude_source and self._without(left_out).count:
            _log.warning(
                "--exclude-source leaves no scene, since all are cut from the same image as %s. "
                "In one mosaic, use --exclude-overlap, which leaves out only overlapping tiles.",
                query.name,
            )
        return found

    def _sources(self, examples: Sequence[Query]) -> list[int]:
        """The rows that are cut from the examples' images."""
        images = {image for example in examples if (image := self._ground(example).path)}
        cut = self._snapshot.cut_from(sorted(images))
        for image in images - {path for path, _, _ in cut}:
            _log.warning(
                "%s is not an indexed image, so none of its tiles can be left out. If the imagery "
                "has moved, give --root.",
                image,
            )
        return [row for _, _, row in cut]

    def _apart(self, query: Query, scope: Any) -> Found:
        """The nearest scenes that overlap neither an example nor a better hit."""
        asked, vector = self._k, self._checked(query)
        examples = [self._ground(example) for example in (query, *self.like)]
        while True:
            rows, distances = self._nearest(vector, asked, scope)
            taken, kept = list(examples), list[int]()
            for position, hit in enumerate(self._snapshot.records.hits(rows, distances)):
                if len(kept) < self._k and not any(_overlap(hit, other) for other in taken):
                    taken.append(hit)
                    kept.append(position)
            if len(kept) == self._k or len(rows) < asked:
                return [rows[at] for at in kept], [distances[at] for at in kept]
            asked *= 4

    def _ground(self, example: Query) -> Hit:
        """Where an example lies, in an image and on the Earth."""
        if example.row is not None:
            return self._snapshot.records.hits([example.row], [0.0])[0]
        path, place = example.image, example.footprint
        if path and (cut := self._snapshot.cut_from([path])):
            path = self._snapshot.records.image(cut[0][2])[0]  # as the hits spell it
        outline = to_geojson(place.wkb) if place and self.exclude_overlap else None
        return Hit(
            0, "", 0, path, example.window, bbox=place.bbox if place else None, geometry=outline
        )

    def _itself_first(self, query: Query, found: Found) -> Found:
        """A scene leads its own hits, ahead of copies and of twins that estimates favour.

        Not so a file that has changed since it was embedded: then its row is no longer near.
        """
        row, (rows, distances) = query.row, found
        if row is None or not rows or self.like or self.unlike:
            return found
        if rows[0] == row:
            return found if query.read else (rows, [0.0, *distances[1:]])
        if self._selection is not None and row not in self._selection:
            return found
        distance, index = 0.0, self._snapshot.index  # for the stored vector, whatever its estimate
        if query.read is not None:
            pair = index.vectors([row, rows[0]])
            own, best = distances_in(index, pair, np.asarray(query.vector)).tolist()
            power = 0 if index.has_originals else 2 if index.metric == "cosine" else 1
            if own > best * _COMPRESSION_SLACK**power:
                return found
            distance = min(own, distances[0])
        gone = rows.index(row) if row in rows else len(rows) - 1
        del rows[gone], distances[gone]
        return [row, *rows], [distance, *distances]


def _names(examples: Sequence[Query]) -> list[str]:
    names, more = [example.name for example in examples[:_MOST_NAMED]], len(examples) - _MOST_NAMED
    return [*names, f"{more:,} more"] if more > 0 else names


def _overlap(one: Hit, other: Hit) -> bool:
    """By their windows if they are cut from one image, and else by their footprints."""
    if one.path and one.path == other.path and (one.window or other.window):
        if (a := one.window) is None or (b := other.window) is None:
            return True
        return all(a[i] < b[i] + b[i + 2] and b[i] < a[i] + a[i + 2] for i in (0, 1))
    if (
        not one.bbox
        or not other.bbox
        or one.bbox[1] >= other.bbox[3]
        or other.bbox[1] >= one.bbox[3]
    ):
        return False
    import shapely.geometry

    first, second = (shapely.make_valid(shapely.geometry.shape(h.geometry)) for h in (one, other))
    return bool(first.intersection(second).area > _LEAST_OVERLAP * min(first.area, second.area))
