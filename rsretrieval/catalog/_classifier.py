"""A small model that tells one kind of scene from the rest, learned from a few examples.

It is kernel ridge regression to 1 for liked examples and 0 for unliked ones. Scenes drawn at
random stand in as weak negatives, so that liked examples alone are enough.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

BACKGROUND_ROWS = 1024

_SHARPNESS = 2.5  # the kernel is exp(-_SHARPNESS * (1 - cosine))
_LIFT = 0.5  # of the usual length: see `Classifier._on_sphere`
_RIDGE = 0.03
# The weight of all background scenes together: before any unliked example, and after many.
_BACKGROUND_WEIGHT, _LATE_BACKGROUND_WEIGHT = 1.15, 0.18
_MOST_WEIGHT_OF_ONE = 0.005  # in a small collection, where few scenes share that weight
# Scoring a scene costs one product with each centre, so their number is bounded.
_EXAMPLE_CENTRES, _BACKGROUND_CENTRES = 320, 192
MOST_EXAMPLES = 4096  # of each sign
_UNLIKES_TO_TRUST = 10  # with this many, a score of one half is the border between the two kinds
_GAP = 0.1
_VARIETY = 0.3  # how much doubt `most_informative` gives up for a scene unlike its earlier picks


class Classifier:
    """Fitted when it is made. All vectors are in one space, in which distances are Euclidean."""

    def __init__(self, liked: Floats, unliked: Floats, background: Floats) -> None:
        random = np.random.default_rng(0)

        def some(vectors: Floats, most: int) -> Floats:
            return vectors if len(vectors) <= most else random.permutation(vectors)[:most]

        liked, unliked = some(liked, MOST_EXAMPLES), some(unliked, MOST_EXAMPLES)
        everything = np.vstack([liked, unliked, background])
        usual = background if len(background) > 1 else everything
        self._mean = usual.mean(axis=0, dtype=np.float64).astype(np.float32)
        spread = np.sqrt(np.square(usual - self._mean, dtype=np.float64).sum(axis=1).mean())
        self._scale = np.float32(1 / spread if spread else 1)
        self._unlikes = len(unliked)

        room = max(_EXAMPLE_CENTRES // 2, _EXAMPLE_CENTRES - len(unliked))
        centres = [some(liked, room)]
        centres += [some(unliked, _EXAMPLE_CENTRES - len(centres[0]))]
        centres += [some(background, _BACKGROUND_CENTRES)]
        self._centres = self._on_sphere(np.vstack(centres))
        # Nyström's features: their products reproduce the kernel, so the fit is a linear one.
        sizes, axes = np.linalg.eigh(_kernel(self._centres, self._centres).astype(np.float64))
        kept = sizes > 1e-4
        self._to_features = axes[:, kept] / np.sqrt(sizes[kept])

        late = _LATE_BACKGROUND_WEIGHT
        share = late + (_BACKGROUND_WEIGHT - late) / (1 + len(unliked))
        weights = np.full(len(everything), 1 / _RIDGE)
        weights[len(liked) + len(unliked) :] *= share * min(
            1 / max(len(background), 1), _MOST_WEIGHT_OF_ONE
        )
        features = self._features(self._on_sphere(everything))
        precision = (features.T * weights) @ features + np.eye(features.shape[1])
        self._covariance = np.linalg.inv(precision)
        of_liked = features[: len(liked)]
        solution = self._covariance @ of_liked.sum(axis=0) / _RIDGE
        self._coefficients = (self._to_features @ solution).astype(np.float32)
        leverage = ((of_liked @ self._covariance) * of_liked).sum(axis=1) / _RIDGE
        # What a liked example would score on average, had it been left out of the fit.
        self._held_out_score = float(np.mean((of_liked @ solution - leverage) / (1 - leverage)))
        self._likes = len(liked)

    def scores(self, vectors: Floats) -> Floats:
        """Near 1 for the liked kind and near 0 for others. They may overshoot either."""
        return np.asarray(_kernel(self._on_sphere(vectors), self._centres) @ self._coefficients)

    def cut_off(self, sample_scores: Callable[[], Floats], scenes: int) -> float:
        """The score that parts the kind from the rest, given a random sample of the scenes' scores.

        Without unliked examples precision cannot be measured, but recall squared over the number
        of scenes returned rises and falls with precision times recall.
        """
        if self._unlikes >= _UNLIKES_TO_TRUST or not scenes:
            return 0.5
        # The more dimensions an encoder uses, the lower a kind scores, so the cut-off follows the
        # held-out examples. One or two of those say little, and a typical score weighs more.
        held_out, trust = np.clip(self._held_out_score, 0, 1), min((self._likes - 1) / 4, 1)
        usual = held_out + (0.74 - held_out) * (0.5 - trust / 4)
        cuts = np.arange(0.4 - trust * np.clip(0.4 - 0.7 * held_out, 0, 0.3), 0.905, 0.01)
        recall = 1 / (1 + np.exp((cuts - usual) / 0.07))
        scores = np.sort(sample_scores())

        def share_above(cut: Any) -> Any:
            return 1 - scores.searchsorted(cut) / len(scores)

        best = cuts[np.argmax(recall**2 / (share_above(cuts) * scenes + self._likes))]
        # A kind that stands apart leaves a gap in the scores, and ends there.
        tops = np.arange(best, cuts[0] - _GAP, -0.01)
        is_gap = share_above(tops - _GAP) - share_above(tops) < 0.01 * share_above(tops)
        best = tops[is_gap.argmax()] - _GAP / 2 if is_gap.any() else best
        return round(float(best + (0.5 - best) * self._unlikes / _UNLIKES_TO_TRUST), 2)

    def most_informative(self, candidates: Floats, count: int) -> list[int]:
        """Positions of candidates that are in doubt, and that no earlier pick would settle."""
        points = self._on_sphere(candidates)
        features = self._features(points)
        doubt = -np.abs(self.scores(candidates) - 0.5).astype(np.float64)
        covariance = _kernel(points, points) + (features @ self._covariance - features) @ features.T
        at_first = covariance.diagonal().clip(1e-6)
        left, updates = at_first.copy(), np.zeros((min(count, len(points)), len(points)))
        picks: list[int] = []
        for update in updates:
            picks.append(pick := int(np.argmax(doubt + _VARIETY * np.sqrt(left / at_first))))
            doubt[pick] = -np.inf
            # The variance that a mark on this pick would remove, whichever way the mark goes.
            shared = covariance[pick] - updates[:, pick] @ updates
            update[:] = shared / np.sqrt(left[pick] + _RIDGE)
            left = (left - update**2).clip(0)
        return picks

    def _on_sphere(self, vectors: Floats) -> Floats:
        """Directions from the collection's mean, which suit common and unusual kinds alike.

        One more, constant coordinate keeps apart the vectors that differ only in length.
        """
        points = np.zeros((len(vectors), vectors.shape[1] + 1), np.float32)
        np.subtract(vectors, self._mean, out=points[:, :-1])
        points *= self._scale
        points[:, -1] = _LIFT
        points /= np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
        return points

    def _features(self, points: Floats) -> NDArray[np.float64]:
        return np.asarray(_kernel(points, self._centres) @ self._to_features)


def _kernel(points: Floats, others: Floats) -> Floats:
    values = points @ others.T
    values -= 1
    values *= _SHARPNESS
    return np.asarray(np.exp(values, out=values))
