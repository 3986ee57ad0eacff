import csv
import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

from rsretrieval import Catalog
from rsretrieval.catalog import write_hits
from support.catalogs import both_layouts, ids, of_table, vectors
from support.commands import succeed
from support.serving import LABELS, MARKUP, SCENES, found, name_of, refusal, serving


def written(hits, kind):
    write_hits(hits, file := io.BytesIO(), kind)
    return file.getvalue().decode()


def test_the_index_is_described(client):
    described = client.get("/api/index").json()
    assert described["labels"] == sorted(LABELS)
    assert described["columns"] == ["label", "path", "date", "cloud"]
    assert described["bbox"] == [10, 40, 16, 44]
    assert (described["scenes"], described["encoder"], described["dated"]) == (24, "builtin", True)


def test_the_routes_are_those_released_and_described(client):
    paths = client.get("/openapi.json").json()["paths"]
    assert {path: sorted(methods) for path, methods in paths.items()} == {
        "/api/index": ["get"],
        "/api/scenes": ["get"],
        "/api/search": ["get", "post"],
        "/api/find": ["post"],
        "/api/suggest": ["post"],
        "/api/marks": ["post"],
        "/api/thumbnail": ["get"],
        "/api/map": ["get"],
    }
    for route in (route for methods in paths.values() for route in methods.values()):
        assert route["description"]
        assert all(parameter["description"] for parameter in route.get("parameters", []))


def test_answers_have_the_described_fields(client):
    schemas = client.get("/openapi.json").json()["components"]["schemas"]
    result, sample = client.get("/api/search?id=00.tif").json(), client.get("/api/scenes").json()
    answers = {"Result": result, "Hit": result["hits"][0], "Sample": sample}
    for name, answer in (answers | {"Scene": sample["scenes"][0]}).items():
        assert answer.keys() == schemas[name]["properties"].keys()


@pytest.mark.parametrize(
    ("sent", "meant"),
    [
        ({"id": name_of(23), "k": 5}, {}),
        ({"like": ["01.tif", "02.tif"], "unlike": ["03.tif"]}, {}),
        ({"at": "11.5,43.5"}, {"at": (11.5, 43.5)}),
        ({"id": "00.tif", "exclude_source": True}, {}),
        ({"id": "00.tif", "label": ["river", MARKUP]}, {}),
        ({"id": "00.tif", "since": "2010", "until": "2014-06"}, {}),
        ({"id": "00.tif", "where": ["cloud>=3", "cloud<7"]}, {}),
        ({"id": "00.tif", "bbox": "12.5,41.5,13.5,42.5"}, {"bbox": (12.5, 41.5, 13.5, 42.5)}),
    ],
)
def test_a_search_gives_what_the_catalog_does(client, catalog, sent, meant):
    expected = catalog.search(**sent | meant)
    hits = client.get("/api/search", params=sent).json()["hits"]
    assert len(hits) > 3
    records = json.loads(written(expected, "json"))[0]["hits"]
    for hit, own, record in zip(hits, expected, records, strict=True):
        attributes = {"date": own.attributes["date"].isoformat(), "cloud": own.attributes["cloud"]}
        assert hit == record | {"attributes": attributes}


def test_downloads_are_the_commands_formats(client, catalog):
    hits, asked = catalog.search(id="02.tif"), {"id": "02.tif"}
    geojson = client.get("/api/search", params=asked | {"format": "geojson"})
    assert geojson.json() == json.loads(json.dumps(hits.to_geojson()))
    assert geojson.headers["content-type"] == "application/geo+json"
    table = client.get("/api/search", params=asked | {"format": "csv"})
    assert table.text == written(hits, "csv")
    assert next(csv.DictReader(io.StringIO(table.text)))["label"] == f"'{MARKUP}"


def test_the_gallery_is_shuffled_by_seed_and_filtered(client):
    def drawn(**asked):
        sample = client.get("/api/scenes", params=asked).json()
        return sample["total"], [scene["id"] for scene in sample["scenes"]]

    assert drawn(seed=1, count=9) == drawn(seed=1, count=9) != drawn(seed=2, count=9)
    assert sorted(drawn(count=100)[1]) == sorted(map(name_of, range(SCENES)))
    total, names = drawn(label="river", where="cloud<5")
    assert (total, sorted(names)) == (2, ["01.tif", "04.tif"])
    assert drawn(since="2050") == (0, [])


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("search", "id, at or like"),
        ("search?id=00.tif&at=11,43", "id, at or like"),
        ("search?id=00.tif&k=0", "k: "),
        ("search?id=00.tif&k=1001", "k: "),
        ("search?id=00.tif&lable=river", "no parameter 'lable'"),
        ("search?id=00.tif&label=rivers", "Did you mean 'river'"),
        ("search?id=00.tif&where=sun<3", "Known columns: label, path, date, cloud"),
        ("search?id=00.tif&since=soon", "soon"),
        ("search?id=00.tif&bbox=1,2,3", "is not W,S,E,N"),
        ("search?id=00.tif&bbox=nan,2,3,inf", "not a box"),
        ("search?at=0,0", "No scene covers"),
        ("scenes?seed=-1", "seed: "),
        ("thumbnail", "id: "),
        ("thumbnail?id=00.tif&size=99999", "size: "),
        ("map?view=1,1,1,1", "has an area"),
        ("map?view=nan,1,2,2", "has an area"),
        ("map?width=99999", "width: "),
    ],
)
def test_bad_parameters_get_their_cause(client, path, words):
    assert words in refusal(client.get(f"/api/{path}"), 400)


