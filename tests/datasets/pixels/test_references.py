"""A file on disk leads GDAL to the network only with leave, and in plain mode leads it nowhere."""

import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

from rsretrieval._errors import InputError
from rsretrieval.datasets import files
from rsretrieval.datasets.pixels import read_pixels, thumbnail
from support.pixel_files import UTM, noise, write_picture, write_raster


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
