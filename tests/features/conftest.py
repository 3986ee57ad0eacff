import pytest

from rsretrieval.features._folder import _folder_writer


@pytest.fixture
def source(tmp_path):
    return tmp_path / "images"


@pytest.fixture
def output(tmp_path):
    return tmp_path / "features"


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(_folder_writer, "PART_ROWS", 8)
