import csv
import io
import json
import os
import pty
import shutil
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio
from PIL import Image

from rsretrieval.cli._printing import print_results
from rsretrieval.index import EdgeANN
from support.catalogs import of_table
from support.commands import as_json, found, refusal, succeed
from support.pixel_files import noise, write_raster

SEA = {f"sea/{n}.png" for n in range(6)}


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    """Two rasters of four tiles. In the first, the right-hand tiles cross the antimeridian."""
    root = tmp_path_factory.mktemp("mosaic")
    (root / "images").mkdir()
    for seed, west in enumerate((600_000, 300_000)):
        grid = {"crs": "EPSG:32660", "transform": rasterio.Affine(5e3, 0, west, 0, -5e3, 1e6)}
        write_raster(root / f"images/{seed}.tif", noise(3, 64, 64, seed=seed), **grid)
    succeed("build", root / "images", "-o", root / "x.rsr", "--model", "builtin", "--tile", 32)
    return root


def test_json_for_an_image(index, imagery):
    query = imagery / "sea/2.png"
    [result] = as_json("search", index, query, "-k", 6)
    assert result["query"] == str(query)
    assert {hit["id"] for hit in result["hits"]} == SEA
    assert result["hits"][0] | {"distance": 0} == {
        "rank": 1,
        "id": "sea/2.png",
        "distance": 0,
        "path": str(query),
        "window": None,
        "label": "sea",
        "bbox": [179.5, -2, 179.5, -2],
    }


def test_the_other_formats_give_the_same_hits(index, imagery):
    search = ["search", index, "--id", "sand/1.png", "-k", 4]
    ids = found(*search[1:])
    assert [line.split()[-1] for line in succeed(*search).stdout.splitlines()[2:]] == ids
    assert succeed(*search, "--format", "paths").stdout.split() == [f"{imagery}/{i}" for i in ids]
    rows = list(csv.DictReader(io.StringIO(succeed(*search, "--format", "csv").stdout)))
    assert [row["id"] for row in rows] == ids
    assert (rows[0]["cloud"], rows[0]["date"]) == ("10", "2016-06-01")


def test_each_query_gets_its_own_hits(index, imagery, tmp_path):
    with EdgeANN.open(index) as vectors:
        np.save(tmp_path / "v.npy", vectors.vectors([0, 6]))
    queries = [imagery / "sea", tmp_path / "v.npy", "--id", "sand/5.png", "--at", "-60,-3"]
    firsts = [result["hits"][0]["id"] for result in as_json("search", index, *queries)]
    assert firsts == [*sorted(SEA), "forest/0.png", "sand/0.png", "sand/5.png", "forest/3.png"]


def test_examples(index, imagery):
    like = ["--like", "sea/0.png", "--like", imagery / "sea/4.png", "--unlike", "sand/0.png"]
    [result] = as_json("search", index, *like, "-k", 6)
    assert {hit["id"] for hit in result["hits"]} == SEA
    assert result["query"] == f"sea/0.png + {imagery}/sea/4.png - sand/0.png"


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        (["--bbox", "-61,-1.5,-59,-0.5"], {"forest/1.png"}),
        (["--bbox=[179,-10,-179,10]"], SEA),
        (["--label", "sea", "--label", "sand", "--until", "2015"], {"sea/0.png", "sand/0.png"}),
        (["--label", "sea", "--since", "2019-07"], {"sea/5.png"}),
        (["--where", "cloud>=40", "--where", "label=sand"], {"sand/4.png", "sand/5.png"}),
        (["--bbox", "0,50,1,51"], set()),
    ],
)
def test_filters(index, filters, expected):
    assert set(found(index, "--id", "forest/0.png", *filters)) == expected


def test_a_window_and_its_source(mosaic):
    query = [mosaic / "x.rsr", mosaic / "images/0.tif", "--window", "32,0,32,32"]
    assert found(*query)[0] == "0.tif@32,0,32,32"
    assert [name[:5] for name in found(*query, "--exclude-source")] == ["1.tif"] * 4


def test_geojson_is_cut_at_the_antimeridian(mosaic):
    search = ["search", mosaic / "x.rsr", "--id", "0.tif@32,0,32,32", "--format", "geojson"]
    feature = json.loads(succeed(*search).stdout)["features"][0]
    west, _, east, _ = feature["bbox"]
    assert west > 179 and east < -179
    assert feature["geometry"]["type"] == "MultiPolygon"
    for [ring] in feature["geometry"]["coordinates"]:
        longitudes = [longitude for longitude, _ in ring]
        assert max(map(abs, longitudes)) == 180
        assert max(longitudes) - min(longitudes) < 2


