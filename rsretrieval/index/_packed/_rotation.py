"""Fits the rotation to a sample: its mean, its principal axes, and how many of them to store."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._packed._codec import BLOCK, SET, Rotation
from rsretrieval.index._packed._shape import HEADS, normal_bytes, span_sizes, spans_of
from rsretrieval.index._space import Floats, Rows, spans

Doubles = NDArray[np.float64]

_SAMPLE_ROWS = 16_384
_SAMPLE_VALUES = 1 << 24
_ROWS_AN_AXIS = 8  # with fewer, an axis fits the sample's noise
_STRAY = 30  # times the median distance from the centre
_EXACT_UP_TO = 1024  # dimensions; a larger eigenproblem takes too long
_HEAD_SHARE = 0.7  # of the variance, for the coarse code to rank by


@dataclass(frozen=True)
class Basis:
    mean: Floats
    table: NDArray[Any]  # the normals of reflections, or a matrix
    factors: Floats  # their pivots, or its scales
    unit: float  # a power of two that brings rotated rows into the range of float16

    @cached_property
    def rotation(self) -> Rotation:
        return Rotation(self.mean, self.table, self.factors, spans_of(len(self.mean)))

    def as_matrix(self) -> Basis:
        """The same rotation, rounded to a matrix of bytes with a scale for each row."""
        dimension = len(self.mean)
        about_zero = replace(self, mean=np.zeros_like(self.mean))
        exact = about_zero.rotation.rotate(np.eye(dimension, dtype=np.float32)).T
        width = len(exact)
        exact = np.pad(exact, ((0, 0), (0, width - dimension))).astype(float)
        entries = np.rint(exact * 127 / np.abs(exact).max(axis=1, keepdims=True).clip(1e-9))
        scales = (entries * exact).sum(axis=1) / np.square(entries).sum(axis=1).clip(1)
        panels = entries.reshape(-1, BLOCK, width // 4, 4).swapaxes(1, 2)
        table = (panels + 128).astype(np.uint8).ravel()
        return replace(self, table=table, factors=scales.astype(np.float32))


def fit_basis(rows: Rows, table_bytes: int, random: np.random.Generator) -> tuple[Basis, int]:
    """A basis whose table fits in `table_bytes`, and the head that suits the spectrum."""
    count, dimension = rows.shape
    size = min(count, _SAMPLE_ROWS, max(1, _SAMPLE_VALUES // dimension))
    sample = rows[np.sort(random.choice(count, size, replace=False))]
    reach = _distances(sample, np.median(sample[:: -(-size // 512)], axis=0))
    # One stray row would otherwise claim the mean and the scale.
    if typical := float(np.median(reach)):
        sample = sample[reach <= _STRAY * typical]
    mean = sample.mean(axis=0, dtype=float).astype(np.float32)
    sample = sample - mean
    total = float(np.square(_distances(sample, 0 * mean)).mean())
    variances, axes = _principal_axes(sample, _affordable(sample.shape, table_bytes), random)
    unit = 2.0 ** np.clip(np.frexp(np.sqrt(total) or 1)[1] - 4, -100, 100)
    heads = [head for head in HEADS if head <= max(HEADS[0], len(variances))]
    enough = (head for head in heads if variances[:head].sum() >= _HEAD_SHARE * total)
    return Basis(mean, *_reflections(axes), float(unit)), next(enough, heads[-1])


def _distances(sample: Floats, centre: Floats) -> Doubles:
    parts = (sample[span].astype(float) - centre for span in spans(*sample.shape))
    return np.concatenate([np.sqrt(np.einsum("ij,ij->i", part, part)) for part in parts])


def _affordable(shape: tuple[int, ...], table_bytes: int) -> int:
    """How many axes to keep. Those of the last span would only be mixed together again."""
    count, dimension = shape
    starts = spans_of(dimension)[:, 0]
    most = min(int(starts[starts < dimension][-1]), count // _ROWS_AN_AXIS)
    while most and normal_bytes(dimension, most) + 4 * (2 + SET) * most > table_bytes:
        most = (most - 1) // 8 * 8
    return most


def _principal_axes(
    sample: Floats, wanted: int, random: np.random.Generator
) -> tuple[Doubles, Doubles]:
    """Up to `wanted` variances, largest first, and their axes as columns."""
    count, dimension = sample.shape
    if not wanted:
        return np.empty(0), np.empty((dimension, 0))
    # In float64, so that rounding to bytes hides how the BLAS shared out its sums.
    frame = None
    if dimension > _EXACT_UP_TO:
        frame = random.standard_normal((dimension, min(dimension, wanted + BLOCK)))
        for _ in range(3):  # subspace iteration
            parts = (sample[span].astype(float) for span in spans(count, dimension))
            frame = np.linalg.qr(np.asarray(sum(part.T @ (part @ frame) for part in parts)))[0]
    parts = (sample[span].astype(float) for span in spans(count, dimension))
    seen = parts if frame is None else (part @ frame for part in parts)
    variances, axes = np.linalg.eigh(np.asarray(sum(part.T @ part for part in seen)) / count)
    kept = np.flatnonzero(variances > 1e-9 * max(variances[-1], 0))[::-1][:wanted]
    kept = kept[: len(kept) // SET * SET]
    return variances[kept], axes[:, kept] if frame is None else frame @ axes[:, kept]


def _reflections(axes: Doubles) -> tuple[NDArray[np.int8], Floats]:
    """Householder's QR, with each normal rounded before the next is taken from what it leaves."""
    dimension, count = axes.shape
    rest = np.ascontiguousarray(axes.T)
    normals = np.zeros((count, sum(span_sizes(dimension))))
    for j in range(count):
        normal = rest[j, j:] * (-1 if rest[j, j] < 0 else 1)
        normal[0] += np.linalg.norm(normal)
        normal = np.rint(normal * 127 / max(np.abs(normal[1:]).max(), 1e-4))
        normals[j, j:dimension] = normal
        # Not through the BLAS, whose threads cost more than they give on a product this small.
        along = np.einsum("ij,j->i", rest[j + 1 :, j:], normal) * (2 / np.square(normal).sum())
        rest[j + 1 :, j:] -= np.outer(along, normal)
    sets = normals.reshape(-1, SET, normals.shape[1])
    overlaps = np.einsum("sik,sjk->sij", sets, sets).reshape(count, SET)
    pivots = np.column_stack([normals.diagonal(), 2 / np.square(normals).sum(axis=1), overlaps])
    interleaved = np.triu(normals, 1).reshape(sets.shape).transpose(0, 2, 1)
    stored = np.arange(normals.shape[1]) >= np.arange(0, count, SET)[:, None] // BLOCK * BLOCK
    return interleaved[stored].ravel().astype(np.int8), pivots.astype(np.float32)
