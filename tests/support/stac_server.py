"""STAC documents, and a loopback server with byte ranges that can be told to misbehave."""

import json
import re
import threading
from collections import defaultdict
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import numpy as np

from support.trees import geotiff

KEYS = {"blue": "B02", "green": "B03", "red": "B04", "nir": "B08"}
RING = [[15.0, 45.1], [15.1, 45.1], [15.1, 45.2], [15.0, 45.2], [15.0, 45.1]]


def stored_bands(seed, side=32):
    return np.random.default_rng(seed).integers(1100, 4000, (len(KEYS), side, side), np.uint16)


def write_item(folder, number=1, href=lambda name: f"./{name}", side=32):
    """An item as Earth Search writes it, in a folder of its id, with its assets beside it."""
    assets = {}
    for (key, code), values in zip(KEYS.items(), stored_bands(number, side), strict=True):
        geotiff(folder / f"{key}.tif", values[None], nodata=0)
        assets[key] = {
            "href": href(f"{key}.tif"),
            "roles": ["data", "reflectance"],
            "eo:bands": [{"name": code, "common_name": key}],
            "raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": -0.1}],
        }
    for key, role, count in ("scl", "data", 1), ("visual", "visual", 3):
        geotiff(folder / f"{key}.tif", np.full((count, side, side), 4, np.uint8))
        assets[key] = {"href": href(f"{key}.tif"), "roles": [role]}
    item = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": folder.name,
        "geometry": {"type": "Polygon", "coordinates": [RING]},
        "bbox": [15.0, 45.1, 15.1, 45.2],
        "properties": {"datetime": f"2023-06-0{number}T10:00:31Z", "eo:cloud_cover": number},
        "links": [],
        "assets": assets,
    }
    write_json(folder / "item.json", item)
    return item


def write_catalog(path, **links):
    listed = [{"rel": rel, "href": href} for rel, hrefs in links.items() for href in hrefs]
    catalog = {"type": "Catalog", "stac_version": "1.0.0", "id": "c", "description": "Scenes"}
    return write_json(path, catalog | {"links": listed})


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))
    return path


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        name, _, query = unquote(self.path[1:]).partition("?")
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        server.requests.append(name)
        # Faults spare a raster's header, unless they are meant for it, so that they hit its pixels.
        spared = server.spare_headers and span and span[1] == "0"
        fault = server.faults[name].pop(0) if server.faults[name] and not spared else None
        file = server.folder / name
        if server.token and query != server.token:
            return self.send_error(403)
        if isinstance(fault, int) or not file.is_file():
            return self.send_error(fault or 404)
        body = whole = file.read_bytes()
        if span and fault != "no ranges":
            first = int(span[1])
            body = whole[first : int(span[2]) + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{len(whole)}")
        else:
            self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        server.sent += len(body)
        with suppress(ConnectionError):
            if fault == "slow":  # A trickle, so that the connection is never silent for long.
                for at in range(len(body)):
                    self.wfile.write(body[at : at + 1])
                    if server.stopping.wait(0.2):
                        break
            else:
                self.wfile.write(body[: len(body) // 2] if fault == "truncated" else body)

    def log_message(self, *_):
        pass


@contextmanager
def file_server(folder):
    """Serves a folder. `faults[name]` lists what to do to its next requests."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.folder, server.url = folder, f"http://127.0.0.1:{server.server_port}"
    server.requests, server.faults, server.sent = [], defaultdict(list), 0
    server.token, server.spare_headers, server.stopping = None, False, threading.Event()
    thread = threading.Thread(target=server.serve_forever, args=(0.02,))
    thread.start()
    try:
        yield server
    finally:
        server.stopping.set()
        server.shutdown()
        thread.join()
        server.server_close()
