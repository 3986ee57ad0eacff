"""Files of the second formats. Every later release must open them: never write them again.

vectors.rsr holds `rows()`, with a rotation matrix, sketches, cutoffs and locators. scenes.rsr
indexes support.scenery's first 60 pictures by `lite`, with records of version 2. learned.rsr holds
`rows()` with labels and a learned map.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from rsretrieval import Catalog
from rsretrieval.catalog import Marks
from rsretrieval.features import load_encoder
from rsretrieval.index import EdgeANN
from support.encoders import embedded, multispectral, picture
from support.scenery import write_scenery

RELEASED = Path(__file__).with_name("2")
COLLECTIONS = {
    "small": lambda: [picture(seed) for seed in range(50)],
    "large": lambda: [picture(seed, side=128) for seed in range(3)],
    "multispectral": lambda: [multispectral(seed) for seed in range(3)],
}


def rows():
    """The last three are queries. Row i is of the kind i % 4."""
    values = np.random.RandomState(0).normal(size=(4203, 160)) / np.arange(1, 161) ** 0.7
    values[np.arange(4203), 40 + np.arange(4203) % 4] += 0.3
    return values.astype(np.float32)


@pytest.fixture(scope="module")
def expected():
    return json.loads((RELEASED / "hits.json").read_text())


@pytest.mark.parametrize("name", ["vectors.rsr", "learned.rsr"])
def test_an_index_answers_as_it_did(name, expected, tmp_path):
    with EdgeANN.open(shutil.copy(RELEASED / name, tmp_path)) as index:
        for _ in ("as released", "compacted"):
            index.verify()
            found, distances = index.search(rows()[-3:], 5, effort=len(index))
            assert found.tolist() == expected[name]["rows"]
            np.testing.assert_allclose(distances, expected[name]["distances"], rtol=1e-4)
            np.testing.assert_allclose(index.vectors([7])[0], expected[name]["row 7"], atol=1e-4)
            assert index.search(rows()[:50], 1)[0].ravel().tolist() == list(range(50))
            index.compact()


def test_a_learned_catalog_knows_what_it_learned_from():
    with Catalog.open(RELEASED / "learned.rsr") as catalog:
        assert catalog.info()["learned"]["labels"] == 4
        assert catalog.evaluate(queries=50).learned_queries == 50


def test_a_catalog_by_lite_opens_whole_and_can_be_changed(expected, tmp_path):
    pictures = write_scenery(tmp_path / "images", 61)
    with Catalog.open(shutil.copy(RELEASED / "scenes.rsr", tmp_path)) as catalog:
        catalog.verify()
        hits = catalog.search(pictures[7], 3)
        assert [hit.id for hit in hits] == expected["scenes.rsr"]["ids"]
        distances = expected["scenes.rsr"]["distances"]
        assert [hit.distance for hit in hits] == pytest.approx(distances, abs=0.02)
        assert (hits[0].label, hits[0].bbox) == ("stripes", (7, 1.75, 7, 1.75))
        assert str(hits[0].attributes["date"]) == "2020-08-01"
        assert len(catalog.select(bbox=(4.5, 0, 9.5, 90), since="2020-07")) == 4
        marks = Marks.read(RELEASED / "marks.csv")
        assert {hit.label for hit in catalog.find(marks=marks)[:5]} == {"stripes"}
        assert catalog.add(pictures[60]).added == 1
        catalog.compact()
        assert catalog.search(pictures[60], 1)[0].id.endswith("060.png")


@pytest.mark.parametrize("kind", COLLECTIONS)
def test_lite_embeds_as_it_did(kind):
    """By the statistics that it recorded then."""
    released, scenes = json.loads((RELEASED / f"lite-{kind}.json").read_text()), COLLECTIONS[kind]()
    found = embedded(load_encoder("lite").bind([], released["spec"]), scenes[:1])[0]
    # Another processor may round a pixel into the next bin; neighbours are about 1 apart.
    assert np.linalg.norm(found - released["embedding"]) < 0.03
