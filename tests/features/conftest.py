import pytest

from rsretrieval.features._store import _writer


@pytest.fixture
def source(tmp_path):
    return tmp_path / "images"


@pytest.fixture
def output(tmp_path):
    return tmp_path / "features"


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(_writer, "PART_ROWS", 8)