def test_sheets_follow_imagery_that_has_moved(imagery, tmp_path):
    shutil.copytree(imagery / "sea", tmp_path / "here")
    succeed("build", tmp_path / "here", "-o", tmp_path / "x.rsr", "--model", "builtin")
    (tmp_path / "here").rename(tmp_path / "there")
    page, picture = tmp_path / "out/hits.html", tmp_path / "out/hits.png"
    search = ["search", tmp_path / "x.rsr", "--id", "0.png", "-k", 3, "--html", page]
    succeed(*search, "--png", picture)
    assert (page.read_text().count("no image"), page.read_text().count("<img")) == (4, 0)
    succeed(*search, "--png", picture, "--root", tmp_path / "there")
    assert (page.read_text().count("no image"), page.read_text().count("<img")) == (0, 4)
    red, _, blue = Image.open(picture).getpixel((240, 100))
    assert blue > red + 60


def test_a_path_that_no_file_can_have_does_not_stop_a_sheet(tmp_path):
    of_table(tmp_path, path=["x" * 5000, "a.png"])
    (sheet := tmp_path / "hits.html").touch()
    succeed("search", tmp_path / "table.rsr", "--id", "s1", "--html", sheet)
    assert "s0" in sheet.read_text()


def test_a_sheet_never_replaces_an_input(index, imagery):
    before = (imagery / "sea/1.png").read_bytes()
    for victim in (index, imagery / "sea/0.png", imagery / "sea/1.png"):
        line = refusal("search", index, imagery / "sea/0.png", "--png", victim, status=2)
        assert "both an input and an output" in line
    assert (imagery / "sea/1.png").read_bytes() == before


def test_bad_queries(index, imagery, tmp_path):
    (tmp_path / "broken.jpg").write_bytes(b"\xff\xd8 not a picture")
    np.save(tmp_path / "short.npy", np.ones(3))
    np.save(tmp_path / "nan.npy", np.full(as_json("info", index)["dimension"], np.nan))
    assert "broken.jpg" in refusal("search", index, tmp_path / "broken.jpg")
    assert "does not exist" in refusal("search", index, tmp_path / "missing.jpg")
    assert "dimension 3" in refusal("search", index, tmp_path / "short.npy")
    assert "NaN" in refusal("search", index, tmp_path / "nan.npy")
    assert "no scene 'x'" in refusal("search", index, "--id", "x")
    assert "not an" in refusal("search", imagery / "sea/0.png", imagery / "sea/0.png")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "something to search by"),
        (["--unlike", "sea/0.png"], "something to search by"),
        (["--at", "1"], "LON,LAT"),
        (["--at", "nan,0"], "LON,LAT"),
        (["--at", "10,0", "-k", "0"], "-k"),
        (["--at", "10,0", "--window", "0,0,8,8"], "needs an image"),
        (["--at", "10,0", "--label", "see"], "forest, sand, sea"),
        (["--at", "10,0", "--effort", "5", "--exact"], "only one"),
    ],
)
def test_misuse(index, arguments, cause):
    assert cause in refusal("search", index, *arguments, status=2)


def test_duplicates(imagery, tmp_path):
    shutil.copytree(imagery, tmp_path / "images")
    for original, copy in (("sea/0.png", "a.png"), ("sea/0.png", "b.png"), ("sand/3.png", "c.png")):
        shutil.copy(imagery / original, tmp_path / "images" / copy)
    succeed("build", tmp_path / "images", "-o", tmp_path / "x.rsr", "--model", "builtin")
    groups = [{hit["id"] for hit in g["hits"]} for g in as_json("duplicates", tmp_path / "x.rsr")]
    assert groups == [{"a.png", "b.png", "sea/0.png"}, {"c.png", "sand/3.png"}]
    paths = succeed("duplicates", tmp_path / "x.rsr", "--format", "paths").stdout
    assert [len(group.split()) for group in paths.split("\n\n")] == [3, 2]
    assert as_json("duplicates", tmp_path / "x.rsr", "--label", "sea") == []


