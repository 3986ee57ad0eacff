"""From `lite`'s raw features to its embedding, by what was measured on a sample of the collection.

Each part of the features is centred, and brought to the length of its weight. Then the directions
in which the samples move when they are cropped or turned are damped, as are those in which near
neighbours differ. No label is used.
"""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import FormatError
from rsretrieval.features.encoders._conform import Floats

DIMENSION = 768

Parts = Sequence[tuple[int, float]]  # the length and weight of each

_MEAN_PRIOR = 2  # the mean of very few scenes is drawn towards zero, as if by this many more
_FEWEST_FOR_NEIGHBOURS = 48  # among fewer samples, the nearest is seldom of the same kind

_MOST_AXES = 64
_NEIGHBOUR_WEIGHT = 0.7
_RIDGE = 2.0  # in mean variances of the movements; directions that move less are hardly damped

_LEVELS = 15
_MOST_BYTES = 1 << 20


@dataclass(frozen=True)
class Projection:
    parts: Parts
    mean: Floats
    gains: Floats  # the share that is left along each axis
    axes: NDArray[np.int8]  # one a row, rounded so coarsely that they compress well

    @classmethod
    def fit(cls, scenes: Floats, variants: Sequence[Floats], parts: Parts) -> Self:
        """Each of `variants` has a row for each of `scenes`, which should embed like it."""
        mean = scenes.sum(axis=0) / np.float32(len(scenes) + _MEAN_PRIOR)
        centred = cls(parts, mean, np.empty(0, np.float32), np.empty((0, DIMENSION), np.int8))
        points = centred(scenes)
        moves = [centred(variant) - points for variant in variants]
        if len(scenes) >= _FEWEST_FOR_NEIGHBOURS:
            nearest = (points @ points.T - 3 * np.eye(len(points))).argmax(axis=1)
            moves.append(_NEIGHBOUR_WEIGHT * (points[nearest] - points))
        _, spreads, axes = np.linalg.svd(np.vstack(moves, dtype=np.float64), full_matrices=False)
        count = min(_MOST_AXES, len(spreads) - 1)
        variances = spreads**2 + _RIDGE * np.square(spreads).sum() / DIMENSION + 1e-6
        gains = np.sqrt(variances[count] / variances[:count]).astype(np.float32)
        codes = np.rint(_LEVELS * axes[:count] / np.abs(axes[:count]).max(axis=1, keepdims=True))
        return replace(centred, gains=gains, axes=codes.astype(np.int8))

    def __call__(self, features: Floats) -> Floats:
        lengths, weights = zip(*self.parts, strict=True)
        parts = np.hsplit(features - self.mean, np.cumsum(lengths)[:-1])
        joined = np.hstack([w * _unit(part) for w, part in zip(weights, parts, strict=True)])
        # The features beyond the dimension share places with the unrelated ones before them.
        points, rest = joined[:, :DIMENSION], joined[:, DIMENSION:]
        points[:, DIMENSION - rest.shape[1] :] += rest

        axes = _unit(self.axes.astype(np.float32))
        # Not by BLAS, whose last bits would depend on the size of the batch.
        along = np.einsum("nd,ad->na", points, axes) * (self.gains - 1)
        return _unit(points + np.einsum("na,ad->nd", along, axes))

    def to_text(self) -> str:
        """Base64 of zlib: the number of axes, the mean and the gains as float32, then the axes."""
        floats = np.concatenate([[len(self.gains)], self.mean, self.gains]).astype("<f4")
        content = floats.tobytes() + self.axes.tobytes()
        return base64.b64encode(zlib.compress(content)).decode()

    @classmethod
    def from_text(cls, text: Any, parts: Parts) -> Self:
        length = sum(length for length, _ in parts)
        try:
            stream = zlib.decompressobj()
            content = stream.decompress(base64.b64decode(text, validate=True), _MOST_BYTES)
            count = int(np.frombuffer(content, "<f4", 1)[0])
            floats = np.frombuffer(content, "<f4", 1 + length + count)
            codes = np.frombuffer(content, np.int8, offset=floats.nbytes).reshape(-1, DIMENSION)
            if stream.eof and count == len(codes) and np.isfinite(floats).all():
                mean, gains = np.split(floats[1:], [length])
                return cls(parts, mean, gains, codes)
        except (OverflowError, TypeError, ValueError, zlib.error):
            pass
        raise FormatError("The encoder's statistics are damaged. Embed and index the source again.")


def _unit(rows: Floats) -> Floats:
    scaled: Floats = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-6)
    return scaled
