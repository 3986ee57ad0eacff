"""Histograms of a batch of planes, over the pixels that hold data.

Each is returned as the square roots of its shares, so that the Euclidean distance between two is
their Hellinger distance. Nothing here mixes scenes, or depends on how many there are.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float32; numpy's stubs lose that in arithmetic

_STEPS = 8  # a soft bin is counted in this many steps


class Tally:
    """Counts over the pixels of (scenes, height, width) arrays where `valid` is true."""

    def __init__(self, valid: NDArray[np.bool_]) -> None:
        # A scene with next to no valid pixels left is described by all of them.
        valid = valid | (valid.sum(axis=(1, 2), keepdims=True) < 4)
        self._sizes = valid.sum(axis=(1, 2))[:, None].astype(np.float32)
        self._valid = None if valid.all() else valid
        self._scenes = np.arange(len(valid))[:, None, None]

    def mean(self, values: Floats) -> Floats:
        """Of shape (scenes, 1, 1)."""
        kept = values if self._valid is None else values * self._valid
        means: Floats = kept.reshape(len(kept), -1).sum(axis=1, keepdims=True) / self._sizes
        return means[..., None]

    def _shares(self, codes: NDArray[np.int16], bins: int) -> Floats:
        places = codes + self._scenes * bins
        counted = places.ravel() if self._valid is None else places[self._valid]
        counts = np.bincount(counted, minlength=len(codes) * bins).reshape(-1, bins)
        shares: Floats = counts.astype(np.float32) / self._sizes
        return shares

    def of_values(self, values: Floats, bins: int) -> Floats:
        """Of values from 0 to 1, each shared between its two nearest bins."""
        steps = (bins - 1) * _STEPS + 1
        return np.sqrt(_spread(self._shares(_step(values, steps), steps), _STEPS))

    def of_pairs(self, first: Floats, second: Floats, bins: tuple[int, int]) -> Floats:
        """The joint histogram of two such values."""
        per_bin = _STEPS // 2
        rows, columns = ((count - 1) * per_bin + 1 for count in bins)
        codes = _step(first, rows) * np.int16(columns) + _step(second, columns)
        fine = self._shares(codes, rows * columns).reshape(-1, rows, columns)
        joint = _spread(_spread(fine, per_bin).swapaxes(1, 2), per_bin)
        return np.sqrt(joint.reshape(len(joint), -1))


def _step(values: Floats, steps: int) -> NDArray[np.int16]:
    # To the nearest, so that the commonest values (0, 1/2, 1) lie on no boundary.
    return np.clip(values * np.float32(steps - 1) + 0.5, 0, steps - 1).astype(np.int16)


def _spread(fine: Floats, per_bin: int) -> Floats:
    """Share each step of the last axis between the bins on either side of it."""
    coarse = fine[..., ::per_bin].copy()
    for offset in range(1, per_bin):
        between = fine[..., offset::per_bin]
        coarse[..., :-1] += between * (1 - offset / per_bin)
        coarse[..., 1:] += between * (offset / per_bin)
    return coarse
