"""Learns from a collection's labels a linear map that brings scenes of one label together.

The map stretches the embeddings along the linear discriminants of the labels and leaves every other
direction as it is, so it can be undone and a scene still finds itself. Unlabelled scenes take part
in the fit: each under the label that it most likely has or, if no labelled scene is like it, under
a new label of its own kind, which keeps such kinds apart.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval._text import counted
from rsretrieval.index.store import LinearMap

if TYPE_CHECKING:
    from rsretrieval.features.embeddings import Features

Floats = NDArray[np.floating[Any]]
Codes = NDArray[np.intp]  # a label's number for each scene, or _UNKNOWN

_UNKNOWN = -1
_FOLDS = 3
_FEWEST_A_LABEL = 2 * _FOLDS  # so that a held-out scene has another of its label to find
_HITS = 10

# Samples of a fixed size keep memory and time the same for any number of scenes.
_MOST_LABELLED, _MOST_UNLABELLED = 12_000, 4_000
_MOST_COMPARED = 2_000  # labelled scenes in anything that compares all pairs
_BLOCK = 256

_MOST_AXES = 128
_SHRINKAGE = 0.8  # of the covariance within labels, in mean variances, times dimension / scenes
# The spread of the embeddings as they were, beside the discriminants' spread of 1. More is kept
# where there are too few unlabelled scenes to show which other kinds must stay apart.
_KEPT, _KEPT_BLIND = 0.6, 1.0
_KERNEL_RIDGE = 0.03
_NEIGHBOURS = 15
_SCENES_A_KIND, _MOST_NEW_KINDS = 50, 64
_log = logging.getLogger(__name__)


class Learned(NamedTuple):
    linear_map: LinearMap
    metric: str  # the one that it was fitted for
    record: dict[str, Any]  # for `Catalog.info`, and for `evaluate` to tell what was learned from


def learn_map(features: Features, metric: str | None, scratch: Path) -> Learned | None:
    """None if the map does not help on held-out labels. Without a `metric`, the better is taken."""
    vectors, labels, images = _sample(features, scratch)
    groups = _groups_to_hold_out(labels, images)
    points = _unit(vectors) if metric == "cosine" else vectors
    centred = points - points.mean(axis=0, dtype=np.float64).astype(np.float32)
    centred /= np.linalg.norm(centred) / len(centred) ** 0.5 or 1
    known = labels != _UNKNOWN
    kept = _KEPT if 4 * np.count_nonzero(~known) >= len(labels) else _KEPT_BLIND
    folds, labels = _folds(labels, groups), _with_new_kinds(centred, labels)

    # Whether each held-out scene's nearest held-out scenes have its label, best first.
    depth = int(np.clip(np.median(np.bincount(labels[known])) // (2 * _FOLDS), 1, _HITS))
    depth = min(depth, *map(len, folds))
    metrics = [metric] if metric else ["euclidean", "cosine"]
    plain, mapped, scored = [], [], []
    for held in folds:
        hidden, taken = labels.copy(), np.ones(len(labels), bool)
        hidden[held] = _UNKNOWN
        taken[held] = len(labels) == len(features)  # guessed at only if all unlabelled ones are
        axes, gains = _fit(centred[taken], hidden[taken], kept)
        compared = held[:_MOST_COMPARED]
        own, right, sources = points[compared], labels[compared], groups[compared]
        scored.append(sources)
        stretched = own + (own @ axes.T * (gains - 1)) @ axes
        plain.append(_relevance(own, right, sources, metrics[0], depth))
        mapped.append([_relevance(stretched, right, sources, name, depth) for name in metrics])
    before, candidates = np.concatenate(plain), np.concatenate(mapped, axis=1)
    best = int(candidates.mean(axis=(1, 2)).argmax())
    changes = candidates[best].mean(axis=1) - before.mean(axis=1)
    # The tiles of one image are one piece of evidence.
    _, group, tiles = np.unique(np.concatenate(scored), return_inverse=True, return_counts=True)
    changes = np.bincount(group, changes) / tiles
    clear = changes.mean() > 2.5 * changes.std() / len(changes) ** 0.5

    # Held-out scenes are sparse, so their first k hits lie as far off as ten in the whole index.
    k = int(np.clip(round(_HITS * len(before) / _FOLDS / len(features)), 1, depth))
    old, new = (round(float(hits[:, :k].mean()), 4) for hits in (before, candidates[best]))
    result = (
        f"precision@{k} among held-out labels goes from {old:.3f} to {new:.3f}, "
        f"a gain of {new - old:+.3f}"
    )
    if not clear or new <= old:
        _log.warning(
            "The learned map is declined, since it brings no clear gain: %s. The index is built "
            "without it.",
            result,
        )
        return None
    scenes, names = int(known.sum()), len(np.unique(labels[known]))
    source = f"{counted(scenes, 'scene')} of {names:,} labels"
    _log.info("Learned a map from %s, for the %s distance: %s.", source, metrics[best], result)
    record = {"rows": len(features), "scenes": scenes, "labels": names, "k": k}
    linear_map = LinearMap(np.zeros(points.shape[1], np.float32), *_fit(centred, labels, kept))
    return Learned(linear_map, metrics[best], record | {"before": old, "after": new})


def _sample(features: Features, scratch: Path) -> tuple[Floats, Codes, Codes]:
    """Random labelled and unlabelled scenes, in a random order.

    Each has a vector with values of at most 1, a label, and a number that it shares with the tiles
    of its image that have its label.
    """
    random = np.random.default_rng(0)
    keys, rows, names = np.empty(0), np.empty(0, np.intp), np.empty(0, object)
    paths, first = np.empty(0, object), 0
    for batch in features.records(scratch):
        keys = np.append(keys, random.random(len(batch)))
        rows = np.append(rows, first + np.arange(len(batch)))
        names = np.append(names, batch["label"].fill_null("").to_numpy(zero_copy_only=False))
        is_tile = batch["window"].is_valid().to_numpy(zero_copy_only=False)
        path = batch["path"].fill_null("").to_numpy(zero_copy_only=False)
        paths = np.append(paths, np.where(is_tile, path, ""))
        order = keys.argsort()
        labelled = names[order] != ""
        kept = np.append(order[labelled][:_MOST_LABELLED], order[~labelled][:_MOST_UNLABELLED])
        keys, rows, names, paths = keys[kept], rows[kept], names[kept], paths[kept]
        first += len(batch)

    found, codes, counts = np.unique(names, return_inverse=True, return_counts=True)
    usable = (found != "") & (counts >= _FEWEST_A_LABEL)
    if usable.sum() < 2:
        raise _too_few_labels(features, found[found != ""], counts[found != ""])
    labels = np.where(usable, usable.cumsum() - 1, _UNKNOWN)[codes]
    firsts: dict[tuple[str, str], int] = {}
    pairs = enumerate(zip(paths, names, strict=True))
    images = np.array([firsts.setdefault(pair, at) if pair[0] else at for at, pair in pairs])

    vectors = np.asarray(features.vectors(scratch)[rows])
    finite = np.isfinite(vectors).all(axis=1)  # the build names any that is not
    vectors = vectors[finite].astype(np.result_type(vectors, np.float32), copy=False)
    vectors /= np.abs(vectors).max(initial=0) or 1
    return vectors.astype(np.float32, copy=False), labels[finite], images[finite]


def _too_few_labels(features: Features, names: NDArray[Any], counts: Codes) -> InputError:
    if len(counts) > 1:
        second = counts.argsort(kind="stable")[-2]
        scenes = counted(int(counts[second]), "scene")
        has = f"too few: its second commonest label, {names[second]!r}, has {scenes}"
    elif len(counts):
        has = "only one label"
    elif "source_label" in features.schema.names:
        has = "no labels, since a label must be one value and its `label` column holds several"
    else:
        has = "no labels"
    return InputError(
        f"--learn needs two or more labels with at least {_FEWEST_A_LABEL} scenes each, and "
        f"{features.path} has {has}. Label more scenes, by class folders or a `label` column, or "
        "leave out --learn."
    )


def _groups_to_hold_out(labels: Codes, images: Codes) -> Codes:
    """The images, or else each scene alone.

    Tiles of one image are alike whatever their label, so a map that merely tells the images apart
    would seem to gain if some of them were in the fit and others held out.
    """
    known = labels != _UNKNOWN
    firsts = np.unique(images[known], return_index=True)[1]
    if np.count_nonzero(np.bincount(labels[known][firsts]) >= _FEWEST_A_LABEL) >= 2:
        return images
    _log.warning(
        "The labelled tiles come from too few images to hold whole images out. The gain below "
        "holds for other tiles of these images, and may not hold for new images."
    )
    return np.arange(len(labels))


def _folds(labels: Codes, groups: Codes) -> list[NDArray[np.intp]]:
    """The labelled scenes in parts of whole groups, that each have their share of every label."""
    known = np.flatnonzero(labels != _UNKNOWN)
    _, firsts, group = np.unique(groups[known], return_index=True, return_inverse=True)
    turns = labels[known][firsts].argsort(kind="stable").argsort()
    return [known[turns[group] % _FOLDS == fold] for fold in range(_FOLDS)]


def _fit(points: Floats, labels: Codes, kept: float) -> tuple[Floats, Floats]:
    """The map's axes and gains, for centred points with a spread of 1."""
    labels = _with_guesses(points, labels)
    directions = _discriminants(points[labels != _UNKNOWN], labels[labels != _UNKNOWN])
    spread = np.linalg.norm(points @ directions.astype(np.float32)) / len(points) ** 0.5
    axes, sizes, _ = np.linalg.svd(directions / (spread or 1), full_matrices=False)
    return axes.T.astype(np.float32), np.hypot(1, np.minimum(sizes / kept, 1000), dtype=np.float32)


