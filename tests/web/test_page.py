"""The page in headless Chromium."""

import base64
import csv
import itertools
import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from rsretrieval.web._access import Access
from support.browser import button, colour_at, expect_cards, pixel_finder, settle, visit
from support.catalogs import ids, of_table
from support.encoders import landscape
from support.serving import MARKUP, name_of, serving

DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


def test_from_the_gallery_to_refined_hits_and_downloads(page, client, catalog):
    visit(page, client)
    expect(page.locator(".card")).to_have_count(24)
    first = page.locator(".card .text p:last-child").all_inner_texts()
    button(page, "Shuffle").click()
    expect(page.locator(".card .text p:last-child")).not_to_have_text(first)
    button(page, "Search from 04.tif").click()
    hits = catalog.search(id="04.tif", k=20)
    expect_cards(page, hits)
    expect(page.locator(".card").first).to_contain_text("0.000river43.50°N 14.50°E")
    expect(page.locator(".card img").first).to_have_js_property("naturalWidth", 64)

    button(page, f"Like {hits[3].id}").click()
    expect(button(page, f"Like {hits[3].id}")).to_have_attribute("aria-pressed", "true")
    button(page, f"Unlike {hits[1].id}").click()
    expect_cards(page, hits)
    button(page, "Refine by marks").click()
    refined = catalog.search(id="04.tif", like=[hits[3]], unlike=[hits[1]], k=20)
    expect_cards(page, refined)
    with page.expect_download() as saved:
        button(page, "Download GeoJSON").click()
    features = json.loads(saved.value.path().read_text())["features"]
    assert [feature["properties"]["id"] for feature in features] == ids(refined)
    with page.expect_download() as saved:
        button(page, "Download CSV").click()
    assert [row["id"] for row in csv.DictReader(saved.value.path().open())] == ids(refined)

    button(page, f"Search from {refined[2].id}").click()
    expect_cards(page, catalog.search(refined[2], k=20))
    page.go_back()
    expect_cards(page, refined)


def test_images_are_chosen_and_dropped(page, client, catalog, imagery):
    visit(page, client)
    with page.expect_file_chooser() as chooser:
        button(page, "Search by an image").click()
    chooser.value.set_files(imagery / "08.tif")
    expect_cards(page, catalog.search(imagery / "08.tif", k=20))
    expect(page.get_by_alt_text("The query")).to_have_js_property("naturalWidth", 64)
    page.evaluate(DROP, [MARKUP, base64.b64encode((imagery / "09.tif").read_bytes()).decode()])
    expect_cards(page, catalog.search(imagery / "09.tif", k=20))
    expect(page.locator("#subject h2")).to_have_text(MARKUP)
    page.evaluate(DROP, ["notes.txt", "aGVsbG8="])
    expect(page.get_by_role("alert")).to_contain_text("is not a JPEG, PNG")
    expect(page.locator(".card")).to_have_count(0)


def test_filters_and_their_empty_and_error_states(page, client, catalog):
    visit(page, client, id=name_of(23))
    expect(page.locator("#subject h2")).to_have_text(name_of(23))
    page.click("summary")
    page.select_option("#label", MARKUP)
    button(page, "Add label").click()
    page.select_option("#column", "cloud")
    page.select_option("#sign", ">")
    page.fill("#value", "4")
    button(page, "Add condition").click()
    expect(button(page, "Remove cloud>4")).to_be_visible()
    page.fill("#until", "2015")
    page.press("#until", "Enter")
    expect_cards(page, catalog.search(id=name_of(23), label=MARKUP, where="cloud>4", until="2015"))
    expect(page.locator(".card .name")).to_have_text([MARKUP] * 4)
    expect(page.locator("img[src=x], b")).to_have_count(0)

    page.fill("#bbox", "0,0,1,1")
    page.press("#bbox", "Enter")
    expect(page.locator("#empty")).to_have_text("No scene passes these filters.")
    expect(button(page, "Download CSV")).to_be_disabled()
    page.fill("#since", "soon")
    page.press("#since", "Enter")
    expect(page.get_by_role("alert")).to_contain_text("soon")
    button(page, "Clear filters").click()
    expect(page.locator(".card")).to_have_count(20)
    expect(page.get_by_role("alert")).to_be_hidden()


