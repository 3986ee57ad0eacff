"""Version 1 of the builtin descriptor: colour, and texture at three scales.

Every part is unchanged by quarter turns and flips, since overhead imagery has no up. Released
indexes hold these values, so nothing here may change them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float32; numpy's stubs lose that in arithmetic

_STEPS = 8  # a soft bin is counted in this many steps

SIDE = 64  # every scene is resized to this, so a query's resolution does not matter

_NOISE = 0.004  # one step of an 8-bit picture; differences well below it count as flat

# Each part's length and weight. Textures have a weight for each scale: 64, 32 and 16 px.
_COLOUR = {"brightness": (8, 0.7), "chroma": (49, 1.2)}
_TEXTURE = {
    "shape": (20, (4.0, 2.5, 1.5)),
    "energy": (10, (2.0, 0.5, 0.7)),
    "coherence": (12, (3.5, 1.0, 1.5)),
    "directions": (4, (2.0, 0.6, 1.2)),
    "chroma_share": (2, (1.0, 2.0, 1.5)),
    "chroma_correlation": (2, (0.8, 0.3, 0.5)),
}
COLOUR_LENGTH = sum(length for length, _ in _COLOUR.values())  # the descriptor starts with these
_SCALES = 3
_SPECTRAL_BINS = 8
_SPECTRAL_WEIGHT = 1.0  # of all further bands together


class _Histograms:
    """Histograms of (scenes, height, width) arrays, over the pixels where `valid` is true.

    Each is returned as the square roots of its shares, so that the Euclidean distance between two
    is their Hellinger distance. Nothing here mixes scenes, or depends on how many there are.
    """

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
        found = np.bincount(counted, minlength=len(codes) * bins).reshape(-1, bins)
        shares: Floats = found.astype(np.float32) / self._sizes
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


def dimension(spectral_planes: int) -> int:
    texture = sum(length for length, _ in _TEXTURE.values()) * _SCALES
    return COLOUR_LENGTH + texture + 2 * _SPECTRAL_BINS * spectral_planes


def describe(batch: Floats) -> Floats:
    """Scenes of the planes valid share, red, green, blue and further bands, as embeddings."""
    return np.hstack(list(_parts(batch)), dtype=np.float32)


def _parts(batch: Floats) -> Iterator[Floats]:
    valid = batch[:, 0] > 0.99
    red, green, blue = batch[:, 1], batch[:, 2], batch[:, 3]
    grey, red_green, yellow_blue = (red + green + blue) / 3, red - green, (red + green) / 2 - blue
    counts = _Histograms(valid)
    colour = {
        "brightness": counts.of_values(grey, 8),
        "chroma": counts.of_pairs(_squash(red_green, 0.1), _squash(yellow_blue, 0.1), (7, 7)),
    }
    yield from (colour[name] * weight for name, (_, weight) in _COLOUR.items())

    planes: list[Floats] = [grey, red_green, yellow_blue]
    clear = valid
    for scale in range(_SCALES):
        texture = _texture(planes[0], planes[1], planes[2], clear)
        yield from (texture[name] * weights[scale] for name, (_, weights) in _TEXTURE.items())
        planes = [_halve(plane) for plane in planes]
        clear = _halve(clear.astype(np.float32)) == 1

    further = batch.swapaxes(0, 1)[4:]
    for band in further:
        weight = _SPECTRAL_WEIGHT / len(further) ** 0.5
        # The ratio to the visible bands, as in a vegetation index, is the same in sun and shade.
        ratio = band / (np.abs(band) + np.abs(grey) + _NOISE)
        yield from (counts.of_values(values, _SPECTRAL_BINS) * weight for values in (band, ratio))


def _texture(
    grey: Floats, red_green: Floats, yellow_blue: Floats, valid: NDArray[np.bool_]
) -> dict[str, Floats]:
    # The rim of a nodata area is no edge in the scene.
    inner = _shrink(valid)
    counts = _Histograms(inner)
    dx, dy = gradient(grey)
    energy = dx * dx + dy * dy
    slope = np.sqrt(energy)

    return {
        "shape": _shape(grey, slope, counts),
        **_structure(dx, dy, energy, _Histograms(_shrink(inner))),
        "directions": _directions(dx, dy, slope, counts),
        **_colour_edges((red_green, yellow_blue), dx, dy, energy, counts),
    }


def _colour_edges(
    chroma: tuple[Floats, Floats], dx: Floats, dy: Floats, energy: Floats, counts: _Histograms
) -> dict[str, Floats]:
    """How strong edges of colour are beside those of brightness, and whether they go together."""
    grey_energy = counts.mean(energy) + _NOISE**2
    shares, correlations = [], []
    for plane in chroma:
        cx, cy = plane[:, 1:-1, 2:] - plane[:, 1:-1, :-2], plane[:, 2:, 1:-1] - plane[:, :-2, 1:-1]
        own = counts.mean(cx * cx + cy * cy) + _NOISE**2
        shares.append(np.log(own / grey_energy)[:, 0] / 8)
        correlations.append((counts.mean(cx * dx + cy * dy) / np.sqrt(own * grey_energy))[:, 0])
    return {"chroma_share": np.hstack(shares), "chroma_correlation": np.hstack(correlations)}


def _shape(grey: Floats, slope: Floats, counts: _Histograms) -> Floats:
    """How much is slope, spot, line or saddle, and dark or bright: from the second derivatives."""
    across = grey[:, 1:-1, 2:] + grey[:, 1:-1, :-2]
    down = grey[:, 2:, 1:-1] + grey[:, :-2, 1:-1]
    twist = (grey[:, 2:, 2:] + grey[:, :-2, :-2] - grey[:, 2:, :-2] - grey[:, :-2, 2:]) / 2
    laplacian = across + down - 4 * grey[:, 1:-1, 1:-1]
    curvature = np.sqrt(laplacian * laplacian + np.square(across - down) + twist * twist)
    hollow = 0.5 + 0.5 * laplacian / (curvature + _NOISE)
    return counts.of_pairs(hollow, curvature / (curvature + slope + _NOISE), (5, 4))


def _structure(dx: Floats, dy: Floats, energy: Floats, counts: _Histograms) -> dict[str, Floats]:
    """The structure tensor: how strong nearby gradients are, and how far they agree."""
    local = _blur(energy) + 1e-5
    coherence = (np.square(_blur(dx * dx - dy * dy)) + 4 * np.square(_blur(dx * dy))) / local**2
    return {
        "energy": counts.of_values((np.log2(local) + 18) / 20, 10),
        "coherence": counts.of_pairs(coherence, local / (local + counts.mean(local)), (4, 3)),
    }


def _directions(dx: Floats, dy: Floats, slope: Floats, counts: _Histograms) -> Floats:
    """Harmonics of the gradients' directions: 2 for rows and roads, 4 for a street grid."""
    doubled = np.empty(slope.shape, np.complex64)  # unit vectors at twice the gradient's angle
    length = slope + 1e-9
    doubled.real, doubled.imag = dx / length, dy / length
    doubled *= doubled
    weights = slope / (slope + 5 * _NOISE)
    terms: NDArray[Any] = weights
    harmonics = []
    for _ in range(4):
        terms = terms * doubled
        harmonics.append(np.abs(counts.mean(terms))[:, 0])
    strengths: Floats = np.sqrt(np.hstack(harmonics) / (counts.mean(weights)[:, 0] + 0.01) + 1e-4)
    return strengths


