"""An index or a table of embeddings may come from anyone: it is data, and never a command."""

import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from rsretrieval import Catalog
from rsretrieval.catalog import write_hits
from support.catalogs import of_imagery, of_table, rewrite_records, vectors, write_table
from support.records_fuzz import fuzz
from support.trees import geotiff, picture, pictures

RAW = """<VRTDataset rasterXSize="8" rasterYSize="8">
<VRTRasterBand dataType="Byte" band="1" subClass="VRTRawRasterBand">
<SourceFilename relativeToVRT="1">../secret.txt</SourceFilename></VRTRasterBand></VRTDataset>"""
MOSAIC = """<VRTDataset rasterXSize="8" rasterYSize="8"><VRTRasterBand dataType="Byte" band="1">
<SimpleSource><SourceFilename>{}</SourceFilename><SourceBand>1</SourceBand></SimpleSource>
</VRTRasterBand></VRTDataset>"""


@pytest.fixture
def server(tmp_path):
    """Serves one raster under any name on loopback, and notes each request."""
    content = geotiff(
        tmp_path / "served.tif", np.arange(768).astype(np.uint8).reshape(3, 16, 16)
    ).read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            first, _, last = self.headers.get("Range", "=0-").partition("=")[2].partition("-")
            part = content[int(first) : int(last or len(content)) + 1]
            self.send_response(206 if "Range" in self.headers else 200)
            span = f"{first}-{int(first) + len(part) - 1}"
            self.send_header("Content-Range", f"bytes {span}/{len(content)}")
            self.send_header("Content-Length", len(part))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(part)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def shown(catalog):
    return [scene.id for scene in catalog.scenes() if catalog.thumbnail(scene.id, 8)]


def test_imported_paths_show_only_plain_images_inside_the_root(tmp_path, server):
    root = tmp_path / "images"
    inside, outside = picture(root / "deep/a.png"), picture(tmp_path / "images-private/b.png")
    (tmp_path / "secret.txt").write_bytes(bytes(range(32, 128)))
    (root / "raw.png").write_text(RAW)
    (root / "remote.png").write_text(MOSAIC.format(f"/vsicurl/{server.url}/a.tif"))
    (root / "local.vrt").write_text(MOSAIC.format(outside))
    (root / "link.png").symlink_to(outside)
    allowed = ["deep/a.png", str(inside), "deep/../deep/a.png"]
    refused = [str(outside), "../images-private/b.png", "link.png", "raw.png", "remote.png"]
    refused += ["local.vrt", f"{server.url}/b.tif", f"/vsicurl/{server.url}/c.tif", "a\0.png", "."]
    of_table(tmp_path, id=allowed + refused, path=allowed + refused)
    catalog = Catalog.open(tmp_path / "table.rsr", root=root)
    assert shown(catalog) == allowed
    write_hits(catalog.search(id=allowed[0], k=99), tmp_path / "sheet.html", "html")
    assert server.asked == []


def test_without_a_root_imported_paths_must_lie_beside_their_embeddings(tmp_path, caplog):
    picture(tmp_path / "first/a.png"), picture(tmp_path / "second/b.png")
    outside = picture(tmp_path / "c.png")
    catalog = of_table(tmp_path / "first", id=["a", "c"], path=["a.png", str(outside)])
    catalog.add(write_table(tmp_path / "second/more.parquet", vectors(1), id=["b"], path=["b.png"]))
    assert shown(catalog) == ["a", "b"] and caplog.text.count("--root") == 1
    assert shown(Catalog.open(tmp_path / "first/table.rsr", root=tmp_path)) == ["c"]


def test_a_remote_scene_is_fetched_only_when_that_is_allowed(tmp_path, server, caplog):
    catalog = of_imagery(f"{server.url}/remote.tif?sig=secret", tmp_path)
    [scene] = catalog.scenes()
    assert scene.path == f"{server.url}/remote.tif"
    assert b"secret" not in (tmp_path / "scenes.rsr").read_bytes()
    server.asked.clear()
    assert shown(catalog) == server.asked == [] and "--allow-network" in caplog.text
    assert shown(Catalog.open(tmp_path / "scenes.rsr", allow_network=True)) == [scene.id]
    assert catalog.add(f"{server.url}/remote.tif").present == 1
    assert catalog.add(f"{server.url}/later/other.tif").added == 1
    assert catalog.add(picture(tmp_path / "new/a.png")).added == 1 and "a.png" in catalog


def test_an_index_that_claims_to_be_ours_does_not_reach_the_network(tmp_path, server):
    root = pictures(tmp_path / "images", ["a.png", "b.tif"])
    of_imagery(root, tmp_path)
    (root / "b.tif").write_text(MOSAIC.format(f"/vsicurl/{server.url}/a.tif"))
    assert shown(Catalog.open(tmp_path / "scenes.rsr")) == ["a.png"]
    for number, place in enumerate([server.url, f"/vsicurl/{server.url}"]):

        def move(meta, _, place=place):
            meta["features"] = described = {"absolute": place, "relative": place}
            meta["origins"][0] |= {"root": described, "samples": ["a.png", f"{place}/a.png"]}

        rewrite_records(forged := shutil.copy(tmp_path / "scenes.rsr", f"{root}{number}"), move)
        catalog = Catalog.open(forged)
        assert shown(catalog) == [] and catalog.info()["root"]
    assert server.asked == []


def test_no_index_shows_the_bytes_of_a_file_outside_a_vrts_folder(tmp_path):
    root = pictures(tmp_path / "images", ["a.tif", "b.tif", "c.tif"])
    of_imagery(root, tmp_path)
    for file in (tmp_path / "secret.txt", root / "own.raw"):
        file.write_bytes(bytes(range(32, 128)))
    (root / "link.raw").symlink_to(tmp_path / "secret.txt")
    for name, source in zip("abc", ["own.raw", "../secret.txt", "link.raw"], strict=True):
        (root / f"{name}.tif").write_text(RAW.replace("../secret.txt", source))
    assert shown(Catalog.open(tmp_path / "scenes.rsr")) == ["a.tif"]


def test_damaged_and_forged_records_give_an_answer_or_a_clear_error(tmp_path):
    outcomes = fuzz(tmp_path, seed=0, rounds=60)
    assert outcomes["refused"] > 10 and outcomes["answered"] > 0
