"""The real sets: 64 px tiles of EuroSAT and UC Merced, embedded by the product's encoders."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from benchmarks.ann.lab import note
from benchmarks.ann.sets import QUERIES, Floats, is_set, new_set

REAL_ROWS = 163_200  # The paper's Hi-UCD
ENCODERS = ("lite", "builtin")  # Each gives a set of its name.
_SIDE = 64
_DIMENSION = 768
_TURNS = 8  # Four quarter turns, each also flipped; turn 0 leaves a tile as it is.

Tiles = NDArray[np.uint8]
View = tuple[int, int]  # A tile's number and its turn


def embed_sets(eurosat: Path, ucmerced: Path, work: Path) -> None:
    """Make the sets `real`, `lite` and `builtin` in the work folder, unless they are there."""
    missing = [name for name in ("real", *ENCODERS) if not is_set(work / name)]
    if not missing:
        return
    tiles = np.concatenate([read_tiles(eurosat, _SIDE), read_tiles(ucmerced, 4 * _SIDE)])
    for name in missing:
        note(f"embedding {len(tiles):,} tiles for the set `{name}`")
        (embed_real if name == "real" else embed_once)(tiles, work / name)


def read_tiles(folder: Path, side: int) -> Tiles:
    """Cut every image, brought to `side` px first since a few of UC Merced's are off by some."""
    from rsretrieval.datasets import open_dataset

    count, tiles = side // _SIDE, []
    for scene in open_dataset(folder):
        with Image.open(scene.path) as image:
            pixels = np.asarray(image.convert("RGB").resize((side, side)))
        grid = pixels.reshape(count, _SIDE, count, _SIDE, 3).swapaxes(1, 2)
        tiles.append(grid.reshape(-1, _SIDE, _SIDE, 3))
    return np.concatenate(tiles)


def split(tiles: int, rows: int) -> tuple[list[View], list[View]]:
    """Queries, and a shuffled base of every other tile, filled up to `rows` with turned copies."""
    rng = np.random.default_rng(0)
    order = rng.permutation(tiles).tolist()
    held, kept = order[:QUERIES], order[QUERIES:]
    turns = {tile: [0, *rng.permutation(np.arange(1, _TURNS)).tolist()] for tile in kept}
    base = [(tile, turns[tile][copy]) for copy in range(_TURNS) for tile in kept][:rows]
    return [(tile, 0) for tile in held], [base[i] for i in rng.permutation(len(base))]


def embed_real(tiles: Tiles, folder: Path) -> None:
    queries, base = split(len(tiles), REAL_ROWS)
    vectors = _embed(tiles, queries + base, "efficientnet-lite0", _SIDE)
    projection = np.random.default_rng(0).standard_normal((vectors.shape[1], _DIMENSION))
    _store(vectors @ (projection / np.sqrt(_DIMENSION)).astype(np.float32), folder)


def embed_once(tiles: Tiles, folder: Path) -> None:
    """By the encoder that the folder is named for. It gives a turned tile the same vector."""
    queries, base = split(len(tiles), len(tiles) - QUERIES)
    _store(_embed(tiles, queries + base, folder.name, None), folder)


def _store(vectors: Floats, folder: Path) -> None:
    with new_set(folder, len(vectors) - QUERIES, vectors[:QUERIES]) as base:
        base[:] = vectors[QUERIES:]


def _embed(tiles: Tiles, views: Sequence[View], model: str, input_size: int | None) -> Floats:
    from rsretrieval._progress import Progress
    from rsretrieval.datasets import Pixels
    from rsretrieval.datasets.pixels import ReadOptions, pixels_from_array
    from rsretrieval.features import load_encoder

    def pixels(view: View) -> Pixels:
        tile, turn = view
        turned = np.rot90(tiles[tile], turn % 4)
        return pixels_from_array(turned[:, ::-1] if turn >= 4 else turned, ReadOptions(min_valid=0))

    loaded = load_encoder(model, input_size=input_size)
    encoder = loaded.bind(map(pixels, views[: loaded.sample_size]))
    vectors = np.empty((len(views), encoder.dimension), np.float32)
    with Progress("Embedding", len(views), unit="tiles") as progress:
        for start in range(0, len(views), encoder.batch_size):
            batch = views[start : start + encoder.batch_size]
            prepared = [encoder.prepare(pixels(view)) for view in batch]
            vectors[start : start + len(batch)] = encoder.encode(prepared)
            progress.advance(len(batch))
    return vectors