def test_busy_and_unanswered_searches(page, client):
    visit(page, client)
    held = []
    page.route("**/api/search?*", lambda route: held.append(route))
    with page.expect_request("**/api/search?*"):
        button(page, "Search from 00.tif").click()
    expect(page.locator("#status")).to_have_text("Searching…")
    expect(page.locator("#results")).to_have_attribute("aria-busy", "true")
    held[0].abort()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    page.unroute_all()
    button(page, "Try again").click()
    expect(page.locator(".card")).to_have_count(20)


def test_the_map_shows_imagery_moves_and_filters(page, client, catalog):
    visit(page, client)
    settle(page)
    at = pixel_finder(page)
    for number, place in ((0, (10.5, 43.5)), (15, (13.5, 41.5))):
        colour = colour_at(page, at(*place))
        around = landscape(number)[:, 29:35, 29:35].reshape(3, -1)
        assert (around.min(axis=1) <= colour).all() and (colour <= around.max(axis=1)).all()

    start = np.array(at(13, 42))
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*start + 40, steps=2)
    page.mouse.up()
    assert pixel_finder(page)(13, 42) == pytest.approx(start + 40, abs=2)
    button(page, "Zoom out").click()
    far = pixel_finder(page)
    assert far(14, 42)[0] - far(10, 42)[0] == pytest.approx(at(12, 42)[0] - at(10, 42)[0], abs=3)

    page.mouse.click(*far(11.5, 42.5))
    expect_cards(page, catalog.search(id="07.tif", k=20))
    button(page, "Draw area").click()
    page.mouse.move(*far(13.5, 41.5))
    page.mouse.down()
    page.mouse.move(*far(12.5, 42.5), steps=2)
    page.mouse.up()
    expect_cards(page, catalog.search(id="07.tif", bbox=(12.5, 41.5, 13.5, 42.5)))


def test_a_box_can_cross_the_antimeridian(page, tmp_path):
    places = {"lon": [172.0, 179, -179, -172], "lat": [-6.0, 0, 0, 6]}
    with serving(of_table(tmp_path, **places)) as client:
        visit(page, client)
        expect(page.locator("#choose")).to_be_hidden()
        box = page.locator("#ground").bounding_box()
        middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
        page.keyboard.down("Shift")
        page.mouse.move(*middle - 60)
        page.mouse.down()
        page.mouse.move(*middle + 60)
        page.mouse.up()
        page.keyboard.up("Shift")
        expect(page.locator("#active")).to_contain_text(re.compile(r"area: 17.*,-17"))
        expect(page.locator(".card .text p:last-child")).to_have_text([re.compile("s[12]")] * 2)