def test_cleaning_a_dataset(imagery, tmp_path):
    shutil.copytree(imagery / "sea", tmp_path / "images/train/sea")
    shutil.copytree(imagery / "sand", tmp_path / "images/test/sand")
    shutil.copy(imagery / "sea/0.png", tmp_path / "images/test/sand/leak.png")
    index, clean, drop = (tmp_path / name for name in ("x.rsr", "clean.csv", "drop.csv"))
    succeed("build", tmp_path / "images", "-o", index, "--model", "builtin")
    result = succeed(
        "duplicates", index, "--across", "split", "--keep-list", clean, "--drop-list", drop
    )
    assert "test and train share 1 picture" in result.stderr
    succeed("build", clean, "-o", tmp_path / "clean.rsr", "--model", "builtin")
    assert "Removed 1 scene" in succeed("remove", index, drop).stdout
    for cleaned in (index, tmp_path / "clean.rsr"):
        assert as_json("info", cleaned)["scenes"] == 12 and as_json("duplicates", cleaned) == []
    assert "Nothing was removed" in refusal("remove", index, "--from-file", drop)
    assert "has no id" in refusal("remove", index, "--from-file", clean)
    (tmp_path / "ids").write_text("train/sea/1.png\r\ntrain/sea/2.png\r\n", encoding="utf-8-sig")
    assert "Removed 2 scenes" in succeed("remove", index, "--from-file", tmp_path / "ids").stdout


def test_find_takes_what_a_shell_makes_of_a_pattern(index, imagery):
    like, unlike = [imagery / f"sea/{n}.png" for n in range(3)], ["sand/0.png", "-60,-1"]
    for words in (
        [index, "--like", *like, "--unlike", *unlike],
        ["--unlike", *unlike, f"--like={like[0]}", *like[1:], index],
        ["--like", *like, index, "--unlike", *unlike],
    ):
        [result] = as_json("find", *words)
        assert result["query"] == "3 liked, 2 unliked"
        assert {hit["id"] for hit in result["hits"] if hit["score"] >= 0.5} == SEA


def test_search_says_what_became_of_a_pattern(index, imagery):
    paths = [imagery / f"sea/{n}.png" for n in range(5)]
    result = succeed("search", index, "--like", *paths, "--format", "json")
    assert len(json.loads(result.stdout)) == 4
    assert "4 files after it became separate queries" in result.stderr
    assert succeed("search", index, paths[0], "--like", paths[1]).stderr == ""
    assert len(as_json("search", index, "--like", imagery / "sea/*.png")) == 1


def test_a_round_of_marks_and_a_layer(mosaic, tmp_path):
    index, marks = mosaic / "x.rsr", tmp_path / "marks.csv"
    succeed("find", index, "--like", "1.tif@0,0,32,32", "--suggest", 7, "-o", marks)
    header, *rows = marks.read_text().splitlines()
    rows = [f"{row},{'like' if '1.tif@' in row else 'unlike'}" for row in rows]
    marks.write_text("\n".join([f"{header},mark", *rows]))
    find = ["find", index, "--marks", marks, "--like", "1.tif@0,0,32,32"]
    assert "Found 4 scenes" in succeed(*find, "--merge", "-o", tmp_path / "layer.geojson").stderr
    [feature] = json.loads((tmp_path / "layer.geojson").read_text())["features"]
    assert (feature["geometry"]["type"], feature["properties"]["scenes"]) == ("Polygon", 4)
    piped = succeed(*find, "--format", "geoparquet").stdout_bytes
    assert pq.read_table(io.BytesIO(piped))["score"].to_pylist() == [1] * 4
    assert "both an input and an output" in refusal(*find, "-o", marks, status=2)
    assert "does not tell the format" in refusal(*find, "-o", tmp_path / "a.shp", status=2)


def test_only_a_terminal_gets_escapes(capfdbinary, monkeypatch):
    print_results("é\x1b[2J\udce9\r\n")
    assert capfdbinary.readouterr().out == b"\xc3\xa9\x1b[2J\xe9\r\n"

    screen, terminal = pty.openpty()
    with os.fdopen(terminal, "w", encoding="ascii") as stdout:
        monkeypatch.setattr(sys, "stdout", stdout)
        print_results("é\x1b[2J\udce9")
        assert os.read(screen, 100) == rb"\xe9\x1b[2J\udce9"
    os.close(screen)
