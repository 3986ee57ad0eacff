import http.client
import io

import numpy as np
import pytest
from PIL import Image

from rsretrieval.web import _uploads
from support.catalogs import ids, of_imagery
from support.encoders import landscape
from support.pixel_files import SIX, write_raster
from support.serving import found, refusal, serving


def encoded(picture, kind):
    file = io.BytesIO()
    picture.save(file, kind)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["png", "jpeg", "tiff", "webp", "bmp"])
def test_an_upload_finds_what_its_file_does(client, catalog, imagery, tmp_path, kind):
    (file := tmp_path / f"query.{kind}").write_bytes(encoded(Image.open(imagery / "07.tif"), kind))
    asked = {"label": "river", "unlike": "01.tif"}
    response = client.post("/api/search", params=asked, content=file.read_bytes())
    assert found(response) == ids(catalog.search(file, **asked))
    assert response.json()["preview"].startswith("data:image/jpeg;base64,")
    assert response.json()["warnings"] == []


def test_a_vrt_is_refused_whatever_it_claims_to_be(client, imagery):
    vrt = (
        '<VRTDataset rasterXSize="64" rasterYSize="64"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{imagery / '00.tif'}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    ).encode()
    for body in (vrt, b"II*\0" + vrt, b"\x89PNG\r\n\x1a\n" + vrt, bytes(imagery / "00.tif")):
        response = client.post("/api/search", content=body, headers={"Content-Type": "image/tiff"})
        assert "The upload" in refusal(response, 400)


def test_what_is_no_image_is_told_so(client, imagery):
    image = encoded(Image.open(imagery / "00.tif"), "png")
    assert "empty" in refusal(client.post("/api/search"), 400)
    assert "The upload" in refusal(client.post("/api/search", content=image[:900]), 400)
    assert "as the body" in refusal(client.post("/api/search", files={"file": image}), 415)


@pytest.mark.parametrize("body", ['"00.tif"', '["00.tif"]', "[[1]]", "[true]", "{", "[" * 9999])
def test_json_must_be_a_vector(client, body):
    response = client.post(
        "/api/search", content=body, headers={"Content-Type": "application/json"}
    )
    assert "list of numbers" in refusal(response, 400)


def test_a_vector_must_suit_the_index(client, catalog):
    dimension = catalog.info()["dimension"]
    for short in ([], [1, 2]):
        assert str(dimension) in refusal(client.post("/api/search", json=short), 400)
    body, headers = f"[{'0,' * (dimension - 1)}NaN]", {"Content-Type": "application/json"}
    assert "NaN" in refusal(client.post("/api/search", content=body, headers=headers), 400)


def test_too_many_pixels_are_refused_however_small_the_file(client):
    body = encoded(Image.new("1", (6000, 6000)), "png")
    assert "25,000,000" in refusal(client.post("/api/search", content=body), 400)


@pytest.mark.parametrize(
    ("header", "start"),
    [
        (("Content-Length", "5001"), b""),
        (("Transfer-Encoding", "chunked"), b"2000\r\n" + bytes(6000)),
    ],
    ids=["declared", "streamed"],
)
def test_a_long_upload_is_refused_before_it_ends(client, monkeypatch, header, start):
    monkeypatch.setattr(_uploads, "MAX_BYTES", 5000)
    assert unfinished_upload(client, header, start) == 413


def test_a_stalled_upload_gives_up_its_turn(client, monkeypatch):
    monkeypatch.setattr(_uploads, "_SECONDS", 0.01)
    assert [unfinished_upload(client, ("Content-Length", "9"), b"II") for _ in "abc"] == [408] * 3


def unfinished_upload(client, header, start):
    connection = http.client.HTTPConnection(client.base_url.host, client.base_url.port, timeout=60)
    try:
        connection.putrequest("POST", "/api/search")
        connection.putheader(*header)
        connection.endheaders(start)
        return connection.getresponse().status
    finally:
        connection.close()


def test_other_bands_are_warned_of_or_refused(client, imagery, tmp_path):
    for seed in range(4):
        values = (landscape(seed, 6) * 20).astype(np.uint16)
        write_raster(tmp_path / "six" / f"{seed}.tif", values, descriptions=SIX)
    six = (tmp_path / "six" / "2.tif").read_bytes()
    [warning] = client.post("/api/search", content=six).json()["warnings"]
    assert "6 bands" in warning
    with serving(of_imagery(tmp_path / "six", tmp_path)) as other:
        assert found(other.post("/api/search", content=six))[0] == "2.tif"
        picture = (imagery / "00.tif").read_bytes()
        assert "cannot be compared" in refusal(other.post("/api/search", content=picture), 400)


def test_an_uploads_bands_can_be_named(client, tmp_path):
    turned = write_raster(tmp_path / "bgr.tif", landscape(9).astype(np.uint8)[::-1]).read_bytes()
    response = client.post("/api/search?bands=blue=1,green=2,red=3", content=turned)
    [hit, *_] = response.json()["hits"]
    assert (hit["id"], hit["distance"]) == ("09.tif", pytest.approx(0, abs=1e-4))
