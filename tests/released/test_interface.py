"""Names, signatures, flags and routes as released. They may be added to, but never go or change."""

import json
from pathlib import Path

import pytest

from rsretrieval import Catalog
from rsretrieval.datasets import prepare
from rsretrieval.features import embed, load_encoder
from support import interface
from support.scenery import write_scenery
from support.serving import serving

HERE = Path(__file__).parent
each_release = pytest.mark.parametrize(
    "released",
    [
        pytest.param(json.loads(file.read_text()), id=file.parent.name)
        for file in sorted(HERE.glob("*/interface.json"))
    ],
)


def results(folder):
    """The attributes of what public calls return, whatever its class is called."""
    pictures = write_scenery(folder / "images", 4)
    returned = {
        "prepare": prepare(folder / "images", folder / "scenes.parquet"),
        "embed": embed(folder / "images", folder / "features", model="builtin", progress=False),
    }
    with Catalog.build(folder / "features", folder / "scenes.rsr") as catalog:
        returned["add"] = catalog.add(pictures[0])
        keys = {f"info[{key}]": "key" for key in catalog.info()}
    attributes = {
        f"{call}.{name}": "attribute"
        for call, value in returned.items()
        for name in dir(value)
        if not name.startswith("_")
    }
    return keys | attributes | {"load_encoder.name": load_encoder("builtin").name}


def served_routes():
    with Catalog.open(HERE / "1" / "packed.rsr") as catalog, serving(catalog) as client:
        pages = {f"GET {path}": client.get(path).status_code for path in ("/", "/docs")}
        return pages | interface.routes(client.get("/openapi.json").json())


@each_release
def test_python_names_and_signatures(released):
    assert interface.broken(released["python"], interface.python_names()) == []


@each_release
def test_what_calls_return(released, tmp_path):
    assert interface.broken(released["results"], results(tmp_path)) == []


@each_release
def test_commands_and_flags(released):
    assert interface.broken(released["flags"], interface.flags()) == []


@each_release
def test_routes(released):
    assert interface.broken(released["routes"], served_routes()) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, x=0, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_the_check_allows_only_additions(later, breaks):
    released = interface.members("f", lambda a, b=1, *, c=2: 0)
    assert bool(interface.broken(released, interface.members("f", later))) == breaks
