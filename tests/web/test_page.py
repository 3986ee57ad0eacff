"""The page in headless Chromium."""

import base64
import csv
import itertools
import json
import re
import shutil
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from rsretrieval.web._access import Access
from support.catalogs import ids, of_table
from support.encoders import landscape
from support.native import unavailable
from support.serving import MARKUP, name_of, serving

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 60_000
VISITS = itertools.count()
DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""
COLOUR = "(canvas, [x, y]) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data]"


@pytest.fixture(scope="module")
def tab():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        unavailable("needs chromium on PATH")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        tab = browser.new_page(reduced_motion="reduce")
        tab.set_default_timeout(PATIENCE)
        yield tab
        browser.close()


def is_fault(said):
    """A refused request is logged as an error too, and some tests are about those."""
    return said.type == "error" and "Failed to load resource" not in said.text


@pytest.fixture
def page(tab):
    """Fails a test in which a script fails, breaks the policy, or asks another host."""
    faults = []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda said: is_fault(said) and faults.append(said.text),
        "request": lambda sent: "//127.0.0.1:" in sent.url or faults.append(sent.url),
    }
    tab.set_viewport_size({"width": 1100, "height": 700})
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    tab.unroute_all(behavior="ignoreErrors")
    assert faults == []


def visit(page, client, **asked):
    # A query string of its own makes this a new page, and not a move within the last.
    page.goto(f"{client.base_url}?{next(VISITS)}#{urlencode(asked)}")
    expect(page.locator("#results")).to_have_attribute("aria-busy", "false")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def expect_cards(page, hits):
    expect(page.locator(".card .text p:last-child")).to_have_text(ids(hits))


def settle(page):
    expect(page.locator("#map")).to_have_attribute("aria-busy", "false")


def pixel_finder(page):
    """From the map's readout, a function from a place to a pixel of the page."""
    box, readings = page.locator("canvas").bounding_box(), []
    for step in (150, 350):
        page.mouse.move(box["x"] + step, box["y"] + step)
        north, east = re.findall(r"[\d.]+", page.locator("#position").inner_text())
        readings.append((float(east), float(north)))
    first, second = np.array(readings)
    start = np.array([box["x"], box["y"]]) + 150
    return lambda *place: (start + 200 * (place - first) / (second - first)).tolist()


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
    canvas, at = page.locator("canvas"), pixel_finder(page)
    corner = np.array([canvas.bounding_box()[axis] for axis in "xy"])
    for number, place in ((0, (10.5, 43.5)), (15, (13.5, 41.5))):
        colour = canvas.evaluate(COLOUR, (at(*place) - corner).tolist())[:3]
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
        box = page.locator("canvas").bounding_box()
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
    for key in ("+", "+", "+", "ArrowUp", "ArrowLeft"):
        page.locator("canvas").press(key)
    page.keyboard.press("Enter")
    expect(page.locator("#subject h2")).to_have_text("08.tif")
    button(page, "Filter to view").press("Enter")
    expect(page.locator(".card")).to_have_count(6)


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