def _discriminants(points: Floats, labels: Codes) -> Floats:
    """As columns, each scaled so that the scenes spread about equally far along it."""
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    means = _sums(points, labels, len(counts)) / counts[:, None].astype(np.float32)
    residuals = points - means[labels]
    within = (residuals.T @ residuals).astype(np.float64) / len(points)
    ridge = max(_SHRINKAGE / len(points), 0.01 / len(within)) * within.trace() + 1e-6
    root = np.linalg.cholesky(within + ridge * np.eye(len(within)))
    whitened = np.linalg.solve(root, (means - means.mean(axis=0)).T) / len(means) ** 0.5
    axes, apart, _ = np.linalg.svd(whitened, full_matrices=False)
    best = slice(min(len(means) - 1, _MOST_AXES))
    return np.linalg.solve(root.T, axes[:, best] / np.hypot(1, apart[best]))


def _with_guesses(points: Floats, labels: Codes) -> Codes:
    """Gives each unlabelled scene its likeliest label, by kernel ridge regression.

    Where there are many labelled scenes, they are enough, and the rest are left out.
    """
    known = labels != _UNKNOWN
    if known.all() or known.sum() > _MOST_COMPARED:
        return labels
    examples, (names, codes) = points[known], np.unique(labels[known], return_inverse=True)
    kernel = np.vstack([np.exp(-block / 4) for block in _squared_distances(examples, examples)])
    kernel[np.diag_indices(len(kernel))] += _KERNEL_RIDGE
    weights = np.linalg.solve(kernel, np.eye(len(names), dtype=np.float32)[codes])
    blocks = _squared_distances(points[~known], examples)
    guessed = labels.copy()
    guessed[~known] = names[np.concatenate([(np.exp(-b / 4) @ weights).argmax(1) for b in blocks])]
    return guessed


