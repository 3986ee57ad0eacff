"""The footprints of a collection, held so that those in a map's view are quickly found."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rsretrieval import UsageError
from rsretrieval.catalog import Hits

Box = tuple[float, float, float, float]
Rows = NDArray[np.intp]  # positions in an atlas's scenes
Edges = NDArray[np.float64]  # (4, n): left, top, right and bottom in a view's pixels

_CHUNK = 1 << 16  # keeps a request's own arrays small, whatever the collection's size
_LEAST_DEGREES = 1e-9
_MERCATOR_POLE = 89


@dataclass(frozen=True)
class View:
    """A picture of a box in degrees. `east` may be beyond 180.

    Longitude runs evenly across it. So does latitude, unless the picture is in Web Mercator.
    """

    west: float
    south: float
    east: float
    north: float
    width: int
    height: int
    mercator: bool

    @classmethod
    def of(cls, box: tuple[float, ...], width: int, height: int, mercator: bool) -> "View":
        west, south, east, north = box
        east += 360 * (east < west)
        across = -180 <= west <= 180 and _LEAST_DEGREES <= east - west <= 360
        pole = _MERCATOR_POLE if mercator else 90
        if not (across and south >= -pole and south + _LEAST_DEGREES <= north <= pole):
            raise UsageError(
                f"A view is west, south, east, north in degrees, within {pole} of the equator, "
                "and has an area."
            )
        return cls(west, south, east, north, width, height, mercator)

    def y(self, latitudes: Edges) -> Edges:
        """Pixels from the top."""
        top, bottom = self._northing(np.array([self.north, self.south]))
        return np.asarray((top - self._northing(latitudes)) * (self.height / (top - bottom)))

    def _northing(self, latitudes: Edges) -> Edges:
        if not self.mercator:
            return latitudes
        angles = np.radians(latitudes.clip(-_MERCATOR_POLE, _MERCATOR_POLE))
        return np.asarray(np.arcsinh(np.tan(angles)))


class Atlas:
    """The boxes of some scenes, from south to north. Scenes without a place are left out."""

    def __init__(self, scenes: Hits) -> None:
        self.scenes = scenes
        boxes = scenes.boxes()
        located = len(boxes) - np.count_nonzero(np.isnan(boxes[:, 1]))
        self._rows = boxes[:, 1].argsort(kind="stable")[:located]  # NaN sorts last
        self._boxes = np.empty((4, located))
        for side, edges in zip(self._boxes, boxes.T, strict=True):
            side[:] = edges[self._rows]
        west, south, east, north = self._boxes
        east[east < west] += 360
        self._tallest = (north - south).max(initial=0)
        self.extent = self._extent() if len(self._rows) else None

    def _extent(self) -> Box:
        """The narrower of the boxes that are cut at 180 and at 0 degrees."""
        west, south, east, north = self._boxes
        turn = 360 * (west < 0)
        usual = float(west.min()), float(east.max())
        turned = float((west + turn).min()), float((east + turn).max())
        left, right = turned if turned[1] - turned[0] < usual[1] - usual[0] - 1 else usual
        if right - left >= 360:
            left, right = -180, 180
        left, right = (x - 360 * (x > 180) for x in (left, right))
        return left, float(south.min()), right, float(north.max())

    def within(
        self, view: View, margin: int, count: int | None = None
    ) -> Iterator[tuple[Rows, Edges]]:
        """In chunks, those of the first `count` scenes within `margin` pixels of the view."""
        per_x = view.width / (view.east - view.west)
        per_y = view.height / (view.north - view.south)
        if view.mercator:  # its scale grows towards the poles, so take in a little more
            per_y /= 2
        west, east = view.west - margin / per_x, view.east + margin / per_x
        south, north = view.south - margin / per_y, view.north + margin / per_y
        first = int(self._boxes[1].searchsorted(south - self._tallest))
        last = int(self._boxes[1].searchsorted(north, "right"))
        for start in range(first, last, _CHUNK):
            span = slice(start, min(start + _CHUNK, last))
            rows, boxes = self._rows[span], self._boxes[:, span]
            wanted = boxes[3] >= south
            if count is not None:
                wanted &= rows < count
            for turn in (-360, 0, 360):
                found = np.flatnonzero(
                    wanted & (boxes[0] <= east - turn) & (boxes[2] >= west - turn)
                )
                if len(found):
                    edges = boxes.take(found, axis=1)[[0, 3, 2, 1]]
                    edges[::2] = (edges[::2] + (turn - view.west)) * per_x
                    edges[1::2] = view.y(edges[1::2])
                    yield rows[found], edges
