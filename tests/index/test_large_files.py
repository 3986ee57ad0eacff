"""Offsets past 4 GiB, in sparse files."""

import numpy as np

from rsretrieval.index import EdgeANN, _trees
from support.index_files import put_together, take_apart
from support.index_isolation import isolated
from support.vectors import clustered

VECTORS = clustered(1200, 16)


@isolated
def test_sections_past_4_gib(build, path, monkeypatch):
    monkeypatch.setattr("rsretrieval.index.store._LEAST_WASTE", 6 << 30)  # or the hole would go
    expected = build(VECTORS[:1000]).search(VECTORS[1000:])
    put_together(path, *take_apart(path), start=5 << 30)
    index = EdgeANN.open(path)
    np.testing.assert_array_equal(index.search(VECTORS[1000:]), expected)
    index.add(VECTORS[1000:])
    index.remove([1100])
    index = EdgeANN.open(path)
    assert index.info()["bytes"] == path.stat().st_size > 5 << 30
    assert index.search(VECTORS[1199], 1)[0] == 1199 and len(index) == 1199
    path.unlink()


@isolated
def test_a_row_more_than_4_gib_into_its_section(path):
    count, dimension = 2**18 + 64, 2**14  # the last rows are past 2**32 values, let alone bytes
    last = np.random.default_rng(0).normal(size=(8, dimension)).astype(np.float32)
    EdgeANN.build(last, path, layout="forest", trees=1)
    _, meta = take_apart(path)
    meta["layout"] |= {"rows": count, "leaf_size": count}
    tree = _trees.Tree(np.zeros((count, 1), np.float32), count, 0, 0, np.zeros(1, np.uint8))
    tree.order[:] = tree.order[::-1].copy()
    sections = {
        "forest/vectors": (4 * count * dimension, last.tobytes()),
        "forest/leaves": tree.packed_order().tobytes(),
        "forest/nodes": b"",
    }
    put_together(path, sections, meta, start=4096)
    index = EdgeANN.open(path)
    np.testing.assert_array_equal(index.vectors(count - 1), last[-1])
    for how in ({"effort": 20}, {"exact": True, "mask": np.arange(count) >= count - 20}):
        rows, distances = index.search(last, 1, **how)
        assert rows.ravel().tolist() == list(range(count - 8, count)) and not distances.any()
    path.unlink()
