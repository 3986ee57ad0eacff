"""Steps through the explorer's page in headless Chromium."""

import io
import itertools
import re
from urllib.parse import urlencode

import numpy as np
from PIL import Image
from playwright.sync_api import expect

from support.catalogs import ids

VISITS = itertools.count()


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


def colour_at(page, pixel):
    x, y = pixel
    picture = page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
    return np.array(Image.open(io.BytesIO(picture)).convert("RGB").getpixel((0, 0)))


def pixel_finder(page):
    """From the map's readout, a function from a place to a pixel of the page."""

    def projected(east, north):
        return np.array([east, np.arcsinh(np.tan(np.radians(north)))])

    box, readings = page.locator("#ground").bounding_box(), []
    for step in (150, 350):
        page.mouse.move(box["x"] + step, box["y"] + step)
        north, east = re.findall(r"[\d.]+", page.locator("#position").inner_text())
        readings.append(projected(float(east), float(north)))
    first, second = readings
    start = np.array([box["x"], box["y"]]) + 150
    return lambda *place: (start + 200 * (projected(*place) - first) / (second - first)).tolist()
