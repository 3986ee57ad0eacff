"""More files as release 0.1 wrote them: other metrics, updates, a network and builtin's output.

The indexes hold `rows()`. The bundle indexes support.scenery's first 40 pictures with one random
convolution, which stands in for a network.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

from rsretrieval import Catalog
from rsretrieval.features import embed
from rsretrieval.index import EdgeANN
from support.scenery import write_scenery

RELEASED = Path(__file__).with_name("1") / "variants"
INDEXES = {
    "cosine-packed": {"metric": "cosine"},
    "cosine-forest": {"metric": "cosine", "layout": "forest", "trees": 3},
    "manhattan-forest": {"metric": "manhattan", "layout": "forest", "trees": 3},
    "originals": {"keep_vectors": True},
    "updated-packed": {},
    "updated-forest": {"layout": "forest", "trees": 3},
    "compacted-packed": {},
    "compacted-forest": {"layout": "forest", "trees": 3},
}
REMOVED = [3, 250, 405]
SENTINEL_2 = "B01 B02 B03 B04 B05 B06 B07 B08 B8A B09 B11 B12".split()  # noqa: SIM905


def rows():
    """400 were indexed and, where updated, the next 30 added. The last 5 are queries."""
    return np.random.RandomState(1).normal(size=(440, 24)) / np.arange(1, 25) ** 0.5 + 0.2


def write_imagery(folder, kind):
    if kind == "rgb":
        write_scenery(folder, 4)
        return folder
    folder.mkdir()
    random = np.random.RandomState(2)
    for number in range(4):
        values = random.randint(300, 3000, (12, 1, 1)) + random.randint(0, 400, (12, 48, 48))
        values[:, :, :: 2 + number] += 500
        shape = {"width": 48, "height": 48, "count": 12, "dtype": "uint16"}
        with rasterio.open(folder / f"{number}.tif", "w", "GTiff", **shape) as raster:
            raster.write(values.astype(np.uint16))
            if kind == "sentinel-2":
                raster.descriptions = SENTINEL_2
    return folder


def builtin_embeddings(folder, kind):
    import pyarrow.parquet as pq

    embed(write_imagery(folder / kind, kind), folder / "features", model="builtin", progress=False)
    table = pq.read_table(sorted((folder / "features").glob("*.parquet"))).sort_by("id")
    return np.array(table["embedding"].to_pylist(), np.float32)


@pytest.fixture(scope="module")
def expected():
    return json.loads((RELEASED / "hits.json").read_text())


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_answers_as_it_did_and_takes_updates(name, expected, tmp_path):
    vectors, changed = rows(), name.startswith(("updated", "compacted"))
    with EdgeANN.open(shutil.copy(RELEASED / f"{name}.rsr", tmp_path)) as index:
        index.verify()
        assert len(index) == (427 if changed else 400)
        assert index.info()["metric"] == INDEXES[name].get("metric", "euclidean")
        found, distances = index.search(vectors[-5:], 5, effort=5000)
        assert found.tolist() == expected[name]["rows"]
        np.testing.assert_allclose(distances, expected[name]["distances"], rtol=1e-4)
        np.testing.assert_allclose(index.vectors([7])[0], expected[name]["row 7"], atol=1e-5)
        if changed:
            assert not set(REMOVED) & set(index.search(vectors[0], 1000)[0].tolist())

        [added] = index.add(vectors[-1:])
        index.remove([7])
        for _ in ("updated", "compacted"):
            assert added == (430 if changed else 400)
            assert index.search(vectors[-1], 1)[0].tolist() == [added]
            assert 7 not in index.search(vectors[7], 5)[0]
            index.compact()
            index.verify()


def test_originals_stay_exact():
    vectors = rows().astype(np.float32)
    with EdgeANN.open(RELEASED / "originals.rsr") as index:
        np.testing.assert_array_equal(index.vectors(np.arange(400)), vectors[:400])
        nearest = np.linalg.norm(vectors[:400] - vectors[-1], axis=1).argsort()[:10]
        assert index.search(vectors[-1], exact=True)[0].tolist() == nearest.tolist()


def test_a_bundle_runs_its_network(expected, tmp_path):
    pictures = write_scenery(tmp_path / "images", 41)
    with Catalog.open(shutil.copytree(RELEASED / "bundle", tmp_path / "bundle")) as catalog:
        catalog.verify()
        hits = catalog.search(pictures[40], 3)
        assert [hit.id for hit in hits] == expected["bundle"]["ids"]
        assert [hit.distance for hit in hits] == pytest.approx(
            expected["bundle"]["distances"], rel=1e-3
        )
        assert catalog.add(pictures[40]).added == 1
        assert catalog.search(pictures[40], 1)[0].distance == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("kind", ["rgb", "sentinel-2", "unnamed"])
def test_builtin_embeds_as_it_did(kind, tmp_path):
    released = np.load(RELEASED / f"builtin-{kind}.npy")
    np.testing.assert_allclose(builtin_embeddings(tmp_path, kind), released, atol=2e-4)
