"""From a few marks to an exported layer, through the API and in a browser."""

import io
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio
from PIL import Image
from playwright.sync_api import expect

from rsretrieval.catalog import Marks
from support.browser import button, colour_at, expect_cards, pixel_finder, settle, visit
from support.catalogs import ids, of_imagery, of_table, vectors
from support.encoders import landscape
from support.pixel_files import write_raster
from support.serving import MARKUP, found, refusal, serving

WANTED = {f"s{row}" for row in range(30)}
MARKS = {"like": ["s0", "s1", "s2"], "unlike": ["s50"]}


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """Ten rows of twelve places, of which the first thirty are of one kind."""
    rows = vectors(120) + 6 * np.eye(8, dtype=np.float32)[np.arange(120) // 30]
    north, east = np.divmod(np.arange(120.0), 12)
    return of_table(tmp_path_factory.mktemp("kinds"), rows, lon=10 + east, lat=40 + north)


@pytest.fixture(scope="module")
def client(kinds):
    with serving(kinds) as client:
        yield client


def test_find_and_suggest_give_what_the_catalog_does(client, kinds):
    layer, expected = client.post("/api/find?k=200", json=MARKS).json(), kinds.find(**MARKS)
    assert [hit["id"] for hit in layer["hits"]] == ids(expected)
    assert layer["hits"][5]["score"] == pytest.approx(expected[5].score, abs=1e-4)
    assert (layer["count"], layer["threshold"]) == (len(expected), expected.threshold)
    assert layer["counts"][90] == len(kinds.find(**MARKS, threshold=0.9))
    assert found(client.post("/api/suggest?k=7", json=MARKS)) == ids(kinds.suggest(**MARKS, k=7))

    asked = {"threshold": 0.6, "bbox": "9,39,15.5,50", "format": "geoparquet"}
    table = pq.read_table(io.BytesIO(client.post("/api/find", params=asked, json=MARKS).content))
    assert table["id"].to_pylist() == ids(
        kinds.find(**MARKS, threshold=0.6, bbox=(9, 39, 15.5, 50))
    )


@pytest.mark.parametrize("route", ["find", "suggest"])
def test_marks_name_only_scenes(client, kinds, route):
    file = kinds.info()["path"]
    answer = client.post(f"/api/{route}", json={"like": ["s0", file]}).json()
    assert "Left out 1 mark" in answer["warnings"][0]
    assert "Like at least one" in refusal(client.post(f"/api/{route}", json={"like": [file]}), 400)
    for body in (["s0"], {"likes": ["s0"]}, {"like": "s0"}):
        assert "must be marks" in refusal(client.post(f"/api/{route}", json=body), 400)


def test_marks_go_to_their_file_and_back(client):
    marks = {"like": [MARKUP, "a,b"], "unlike": ["007"]}
    saved = client.post("/api/marks?format=csv", json=marks).content
    assert client.post("/api/marks", content=saved).json() == marks


def test_the_layer_is_drawn_down_to_its_threshold(client, kinds):
    key = client.post("/api/find", json=MARKS).json()["key"]
    view = {"view": "9.5,39.5,21.5,49.5", "width": 120, "height": 100, "found": key}
    for threshold in (0.1, 0.9):
        response = client.get("/api/map", params=view | {"threshold": threshold})
        drawn = np.asarray(Image.open(io.BytesIO(response.content)))[95::-10, 5::10, 3]
        expected = kinds.find(**MARKS, threshold=threshold)
        assert {f"s{row}" for row in np.flatnonzero(drawn)} == set(ids(expected))
    assert "Ask /api/find again" in refusal(client.get("/api/map?found=0"), 404)


def card_boxes(page):
    return page.locator(".card").evaluate_all(
        "cards => cards.map((card) => [card.dataset.id, card.offsetLeft, card.offsetTop])"
    )


def test_from_one_hit_to_an_exported_layer(page, client, kinds, tmp_path):
    visit(page, client, id="s0")
    expect(button(page, "Next round")).to_be_disabled()
    hits, before = kinds.search(id="s0", k=20), card_boxes(page)
    for hit in hits[:3]:
        button(page, f"Like {hit.id}").click()
    marks = {"like": ids(hits[:3]), "unlike": []}
    expect(page.locator("#found")).to_have_text(f"Layer: {len(kinds.find(**marks))} scenes.")
    assert card_boxes(page) == before

    button(page, f"Search from {hits[9].id}").click()
    expect_cards(page, kinds.search(hits[9], k=20))
    expect(page.locator("#marked button")).to_have_count(3)

    button(page, "Next round").click()
    suggested = kinds.suggest(**marks)
    expect_cards(page, suggested)
    before = card_boxes(page)
    for hit in suggested:
        page.keyboard.press("l" if hit.id in WANTED else "u")
        marks["like" if hit.id in WANTED else "unlike"].append(hit.id)
    tally = f"{len(marks['like'])} liked, {len(marks['unlike'])} unliked"
    expect(page.locator("#tally")).to_have_text(tally)
    assert card_boxes(page) == before
    page.reload()
    expect_cards(page, suggested)
    expect(page.locator("#tally")).to_have_text(tally)
    expect(page.locator(".card [aria-pressed=true]")).to_have_count(20)
    page.keyboard.press("n")
    expect(page.locator("#heading")).to_have_text("Round 2")
    expect_cards(page, kinds.suggest(**marks))

    expect(page.locator("#found")).to_have_text("Layer: 30 scenes.")
    page.locator("#cut-off").fill("0.93")
    layer = kinds.find(**marks, threshold=0.93)
    assert 1 < len(layer) < 30
    expect(page.locator("#found")).to_have_text(f"Layer: {len(layer)} scenes.")
    with page.expect_download() as saved:
        button(page, "Export layer").click()
    features = json.loads(saved.value.path().read_text())["features"]
    assert [feature["properties"]["id"] for feature in features] == ids(layer)
    button(page, "Show best").click()
    expect_cards(page, layer)

    with page.expect_download() as saved:
        button(page, "Save marks").click()
    saved.value.save_as(tmp_path / "marks.csv")
    assert list(Marks.read(tmp_path / "marks.csv").unlike) == marks["unlike"]
    page.once("dialog", lambda question: question.accept())
    button(page, "Clear marks").click()
    expect(page.locator("#tally")).to_have_text("0 liked, 0 unliked")
    page.set_input_files("#marks-file", tmp_path / "marks.csv")
    expect(page.locator("#tally")).to_have_text(tally)

    button(page, "Show all scenes").click()
    expect(page.locator("#tray")).to_have_attribute("aria-busy", "false")
    settle(page)
    red, green, _ = colour_at(page, np.subtract(pixel_finder(page)(*layer[0].bbox[:2]), 0.5))
    assert red > green + 40


def test_a_tile_is_enlarged_within_its_surroundings(page, tmp_path):
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(0.6, 0, 5e5, 0, -0.6, 5e6)}
    write_raster(tmp_path / "a.tif", landscape(1, side=128).astype(np.uint8), **place)
    with serving(of_imagery(tmp_path / "a.tif", tmp_path, tile=32)) as client:
        visit(page, client)
        assert len(set(page.locator(".card .name").all_inner_texts())) == 16
        button(page, "Enlarge a.tif@32,32,32,32").click()
        expect(page.get_by_alt_text("The scene")).to_have_js_property("naturalWidth", 32)
        expect(page.get_by_alt_text("Its surroundings")).to_have_js_property("naturalWidth", 96)
        page.keyboard.press("l")
        button(page, "Close").click()
        expect(button(page, "Like a.tif@32,32,32,32")).to_have_attribute("aria-pressed", "true")
