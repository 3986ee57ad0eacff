"""A features folder of version 2. Every later release must open it: never write it again."""

import shutil
from pathlib import Path

import pytest

from rsretrieval import Catalog
from rsretrieval.features import embed

RELEASED = Path(__file__).with_name("2") / "features"


@pytest.fixture
def project(tmp_path):
    """A copy with new modification times, whose images are known again by their checksums."""
    return shutil.copytree(RELEASED, tmp_path / "copy", copy_function=shutil.copy)


def test_it_is_indexed(project):
    with Catalog.build(project / "embeddings", project / "x.rsr") as catalog:
        assert len(catalog) == 3
        for image in (project / "images").glob("*/*.png"):
            (hit,) = catalog.search(image, 1)
            assert (hit.id, hit.attributes) == (f"{image.parent.name}/{image.name}", {})


def test_a_job_goes_on_from_it(project):
    summary = embed(project / "images", project / "embeddings", full_check=True)
    assert (summary.encoder, summary.embedded, summary.unchanged) == ("builtin", 0, 3)
