import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import shapely

from support.commands import found, refusal, succeed
from support.native import optional

# West, south, east and north of regions that are like each place.
LOOKALIKES = {
    "Sahara": [(34, 12, 60, 36)],  # Arabia
    "Amazon": [(9, -5, 30, 6), (108, -5, 120, 7)],  # the Congo basin, Borneo
    "Himalaya": [(5, 44, 17, 49), (-74, -45, -68, -30), (-140, 48, -114, 62)],  # Alps, Americas
}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Its folder, and what it printed."""
    optional("mpl_toolkits.basemap_data")
    folder = tmp_path_factory.mktemp("newcomer") / "demo"
    return folder, succeed("demo", "-o", folder).stdout


def test_the_demo_finds_places_that_look_alike(demo):
    folder, printed = demo
    for place, regions in LOOKALIKES.items():
        [table] = [part for part in printed.split("\n\n") if place in part]
        hits = re.findall(r"(-?[\d.]+),(-?[\d.]+) +(blue_marble\S+)", table)
        inside = [
            name
            for x, y, name in hits
            if any(w <= float(x) <= e and s <= float(y) <= n for w, s, e, n in regions)
        ]
        assert len(inside) >= 2, table
        options = shlex.split(table.splitlines()[0].partition(": ")[2])
        again = found(folder / "blue_marble.rsr", *options, "-k", len(hits))
        assert again == [name for _, _, name in hits]
    assert (folder / "hits.html").read_text().count("<img") == 24


def test_without_the_map_it_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpl_toolkits.basemap_data", None)
    assert '".[demo]"' in refusal("demo", "-o", tmp_path)


def test_the_tutorial_runs_as_it_is_written(demo):
    optional("torch")
    home = demo[0].parent
    page = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()
    for name, script in re.findall(r"as `(\w+\.py)`.*?```python\n(.*?)```", page, re.DOTALL):
        (home / name).write_text(script)
    programs = 'python() { "$0" "$@"; }; rsretrieval() { "$0" -m rsretrieval "$@"; }\n'
    commands = programs + "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    done = subprocess.run(
        ["bash", "-ec", commands, sys.executable], cwd=home, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr

    features = json.loads((home / "deserts.geojson").read_text())["features"]
    layer = shapely.union_all([shapely.geometry.shape(it["geometry"]) for it in features])
    assert shapely.contains_xy(layer, [(-6, 24), (10, 28), (46, 24), (126, -24)]).all()
    assert not shapely.contains_xy(layer, [(-66, -4), (22, 0), (10, 48), (-42, 72), (-30, 0)]).any()
    assert (home / "leaks.html").read_text().count("copy") >= 3
    assert len((home / "clean.csv").read_text().splitlines()) == 1 + 80
    assert done.stdout.endswith("{'desert': 27, 'forest': 30}\n")
