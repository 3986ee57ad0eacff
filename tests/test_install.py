"""The package as users get it: installed without extras, and run outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.encoders import network_bundle
from support.scenery import write_scenery

pytestmark = pytest.mark.install
CHECKOUT = Path(__file__).parents[1]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def first_hit(programs, index, query):
    command = programs / "rsretrieval", "search", index, query, "--format", "json"
    return json.loads(run(*command, cwd=index.parent))[0]["hits"][0]["id"]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """What pip is given. They are made from a clone, so that nothing uncommitted helps."""
    home = tmp_path_factory.mktemp("sources")
    run("git", "clone", "--quiet", CHECKOUT, "clone", cwd=home)
    run(sys.executable, "-m", "build", "--outdir", home, "clone", cwd=home)
    [wheel], [sdist] = home.glob("*.whl"), home.glob("*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{CHECKOUT.as_uri()}"}


@pytest.fixture(scope="module")
def install(sources, tmp_path_factory):
    home = tmp_path_factory.mktemp("device")
    run(sys.executable, "-m", "venv", "venv", cwd=home)
    programs = home / "venv" / "bin"

    def install(kind):
        run(programs / "pip", "uninstall", "--yes", "rsretrieval", cwd=home)
        run(programs / "pip", "install", sources[kind], cwd=home)
        return programs

    return install


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_the_main_job_runs(install, kind, tmp_path):
    programs = install(kind)
    pictures = write_scenery(tmp_path / "images", 200)
    run(programs / "rsretrieval", "build", "images", "-o", "scenes.rsr", cwd=tmp_path)
    assert first_hit(programs, tmp_path / "scenes.rsr", pictures[7]) == "stripes/007.png"
    [package] = programs.parent.glob("lib/*/site-packages/rsretrieval")
    for name in ("py.typed", "index/_packed/_codec.pyi", "web/static/index.html"):
        assert (package / name).is_file()


def test_a_moved_bundle_is_searched_without_torch_or_its_imagery(install, tmp_path):
    programs = install("wheel")
    assert "torch" not in run(programs / "pip", "list", cwd=tmp_path).split()
    (tmp_path / "workstation").mkdir()
    bundle, pictures = network_bundle(tmp_path / "workstation")
    query = shutil.copy(pictures[3], tmp_path / "query.png")
    moved = bundle.rename(tmp_path / "moved")
    shutil.rmtree(tmp_path / "workstation")
    assert first_hit(programs, moved, query) == pictures[3].name