def gradient(plane: Floats) -> tuple[Floats, Floats]:
    """Scharr's, which favours no direction."""
    across, down = plane[:, :, 2:] - plane[:, :, :-2], plane[:, 2:] - plane[:, :-2]
    return (
        across[:, 1:-1] + 0.3 * (across[:, 2:] + across[:, :-2]),
        down[:, :, 1:-1] + 0.3 * (down[:, :, 2:] + down[:, :, :-2]),
    )


def _blur(plane: Floats) -> Floats:
    rows = plane[:, :-2] + plane[:, 2:] + 2 * plane[:, 1:-1]
    blurred: Floats = (rows[:, :, :-2] + rows[:, :, 2:] + 2 * rows[:, :, 1:-1]) / 16
    return blurred


def _halve(plane: Floats) -> Floats:
    rows = plane[:, ::2] + plane[:, 1::2]
    return (rows[:, :, ::2] + rows[:, :, 1::2]) / 4


def _shrink(valid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The inner pixels whose eight neighbours are valid too."""
    rows = valid[:, :-2] & valid[:, 1:-1] & valid[:, 2:]
    return rows[:, :, :-2] & rows[:, :, 1:-1] & rows[:, :, 2:]


def _squash(values: Floats, knee: float) -> Floats:
    """To 0..1, with the most detail near zero, where the colours of land are."""
    return 0.5 + 0.5 * values / (np.abs(values) + knee)
