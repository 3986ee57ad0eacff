"""A file on disk leads GDAL to the network only with leave, and in plain mode leads it nowhere."""

import subprocess
import sys
import threading
import traceback
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

from rsretrieval._errors import InputError
from rsretrieval.datasets import files, open_dataset, prepare
from rsretrieval.datasets.pixels import read_pixels, thumbnail
from support.commands import found as found_ids
from support.commands import refusal, succeed
from support.pixel_files import UTM, noise, write_picture, write_raster
from support.stac_server import file_server


@pytest.fixture
def server(monkeypatch):
    """Counts requests, and has nothing."""

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            self.server.requests.append(self.path)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        listening.requests, listening.url = [], f"http://127.0.0.1:{listening.server_port}/a.tif"
        threading.Thread(target=listening.serve_forever, args=(0.01,), daemon=True).start()
        yield listening
        listening.shutdown()


def vrt(path, source):
    path.write_text(
        '<VRTDataset rasterXSize="56" rasterYSize="40"><VRTRasterBand dataType="Byte" band="1">'
        f'<SimpleSource><SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        "<SourceBand>1</SourceBand></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return path


def direct(folder, url):
    return vrt(folder / "a.png", f"/vsicurl/{url}")


def nested(folder, url):
    return vrt(folder / "a.vrt", vrt(folder / "b.tif", url).name)


def warped(folder, url):
    source = write_raster(folder / "b.tif", noise(), **UTM)
    with rasterio.open(source) as file, WarpedVRT(file) as warp:
        rasterio.shutil.copy(warp, folder / "a.vrt", driver="VRT")
    direct(folder, url).replace(source)
    return folder / "a.vrt"


def web_service(folder, url):
    service = f'<Service name="TMS"><ServerUrl>{url}</ServerUrl></Service>'
    (folder / "b.tif").write_text(f"<GDAL_WMS>{service}</GDAL_WMS>")
    return vrt(folder / "a.vrt", "b.tif")


def mask_file(folder, url):
    vrt(folder / "a.tif.msk", f"/vsicurl/{url}")
    return write_raster(folder / "a.tif", noise())


def overview_file(folder, url):
    path = write_raster(folder / "a.tif", noise())
    stated = f'<MDI key="OVERVIEW_FILE">/vsicurl/{url}</MDI>'
    metadata = f'<PAMDataset><Metadata domain="OVERVIEWS">{stated}</Metadata></PAMDataset>'
    (folder / "a.tif.aux.xml").write_text(metadata)
    return path


@pytest.mark.parametrize("write", [direct, nested, warped, web_service, mask_file, overview_file])
def test_no_request_without_leave(tmp_path, server, write):
    path = write(tmp_path, server.url)
    with pytest.raises(InputError, match="--allow-network"):
        read_pixels(path)
    if write in (mask_file, overview_file):
        np.testing.assert_array_equal(read_pixels(path, plain=True).data, noise())
    else:
        with pytest.raises(InputError, match="is not a JPEG"):
            thumbnail(path, plain=True)
    assert not server.requests


def test_with_leave_a_vrt_is_followed(tmp_path):
    write_raster(tmp_path / "b.bin", noise(1), driver="PCIDSK")
    path = vrt(tmp_path / "a.vrt", "b.bin")
    with pytest.raises(InputError, match="no plain raster"):
        read_pixels(path)
    with files.network_allowed():
        np.testing.assert_array_equal(read_pixels(path).data[:1], noise(1))


@pytest.mark.parametrize("driver", ["GTiff", "ENVI", "HFA"])
def test_local_mosaics_need_no_leave(tmp_path, driver):
    write_raster(tmp_path / "b.img", noise(1), driver=driver)
    path = vrt(tmp_path / "a.vrt", vrt(tmp_path / "inner.vrt", "b.img").name)
    np.testing.assert_array_equal(read_pixels(path).data[:1], noise(1))


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jp2"])
def test_plain_mode_reads_plain_images(tmp_path, name):
    path, window = write_picture(tmp_path / name, noise()), (3, 4, 20, 10)
    assert thumbnail(path, window, plain=True) == thumbnail(path, window)


def test_open_files_are_closed_before_the_interpreter_ends(tmp_path):
    script = (
        "import atexit, sys; atexit.register(lambda: print(opened[0].closed))\n"
        "import rasterio; opened, real = [], rasterio.open\n"
        "rasterio.open = lambda *a, **k: opened.append(real(*a, **k)) or opened[-1]\n"
        "from rsretrieval.datasets.pixels import read_pixels\n"
        "read_pixels(sys.argv[1], (0, 0, 8, 8))"
    )
    command = [sys.executable, "-c", script, write_raster(tmp_path / "a.tif", noise())]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("True\n", "")


@pytest.fixture
def remote_vrt(tmp_path, monkeypatch):
    """A VRT in a folder of its own, whose one source has a signed address."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    write_raster(tmp_path / "served/a.tif", noise(1))
    (tmp_path / "in").mkdir()
    with file_server(tmp_path / "served") as server:
        server.token = "sig=secret"
        yield vrt(tmp_path / "in/a.vrt", f"/vsicurl/{server.url}/a.tif?sig=secret"), server


@pytest.mark.parametrize("tile", [None, 32])
def test_a_vrt_that_is_named_needs_no_leave(tmp_path, remote_vrt, tile):
    path, _ = remote_vrt
    dataset = open_dataset(path, tile=tile)
    np.testing.assert_array_equal(dataset.read(dataset[0]).data[:1], noise(1)[:, :tile, :tile])
    with files.network_allowed(False), pytest.raises(InputError, match="--allow-network"):
        dataset.read(dataset[0])


def test_a_sidecar_that_a_server_lacks_is_not_asked_for_again(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    write_raster(tmp_path / "served/a.tif", noise(1))
    with file_server(tmp_path / "served") as server:
        dataset = open_dataset(vrt(tmp_path / "a.vrt", f"/vsicurl/{server.url}/a.tif"))
        np.testing.assert_array_equal(dataset.read(dataset[0]).data[:1], noise(1))
    missing = [name for name in server.requests if not name.endswith("a.tif")]
    assert missing and len(missing) == len(set(missing))


def test_a_scene_table_stands_for_the_vrt_that_it_was_prepared_from(
    tmp_path, remote_vrt, monkeypatch
):
    prepare(remote_vrt[0], tmp_path / "t.parquet", check="none")
    monkeypatch.setattr(files._http, "_sources", set())  # as in a later command
    table = open_dataset(tmp_path / "t.parquet")
    np.testing.assert_array_equal(table.read(table[0]).data[:1], noise(1))


@pytest.mark.parametrize("source", ["in", "m.csv", "t.parquet"])
def test_a_vrt_that_is_only_found_needs_leave(tmp_path, remote_vrt, source):
    _, server = remote_vrt
    write_picture(tmp_path / "in/b.png", noise())
    (tmp_path / "m.csv").write_text("path\nin/a.vrt")
    prepare(tmp_path / "in", tmp_path / "t.parquet", check="none")
    found = open_dataset(tmp_path / source)
    with pytest.raises(InputError, match="--allow-network") as refused:
        found.read(found[0])
    assert not server.requests
    assert "secret" not in str(refused.value)
    allowed = open_dataset(tmp_path / source, allow_network=True)
    np.testing.assert_array_equal(allowed.read(allowed[0]).data[:1], noise(1))
    assert files.grants(allowed[0].path)  # which worker processes are given


def test_a_vrt_can_be_the_query_but_needs_leave_if_a_list_names_it(tmp_path, remote_vrt):
    write_picture(tmp_path / "served/b.png", noise(seed=1))
    succeed("build", tmp_path / "served", "-o", tmp_path / "a.rsr", "--model", "builtin")
    (tmp_path / "list.csv").write_text(f"path\n{remote_vrt[0]}")
    listed = tmp_path / "a.rsr", "--like", tmp_path / "list.csv"
    assert "--allow-network" in refusal("search", *listed)
    assert not remote_vrt[1].requests
    assert found_ids(tmp_path / "a.rsr", remote_vrt[0])[0] == "a.tif"
    assert found_ids(*listed, "--allow-network")[0] == "a.tif"


def test_a_vrts_failing_source_keeps_its_signature_secret(remote_vrt, monkeypatch, caplog):
    path, server = remote_vrt
    monkeypatch.setenv("RSR_HTTP_RETRIES", "0")
    server.token = "another"
    with pytest.raises(InputError) as failure:
        (dataset := open_dataset(path)).read(dataset[0])
    assert "sig=" not in "".join(traceback.format_exception(failure.value)[1:]) + caplog.text
