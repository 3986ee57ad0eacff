import os
import zipfile
from pathlib import Path

import pytest

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin through small builds
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory):
    """Keep the tests out of the user's caches, and the user's cached weights out of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RSR_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("HF_HOME", str(tmp_path_factory.mktemp("hub")))
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("RSR_TEST_DATA")
    if not folder:
        pytest.skip("needs real imagery: set RSR_TEST_DATA")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def unpacked(real_data, tmp_path_factory):
    """unpacked("eurosat_rgb") gives that archive's folder of class folders."""
    home = tmp_path_factory.mktemp("imagery")

    def unpack(name):
        if not (home / name).exists():
            with zipfile.ZipFile(real_data / f"{name}.zip") as archive:
                archive.extractall(home)
        return home / name

    return unpack
