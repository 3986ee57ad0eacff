import pytest

from rsretrieval.index import EdgeANN


@pytest.fixture(scope="module", params=["forest", "packed"])
def layout(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.rsr"


@pytest.fixture
def build(layout, path):
    """build(vectors) indexes them at `path`. With exact=True, the index can search exactly."""

    def build(vectors, exact=False, **options):
        if exact and layout == "packed":
            options["keep_vectors"] = True
        return EdgeANN.build(vectors, options.pop("path", path), layout=layout, **options)

    return build
