"""Files as release 0.1 wrote them. Every later release must open them: never write them again.

The catalogs index support.scenery's first 200 pictures, with a place and a date each. In each
index, scenes or rows were then added and removed, and not compacted.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from rsretrieval import Catalog
from rsretrieval.datasets import open_dataset
from rsretrieval.index import EdgeANN
from support.commands import found, succeed
from support.scenery import write_scenery
from support.vectors import recall_of

RELEASED = Path(__file__).with_name("1")
EXPECTED = json.loads((RELEASED / "hits.json").read_text())


def released_vectors():
    """The first 1,500 were indexed, the next 20 added, and the last 50 are queries."""
    return np.random.RandomState(0).normal(size=(1570, 200)) / np.arange(1, 201) ** 0.5


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "released"))


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    return write_scenery(tmp_path_factory.mktemp("images"), 201)


@pytest.mark.parametrize("name", ["packed.rsr", "forest.rsr", "bundle"])
def test_a_catalog_opens_whole_and_can_be_changed(folder, pictures, name):
    with Catalog.open(folder / name) as catalog:
        for _ in ("as released", "compacted"):
            catalog.verify()
            assert len(catalog) == 200
            assert "fields/200.png" in catalog and "fields/000.png" not in catalog
            hits = catalog.search(pictures[7], 3)
            assert [hit.id for hit in hits] == EXPECTED["ids"]
            assert [hit.distance for hit in hits] == pytest.approx(EXPECTED["distances"], abs=0.003)
            assert (hits[0].label, hits[0].bbox) == ("stripes", (7, 1.75, 7, 1.75))
            assert str(hits[0].attributes["date"]) == "2020-08-01"
            catalog.compact()


def test_packed_codes_decode_as_they_did(folder):
    vectors = released_vectors()
    with EdgeANN.open(folder / "vectors.rsr") as index:
        index.verify()
        rows, distances = index.search(vectors[1520:1523], effort=1500)
        assert rows.tolist() == EXPECTED["rows"]
        np.testing.assert_allclose(distances, EXPECTED["row_distances"], rtol=1e-5)
        index.compact()
        kept = np.arange(1520) != 5
        assert (
            recall_of(index.search(vectors[1520:])[0], vectors[:1520], vectors[1520:], mask=kept)
            > 0.93
        )


def test_the_features_folder_is_indexed_through_the_config(folder, pictures):
    succeed("index", "--config", folder / "config.toml")
    assert found(folder / "again.rsr", pictures[7], "-k", 3) == EXPECTED["ids"]


def test_the_scene_table_opens(folder, pictures):
    scenes = open_dataset(folder / "scenes.parquet", image_root=pictures[0].parents[1])
    assert len(scenes) == 200
    assert (
        Path(next(scene.path for scene in scenes if scene.id == "stripes/007.png")) == pictures[7]
    )
