# mypy: ignore-errors
"""Plain versions of the index's filters and coordinates, for an index that lacks its own."""

import numpy as np

from rsretrieval.index.store import IndexState


class _Filter(np.ndarray):
    count = property(lambda self: int(np.count_nonzero(self)))

    def without(self, rows):
        other = self.copy()
        other[rows] = False
        return other


def _filter(self, rows):
    live = self.live_rows()
    if rows is not None:
        wanted = np.zeros_like(live)
        wanted[rows] = True
        live &= wanted
    return live.view(_Filter)


def _blocks(self, size, part):
    rows = np.array_split(np.flatnonzero(self.live_rows()), part[1])[part[0]]
    for start in range(0, len(rows), size):
        yield rows[start : start + size], self.coordinates(rows[start : start + size])


if not hasattr(IndexState, "filter"):
    IndexState.filter, IndexState.blocks, IndexState.linear_map = _filter, _blocks, None
    IndexState.coordinates = lambda self, rows: self.vectors_at(self.positions_of(rows))
    IndexState.to_coordinates = lambda self, vectors: self.space.inward(vectors, "query")