def test_a_thumbnail_shows_its_scene_and_can_be_kept(client, imagery):
    response = client.get("/api/thumbnail", params={"id": name_of(23)})
    shown, source = Image.open(io.BytesIO(response.content)), Image.open(imagery / name_of(23))
    assert np.abs(np.asarray(shown, float) - np.asarray(source)).mean() < 8
    again = client.get(response.url, headers={"If-None-Match": response.headers["etag"]})
    assert (again.status_code, again.content) == (304, b"")
    small = client.get("/api/thumbnail?id=00.tif&size=16")
    assert Image.open(io.BytesIO(small.content)).size == (16, 16)


@pytest.mark.parametrize(
    "route", ["thumbnail?id", "search?id", "search?like", "search?id=00.tif&unlike"]
)
def test_no_parameter_names_a_file(client, imagery, route, monkeypatch):
    monkeypatch.chdir(imagery.parent)
    for name in (imagery / "00.tif", f"{imagery.name}/00.tif", f"../{imagery.name}/00.tif"):
        assert "no scene" in refusal(client.get(f"/api/{route}={name}"), 404)


def test_only_the_pages_files_are_served(client):
    assert client.get("/static/map.js").headers["content-type"].startswith("text/javascript")
    for name in ("..%2F_app.py", "%2E%2E", "nothing.js"):
        refusal(client.get(f"/static/{name}"), 404)


def test_missing_imagery_gives_placeholders_and_root_finds_it(catalog, imagery, tmp_path):
    with serving(Catalog.open(catalog.info()["path"], root=tmp_path)) as client:
        missing = client.get("/api/thumbnail?id=00.tif")
        assert (missing.status_code, missing.headers["content-type"]) == (200, "image/png")
        assert found(client.get("/api/search?id=00.tif"))[0] == "00.tif"
        shutil.copy(imagery / "00.tif", tmp_path)
        assert "etag" not in missing.headers
        assert client.get(missing.url).headers["content-type"] == "image/jpeg"


@both_layouts
def test_others_embeddings_are_searched_by_id_and_vector(tmp_path, imagery, layout):
    rows = vectors(30)
    catalog = of_table(tmp_path, rows, layout=layout)
    catalog.remove("s4")
    with serving(catalog) as client:
        described = client.get("/api/index").json()
        assert (described["encoder"], described["bbox"], described["dated"]) == (None, None, False)
        assert found(client.get("/api/search?id=s3")) == ids(catalog.search(id="s3"))
        assert found(client.post("/api/search", json=rows[7].tolist()))[0] == "s7"
        assert client.get("/api/scenes").json()["total"] == 29
        refusal(client.get("/api/thumbnail?id=s4"), 404)
        assert client.get("/api/thumbnail?id=s3").headers["content-type"] == "image/png"
        assert client.get("/api/map?layer=imagery").status_code == 200
        image = (imagery / "00.tif").read_bytes()
        assert "no encoder" in refusal(client.post("/api/search", content=image), 400)


def test_a_bundle_is_served(catalog, imagery, tmp_path):
    succeed("export", catalog.info()["path"], "-o", tmp_path / "field")
    with serving(Catalog.open(tmp_path / "field")) as client:
        assert client.get("/api/index").json()["name"] == "field"
        image = (imagery / "05.tif").read_bytes()
        assert found(client.post("/api/search", content=image))[0] == "05.tif"


def test_a_failure_of_ours_keeps_its_details_for_the_log(catalog, monkeypatch):
    monkeypatch.setattr(Catalog, "search", lambda *_, **__: {}["secret"])
    with serving(catalog) as client:
        assert "secret" not in refusal(client.get("/api/search?id=00.tif"), 500)


def test_eight_clients_each_get_their_own_answers(client, imagery):
    def first_hits(name):
        by_id = client.get("/api/search", params={"id": name})
        by_image = client.post("/api/search", content=(imagery / name).read_bytes())
        return found(by_id)[0], found(by_image)[0]

    names = list(map(name_of, range(SCENES)))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(first_hits, names)) == [(name, name) for name in names]