def _with_new_kinds(points: Floats, labels: Codes) -> Codes:
    """Groups the unlabelled scenes that lie where labelled ones are rare, under new labels."""
    unknown = np.flatnonzero(labels == _UNKNOWN)
    if len(unknown) < 2 * _NEIGHBOURS:
        return labels
    pool = np.append(unknown, np.flatnonzero(labels != _UNKNOWN)[:_MOST_COMPARED])
    share = 1 - len(unknown) / len(pool)
    count = min(max(_NEIGHBOURS, round(4.5 / share)), len(pool) // 4)
    far, nearest = [], []
    for block in _squared_distances(points[unknown], points[pool]):
        reach = np.partition(block, count, axis=1)[:, count, None]
        far.append((block[:, len(unknown) :] <= reach).sum(axis=1) < share * count / 3)
        nearest.append(block[:, : len(unknown)].argpartition(_NEIGHBOURS)[:, :_NEIGHBOURS].copy())
    # One scene may lack labelled neighbours by chance, but not most of those around it too.
    new = unknown[np.concatenate(far)[np.vstack(nearest)].mean(axis=1) > 0.5]
    if len(new) < _NEIGHBOURS:
        return labels
    extended = labels.copy()
    extended[new] = labels.max() + 1 + _clusters(points[new])
    return extended


def _clusters(points: Floats) -> Codes:
    """By k-means. The points are in a random order, so the first ones seed it."""
    centres = points[: min(1 + len(points) // _SCENES_A_KIND, _MOST_NEW_KINDS)]
    for _ in range(10):
        groups = np.concatenate([b.argmin(axis=1) for b in _squared_distances(points, centres)])
        sizes = np.bincount(groups, minlength=len(centres)).astype(np.float32)
        centres = _sums(points, groups, len(centres))[sizes > 0] / sizes[sizes > 0, None]
    return groups


def _relevance(
    points: Floats, labels: Codes, groups: Codes, metric: str, k: int
) -> NDArray[np.bool_]:
    """For each point, which of its k nearest among the other groups have its label."""
    points = _unit(points) if metric == "cosine" else points
    points = points - points.mean(axis=0)
    if metric == "manhattan":
        apart = np.stack([np.abs(points - point).sum(axis=1) for point in points])
    else:
        apart = np.vstack(list(_squared_distances(points, points)))
    apart[groups == groups[:, None]] = np.inf
    nearest = apart.argpartition(range(k))[:, :k]
    return np.asarray((labels[nearest] == labels[:, None]) & (groups[nearest] != groups[:, None]))


def _squared_distances(rows: Floats, columns: Floats) -> Iterator[Floats]:
    lengths = np.einsum("ij,ij->i", columns, columns)
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        yield np.square(block).sum(axis=1, keepdims=True) + lengths - 2 * block @ columns.T


def _sums(points: Floats, groups: Codes, count: int) -> Floats:
    return np.stack([points[groups == group].sum(axis=0) for group in range(count)])


def _unit(rows: Floats) -> Floats:
    scaled: Floats = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
    return scaled
