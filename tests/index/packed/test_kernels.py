"""The kernels of every processor agree."""

from pathlib import Path

import numpy as np

from rsretrieval.index import EdgeANN
from rsretrieval.index._packed._codec import MAX_BITS, Codec
from rsretrieval.index._packed._shape import spans_of
from support.native import run_c
from support.vectors import clustered


def test_neon_and_this_processor_agree_with_scalar_and_with_each_other(tmp_path):
    source = Path(__file__).with_name("kernels.c")
    _, here = run_c(source, "host", tmp_path).split()
    assert run_c(source, "aarch64", tmp_path).split() == ["dotprod", here]


def test_the_scalar_kernel_gives_the_same_hits_and_distances(path, monkeypatch):
    vectors, queries = clustered(2500, 300), clustered(100, 300, seed=1)
    rows, distances = EdgeANN.build(vectors, path).search(queries)
    monkeypatch.setenv("RSR_KERNEL", "scalar")
    index = EdgeANN.open(path)
    assert index.info()["kernel"] == "scalar"
    found = index.search(queries)
    np.testing.assert_allclose(found[1], distances, rtol=1e-4)
    assert (found[0] == rows).mean() > 0.99


def test_the_trellis_beats_the_best_scalar_quantiser_at_every_width():
    lloyd_max = [0.3634, 0.1175, 0.03454, 0.009497, 0.002505, 0.000644, 0.000164]
    rows = np.random.default_rng(0).standard_normal((400, 256), np.float32)
    rows[:, :128] = 0
    for bits, limit in zip(range(1, MAX_BITS + 1), lloyd_max, strict=True):
        codec = Codec(spans_of(256, (0, 0, 0, bits)), np.ones(128, np.float32))
        decoded = codec.decode_tails(codec.encode(rows)[1])
        # The gain stretches a row on purpose, so compare directions.
        cosines = (
            (rows * decoded).sum(1) / np.linalg.norm(rows, axis=1) / np.linalg.norm(decoded, axis=1)
        )
        assert np.mean(1 - cosines**2) < 0.9 * limit, bits
