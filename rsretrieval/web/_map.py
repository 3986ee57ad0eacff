"""Draws the map from the collection itself: where its scenes are, and what they look like."""

import math
import time

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsretrieval.catalog import Hits
from rsretrieval.web._atlas import Atlas, Edges, Rows, View

_TINT = (94, 200, 190)
_FOUND_TINT = (255, 64, 200)  # rare in imagery
_DOT = 2  # pixels: the least that a scene covers
_OUTLINED = 12  # a footprint of this size gets an outline
_PICTURED = 5  # and one of this size its thumbnail
_PIN = 32  # a smaller scene with few neighbours gets a thumbnail of this size
_NEIGHBOURS = 5  # in the three by three squares of a pin's size around it
_LARGEST_THUMBNAIL = 1024
_SECONDS = 0.4  # of reading imagery for one picture, so that searches get their turn


def draw_footprints(atlas: Atlas, view: View, found: int | None = None) -> Image.Image:
    """Denser where more scenes lie. No scene takes a step of Python, so a million are quick.

    With `found`, only so many of the first scenes are drawn, in a colour that stands out.
    """
    dot = _DOT if found is None else 2 * _DOT
    covered, inner = np.zeros((2, view.height + 1, view.width + 1), np.int64)
    outlined = np.zeros_like(covered)
    for _, edges in atlas.within(view, dot, found):
        pixels = np.rint(edges).astype(np.int64)
        sizes = pixels[2:] - pixels[:2]
        pixels[:2] -= (sizes < dot) * (dot // 2)
        np.maximum(pixels[2:], pixels[:2] + dot, out=pixels[2:])
        _mark(covered, pixels)
        if (large := pixels[:, np.minimum(*sizes) >= _OUTLINED]).size:
            _mark(outlined, large)
            _mark(inner, large + np.array([[1], [1], [0], [0]]))
    count, outlines = (c.cumsum(0).cumsum(1)[:-1, :-1] for c in (covered, outlined - inner))
    opacity = np.where(count > 0, 120 + 25 * np.log2(np.maximum(count, 1)), 0) + 70 * (outlines > 0)
    if found is not None:  # small scenes show from afar, and large ones let the imagery through
        is_inside = inner.cumsum(0).cumsum(1)[:-1, :-1] > 0
        opacity = np.where(is_inside, 100, 240) * (count > 0)
    picture = Image.new("RGB", (view.width, view.height), _TINT if found is None else _FOUND_TINT)
    picture.putalpha(Image.fromarray(opacity.clip(0, 255).astype(np.uint8)))
    return picture


def _mark(corners: NDArray[np.int64], pixels: NDArray[np.int64]) -> None:
    """Note rectangles by their corners: sums along both axes then count those over each pixel."""
    height, width = corners.shape
    left, right = pixels[::2].clip(0, width - 1)
    top, bottom = pixels[1::2].clip(0, height - 1) * width
    for sign, x, y in ((1, left, top), (-1, right, top), (-1, left, bottom), (1, right, bottom)):
        corners += sign * np.bincount(y + x, minlength=corners.size).reshape(corners.shape)


def draw_imagery(atlas: Atlas, view: View, skip: int) -> tuple[Image.Image, int | None]:
    """Thumbnails in their places, and the `skip` that draws the rest if time ran out."""
    picture = Image.new("RGBA", (view.width, view.height))
    rows, edges = _pictured(atlas, view)
    deadline = time.monotonic() + _SECONDS
    for position in range(skip, len(rows)):
        if position > skip and time.monotonic() > deadline:
            return picture, position
        _paste(picture, atlas.scenes, int(rows[position]), np.rint(edges[:, position]).tolist())
    return picture, None


def _pictured(atlas: Atlas, view: View) -> tuple[Rows, Edges]:
    """The scenes to show and where. Their number is bounded by the view's area."""
    margin = 2 * _PIN  # what lies just outside decides on pins that reach in
    shape = view.height + 2 * margin, view.width + 2 * margin
    # Of scenes that share a centre, such as one place's dates, one is enough.
    large, small = _Grid(shape, margin, _PICTURED - 1), _Grid(shape, margin, _DOT)
    for rows, edges in atlas.within(view, margin):
        is_large = np.minimum(edges[2] - edges[0], edges[3] - edges[1]) >= _PICTURED
        large.put(rows[is_large], edges[:, is_large])
        small.put(rows[~is_large], edges[:, ~is_large])
    parts = large.scenes(), _pins(*small.scenes(), shape, margin)
    rows, edges = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    seen = (edges[2:] > 0).all(axis=0) & (edges[0] < view.width) & (edges[1] < view.height)
    # Stored order keeps an image's tiles together, and so its file open.
    order = np.flatnonzero(seen)[rows[seen].argsort(kind="stable")]
    return rows[order], edges[:, order]


class _Grid:
    """Keeps one scene for each square that holds the centre of any."""

    def __init__(self, shape: tuple[int, int], margin: int, step: int) -> None:
        self._margin, self._step = margin, step
        self._shape = shape[0] // step + 1, shape[1] // step + 1
        self._rows = np.full(math.prod(self._shape), -1, np.intp)
        self._edges = np.empty((4, len(self._rows)))

    def put(self, rows: Rows, edges: Edges) -> None:
        squares = _squares(edges, self._margin, self._step, self._shape)
        self._rows[squares], self._edges[:, squares] = rows, edges

    def scenes(self) -> tuple[Rows, Edges]:
        return self._rows[self._rows >= 0], self._edges[:, self._rows >= 0]


def _squares(edges: Edges, margin: int, step: int, shape: tuple[int, int]) -> Rows:
    """The square of each box's centre, after cutting the box to the grid."""
    x, y = (
        ((edges[axis::2] + margin).clip(0, step * count - 1).sum(axis=0) / (2 * step))
        for axis, count in enumerate(shape[::-1])
    )
    return np.asarray(y.astype(np.intp) * shape[1] + x.astype(np.intp))


def _pins(rows: Rows, edges: Edges, shape: tuple[int, int], margin: int) -> tuple[Rows, Edges]:
    """Of scenes too small to see, those with room around them, enlarged."""
    coarse = shape[0] // _PIN + 1, shape[1] // _PIN + 1
    squares = _squares(edges, margin, _PIN, coarse)
    counts = np.pad(np.bincount(squares, minlength=math.prod(coarse)).reshape(coarse), 1)
    around = np.lib.stride_tricks.sliding_window_view(counts, (3, 3)).sum(axis=(2, 3))
    apart = around.ravel()[squares] <= _NEIGHBOURS
    centres = np.rint((edges[:2] + edges[2:]) / 2)
    # Of two pins that would overlap, the earlier scene's is drawn: each square decides alike.
    rivals = counts[1:-1, 1:-1].ravel()[squares] <= _NEIGHBOURS
    gaps = np.abs(centres[:, apart, None] - centres[:, None, rivals]).max(axis=0, initial=0)
    apart[apart] = ~((gaps < _PIN) & (rows[rivals] < rows[apart, None])).any(axis=1)
    centres = centres[:, apart]
    return rows[apart], np.concatenate([centres - _PIN // 2, centres + _PIN // 2])


def _paste(picture: Image.Image, scenes: Hits, row: int, edges: list[float]) -> None:
    """Only the part in view is resized: close up, a scene is far larger than the picture."""
    left, top, right, bottom = map(int, edges)
    x0, y0 = max(left, 0), max(top, 0)
    x1, y1 = min(right, picture.width), min(bottom, picture.height)
    if x0 >= x1 or y0 >= y1:
        return
    side = min(max(right - left, bottom - top), _LARGEST_THUMBNAIL)
    if (thumbnail := scenes.thumbnail(scenes[row], side)) is None:
        return
    width, height = thumbnail.size
    across = [(x - left) * width / (right - left) for x in (x0, x1)]
    down = [(y - top) * height / (bottom - top) for y in (y0, y1)]
    part = across[0], down[0], across[1], down[1]
    picture.paste(thumbnail.resize((x1 - x0, y1 - y0), Image.Resampling.BILINEAR, part), (x0, y0))