def test_the_keyboard_is_enough_on_a_narrow_screen(page, client, catalog):
    page.set_viewport_size({"width": 340, "height": 640})
    visit(page, client, id="00.tif")
    hits = catalog.search(id="00.tif", k=20)
    page.locator("summary").press("Enter")
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    button(page, "Download CSV").focus()
    for key in ("Tab", "ArrowDown", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    hits = catalog.search(hits[3], k=20)
    expect_cards(page, hits)
    expect(page.locator("#heading")).to_be_focused()
    button(page, f"Like {hits[5].id}").press("Space")
    expect(button(page, f"Like {hits[5].id}")).to_have_attribute("aria-pressed", "true")
    expect(button(page, f"Like {hits[5].id}")).to_be_focused()

    button(page, "Clear").press("Enter")
    button(page, "Show all scenes").press("Enter")
    for key in ("+", "+", "ArrowUp", "ArrowLeft"):
        page.locator("#ground").press(key)
        page.wait_for_timeout(400)  # the map takes no key while it pans
    page.keyboard.press("Enter")
    expect(page.locator("#subject h2")).to_have_text("08.tif")
    button(page, "Filter to view").press("Enter")
    expect(page.locator(".card")).to_have_count(12)


def test_an_index_without_places_or_imagery(page, tmp_path):
    with serving(of_table(tmp_path, cloud=[1, 2, 3])) as client:
        visit(page, client, id="s1")
        expect(page.locator("#map")).to_be_hidden()
        expect(page.locator(".card img").last).to_have_js_property("naturalWidth", 256)


def test_signing_in_and_the_api_page(page, catalog):
    with serving(catalog, Access(token="se+cr&et")) as client:
        page.goto(str(client.base_url))
        page.get_by_label("Token").fill("se+cr&et")
        page.keyboard.press("Enter")
        expect(page.locator(".card img").first).to_have_js_property("naturalWidth", 64)
        assert page.url == str(client.base_url)
        page.get_by_role("link", name="API").click()
        expect(page.get_by_role("heading", name="POST /api/search")).to_be_visible()
        expect(page.get_by_role("row", name="exclude_source")).to_have_count(2)


def test_hits_show_on_the_first_screen_of_a_phone(page, client):
    page.set_viewport_size({"width": 360, "height": 640})
    visit(page, client, id="00.tif")
    picture = page.locator(".card img").first.bounding_box()
    assert picture["y"] + picture["height"] <= page.locator("#tray").bounding_box()["y"]


def test_places_get_the_decimals_that_tell_tiles_apart(page, tmp_path):
    places = {"lon": 11 + np.arange(6) * 3e-5, "lat": np.full(6, 48.0)}
    with serving(of_table(tmp_path, **places)) as client:
        visit(page, client)
        shown = sorted(page.locator(".card .name").all_inner_texts())
    assert shown == [f"48.00000°N 11.{3 * step:05}°E" for step in range(6)]


def test_markers_never_overlap_and_part_when_clicked(page, tmp_path):
    places = {"lon": [*(10 + np.arange(19) / 100), 30], "lat": [*np.full(19, 45.0), 50]}
    with serving(of_table(tmp_path, **places)) as client:
        visit(page, client, id="s19")
        expect(page.locator(".marker")).to_have_count(2)
        page.locator(".marker", has_text="+18").click()
        expect(page.locator(".marker", has_text="+18")).to_have_count(0)
        boxes = [marker.bounding_box() for marker in page.locator(".marker").all()]
    assert len(boxes) > 4
    for first, second in itertools.combinations(boxes, 2):
        assert max(abs(first[axis] - second[axis]) for axis in "xy") >= first["width"]


def test_the_blue_marble_lies_under_the_scenes(page, tmp_path):
    with serving(of_table(tmp_path, lon=[1.0, 40], lat=[5.0, 45])) as client:
        visit(page, client)
        expect(page.locator(".blue-marble canvas").first).to_be_visible()
        at = pixel_finder(page)
        (desert_red, _, desert_blue), (sea_red, _, sea_blue) = (
            colour_at(page, at(*place)) for place in ((26, 24), (19, 35))
        )
    assert desert_red > desert_blue + 30 and sea_blue > sea_red + 10


def test_a_base_map_is_drawn_only_when_it_is_named(page, client, catalog):
    assert "img-src 'self' data:;" in client.get("/").headers["content-security-policy"]
    tiles = f"{client.base_url}tiles"
    page.route(f"{tiles}/**", lambda route: route.fulfill(status=404))
    with serving(catalog, basemap=tiles + "/{z}/{x}/{y}.png") as with_tiles:
        with page.expect_request(re.compile(r"/tiles/6/34/23.png")):
            visit(page, with_tiles)
        expect(page.locator(".blue-marble")).to_have_count(0)
