"""A real server on loopback in this process, and a small georeferenced collection for it."""

import threading
from contextlib import contextmanager

import httpx
import numpy as np
import rasterio

from rsretrieval.web._access import Access
from rsretrieval.web._app import create_app
from rsretrieval.web._server import Address, listen, server_for, url_of
from support.encoders import landscape
from support.pixel_files import write_raster

MARKUP = '=<img src=x onerror="document.title=1"> & #?%2F+é'
LABELS = ("forest", "river", MARKUP)
SCENES, COLUMNS = 24, 6


@contextmanager
def serving(catalog, access=None, basemap=None):
    """Gives a client of the server."""
    server = server_for(create_app(catalog, access or Access(), basemap))
    with listen(Address.of("127.0.0.1", 0)) as listener:
        url = url_of(listener)
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with httpx.Client(base_url=url, trust_env=False, timeout=120) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


def name_of(number):
    return f"{number:02}.tif" if number < SCENES - 1 else "<b>+ & #?%2F é.tif"


def write_collection(folder):
    """One-degree scenes in rows from 10°E 44°N, and a manifest with labels, dates and cloud."""
    lines = ["path,label,date,cloud"]
    for number in range(SCENES):
        row, column = divmod(number, COLUMNS)
        write_raster(
            folder / name_of(number),
            landscape(number).astype(np.uint8),
            crs="EPSG:4326",
            transform=rasterio.Affine(1 / 64, 0, 10 + column, 0, -1 / 64, 44 - row),
        )
        label = LABELS[number % 3].replace('"', '""')
        lines.append(f'{name_of(number)},"{label}",{2000 + number}-06-15,{number}')
    (folder / "scenes.csv").write_text("\n".join(lines), encoding="utf-8")
    return folder / "scenes.csv"


def found(response):
    assert response.status_code == 200, response.text
    return [hit["id"] for hit in response.json()["hits"]]


def refusal(response, status):
    """The line that a request is refused with."""
    assert response.status_code == status, response.text
    assert "default-src 'none'" in response.headers["content-security-policy"]
    return response.json()["detail"]
