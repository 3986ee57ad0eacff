import pytest

from support.catalogs import of_imagery
from support.serving import serving, write_collection


@pytest.fixture(scope="session")
def imagery(tmp_path_factory):
    return write_collection(tmp_path_factory.mktemp("imagery")).parent


@pytest.fixture(scope="session")
def catalog(imagery, tmp_path_factory):
    return of_imagery(imagery / "scenes.csv", tmp_path_factory.mktemp("index"))


@pytest.fixture(scope="module")
def client(catalog):
    with serving(catalog) as client:
        yield client
