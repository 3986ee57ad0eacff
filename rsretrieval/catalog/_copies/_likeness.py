"""Whether two pictures are one: the second may be cropped, resized, turned, brighter or compressed.

Fingerprints, which are a picture's coarsest patterns, propose a crop and a turn. The pictures are
then aligned, and their fine detail must agree. Colour and smooth shading prove nothing, since any
two scenes of sea or forest share them.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Floats = NDArray[np.float32]

SIDE = 64  # pictures are read at this size at most
MINIATURE = 32
SHADES = 8 * 8 + 3

_FREQUENCIES = 8
_SPANS = [(0, 1), (1 / 32, 31 / 32), (1 / 16, 15 / 16), (1 / 8, 7 / 8)]
_SPANS += [(0, 15 / 16), (1 / 16, 1), (0, 7 / 8), (1 / 8, 1)]
# Crops to try, as (down, across) positions in _SPANS. Alignment finds those that lie between.
CROPS = [
    *((span, span) for span in range(4)),
    *product((4, 5), repeat=2),
    *product((6, 7), repeat=2),
    *((0, span) for span in (3, 6, 7)),
    *((span, 0) for span in (3, 6, 7)),
]

_WHOLE = np.array([(0.0, 1.0), (0.0, 1.0)])
_LEAST_SIDE, _SAMPLES = 12, 22  # samples along a side, in the rough alignment and in the fine one
_LEAST_PART = 0.6  # of a side
_BLUR = 0.6  # of a sample's spacing
_OVERHANG = 0.03  # of the outer picture's side; tiles that merely overlap stick out further
_NOISE = 0.5  # grey levels: detail this faint may be rounding or compression
# The correlation that a copy reaches, by its contrast in grey levels: faint detail suffers most.
_CONTRASTS, _AGREEMENTS = (0.25, 0.5, 1.2, 4.0), (0.7, 0.82, 0.93, 0.975)
_FAINT_AGREEMENT = 0.35


def grey(picture: Image.Image) -> Floats:
    """Brightness as JPEG defines it, which is what compression keeps best."""
    return np.asarray(picture.convert("F"), np.float32)


def miniature(picture: Floats) -> NDArray[np.uint8]:
    """A square of `MINIATURE` px, at full contrast."""
    small = np.asarray(Image.fromarray(picture).resize((MINIATURE,) * 2, Image.Resampling.BILINEAR))
    return np.asarray(np.rint((small - small.min()) * (255 / max(np.ptp(small), 1e-3))), np.uint8)


def shades(picture: Image.Image) -> NDArray[np.float16]:
    """The mean brightness of 8 by 8 blocks and the mean colour, which compression keeps."""
    blocks = np.asarray(picture.convert("F").resize((8, 8), Image.Resampling.BOX))
    colour = np.asarray(picture).mean(axis=(0, 1)) / 2  # it is kept half as exactly
    return np.append(blocks, colour).astype(np.float16)


def same_shades(own: NDArray[np.float16], others: NDArray[np.float16]) -> NDArray[np.bool_]:
    return np.asarray(np.abs(others - own).max(axis=1) < 1)


def shares_faint_detail(one: Floats, other: Floats) -> bool:
    """For pictures of the same shades, where compression may have left little else to compare."""
    if one.shape != other.shape or min(one.shape) < _SAMPLES:
        return False
    agreement, contrast = _compared(*(_sampled(each, _WHOLE, _SAMPLES) for each in (one, other)))
    return agreement >= _FAINT_AGREEMENT and contrast < _CONTRASTS[-2]


def turned(pictures: NDArray[Any], turn: int) -> NDArray[Any]:
    """One of eight: a quarter turn, with or without a flip."""
    pictures = pictures[..., :: -1 if turn & 1 else 1, :: -1 if turn & 2 else 1]
    return pictures.swapaxes(-1, -2) if turn & 4 else pictures


def crop_fingerprints(miniatures: NDArray[np.uint8]) -> Floats:
    """(n, crops, d) unit vectors. The first crop is the whole picture."""
    waves, values = _waves(), _centred(miniatures)
    down = [wave @ values for wave in waves]
    return _unit(np.stack([down[y] @ waves[x].T for y, x in CROPS], axis=1))


def turn_fingerprints(miniatures: NDArray[np.uint8]) -> Floats:
    """(n, turns, d) unit vectors. The first turn leaves the picture as it is."""
    wave = _waves()[0]
    spectra = wave @ _centred(miniatures) @ wave.T
    sign = np.resize(np.array([1, -1], np.float32), _FREQUENCIES)  # a flip negates the odd waves
    flips = np.stack(
        [spectra, spectra * sign[:, None], spectra * sign, spectra * sign * sign[:, None]], 1
    )
    return _unit(np.concatenate([flips, flips.swapaxes(-1, -2)], axis=1))


def is_featureless(picture: Floats) -> bool:
    return bool(picture.std() < _NOISE)


def shows_part(outer: Floats, inner: Floats, crop: int) -> bool:
    """Whether `inner` shows `outer`, or a part of it near that crop."""
    if (side := min(*outer.shape, *inner.shape)) < _LEAST_SIDE:
        return False
    spans = np.array([_SPANS[span] for span in CROPS[crop]], np.float64)
    for samples, least in ((_LEAST_SIDE, 0.7), (min(side, _SAMPLES), 0)):
        wanted = _sampled(inner, _WHOLE, samples)
        for _ in range(4):
            step = _alignment_step(_sampled(outer, spans, samples), wanted)
            spans += step * np.diff(spans)
            if spans.min() < -0.15 or spans.max() > 1.15 or np.diff(spans).min() < _LEAST_PART:
                return False
            if np.abs(step).max() < 0.02 / samples:
                break
        agreement, contrast = _compared(_sampled(outer, spans, samples), wanted)
        if agreement < least:
            return False
    inside = spans.min() >= -_OVERHANG and spans.max() <= 1 + _OVERHANG
    return bool(inside and agreement >= np.interp(contrast, _CONTRASTS, _AGREEMENTS))


def _sampled(picture: Floats, spans: NDArray[Any], samples: int) -> NDArray[np.float64]:
    down, across = (
        _sampler(size, span[0], span[1], samples)
        for size, span in zip(picture.shape, spans, strict=True)
    )
    return np.asarray(down @ picture @ across.T)


def _sampler(pixels: int, start: float, end: float, samples: int) -> NDArray[np.float64]:
    """Gaussian weights of evenly spaced samples. The outermost are left out, as edges differ."""
    spacing = (end - start) * pixels / samples
    centres = (start * pixels + (np.arange(1, samples - 1) + 0.5) * spacing).clip(0, pixels)
    offsets = (np.arange(pixels) + 0.5 - centres[:, None]) / (_BLUR * spacing)
    weights = np.exp(-0.5 * np.minimum(offsets**2, 200))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _alignment_step(found: NDArray[Any], wanted: NDArray[Any]) -> NDArray[np.float64]:
    """How far to move each edge of the crop, as a share of its side (Lucas and Kanade's method)."""
    samples = len(found) + 2
    inside = found[1:-1, 1:-1]
    down, across = found[2:, 1:-1] - found[:-2, 1:-1], found[1:-1, 2:] - found[1:-1, :-2]
    at = (np.arange(2, samples - 2) + 0.5) / samples
    moves = [down * (1 - at[:, None]), down * at[:, None], across * (1 - at), across * at]
    terms = np.stack([inside, *moves]).reshape(5, -1)
    terms -= terms.mean(axis=1, keepdims=True)
    normal = terms @ terms.T
    normal += np.eye(5) * (1e-3 * normal.trace() + 1e-9)  # stripes fix only one direction
    gain, *edges = np.linalg.solve(normal, terms @ wanted[1:-1, 1:-1].ravel())
    return np.reshape(edges, (2, 2)) * (1.5 / samples / max(gain, 0.1))


def _compared(one: NDArray[Any], other: NDArray[Any]) -> tuple[float, float]:
    """The correlation of two aligned pictures' detail, and its usual contrast in the stronger.

    Contrast is evened out first, so that no single edge decides.
    """
    near, wide = _smoothers(len(one))
    both = np.stack([one, other])
    detail = both - near @ both @ near.T
    energy = wide @ detail**2 @ wide.T
    one, other = detail / np.sqrt(energy + _NOISE**2)
    correlation = np.vdot(one, other) / np.sqrt(np.vdot(one, one) * np.vdot(other, other) + 1e-9)
    return float(correlation), float(np.sqrt(energy).mean(axis=(1, 2)).max())


@cache
def _smoothers(size: int) -> list[NDArray[np.float64]]:
    apart = np.subtract.outer(np.arange(size), np.arange(size))
    weights = (np.exp(-0.5 * (apart / width) ** 2) for width in (1.5, 2))
    return [each / each.sum(axis=1, keepdims=True) for each in weights]


@cache
def _waves() -> Floats:
    """For each span, cosine waves across it: (spans, frequencies, MINIATURE)."""
    centres = (np.arange(MINIATURE) + 0.5) / MINIATURE
    at = np.array([(centres - start) / (end - start) for start, end in _SPANS])[:, None]
    waves = np.cos(np.pi * np.arange(_FREQUENCIES)[:, None] * at) * ((at > 0) & (at < 1))
    return np.asarray(waves, np.float32)


def _centred(miniatures: NDArray[np.uint8]) -> Floats:
    return np.asarray(miniatures - miniatures.mean(axis=(1, 2), keepdims=True, dtype=np.float32))


def _unit(spectra: Floats) -> Floats:
    """Imagery is fainter at higher frequencies, so those are weighted up. The mean drops out."""
    weights = np.hypot(*np.indices(spectra.shape[-2:], np.float32))
    vectors = (spectra * weights).reshape(*spectra.shape[:-2], _FREQUENCIES**2)
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-6))
