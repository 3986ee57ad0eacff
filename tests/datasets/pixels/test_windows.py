import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio.shutil
from PIL import Image
from rasterio.control import GroundControlPoint

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets.pixels import (
    ReadOptions,
    _decoders,
    _reading,
    _windows,
    export_tile,
    read_pixels,
)
from support.pixel_files import (
    SIX,
    UTM,
    assert_same,
    noise,
    reflectance,
    write_picture,
    write_raster,
)

WINDOW = (11, 6, 24, 30)
TILES = [(column, row, 8, 8) for row in range(0, 40, 8) for column in range(0, 56, 8)]
GCPS = [GroundControlPoint(r, c, 9 + c / 100, 50 - r / 100) for r in (0, 40) for c in (0, 56)]


def turned_with_world_file(path):
    exif = Image.Exif()
    exif[274] = 6
    write_picture(path, noise(), exif=exif)
    path.with_suffix(".jgw").write_text("0.01\n0\n0\n-0.01\n9\n50\n")


def dark_corner(path):
    values = noise(high=65535, dtype="uint16")
    values[:, :38, :38] //= 16
    write_raster(path, values)


def holed(values):
    values[:, 10:14] = 0
    return values


SOURCES = {
    "plain.png": (lambda p: write_picture(p, noise()), {}),
    "grey.png": (lambda p: write_picture(p, noise(1)), {}),
    "grey-alpha.png": (lambda p: write_picture(p, holed(noise(2))), {}),
    "alpha.png": (lambda p: write_picture(p, holed(noise(4))), {}),
    "turned.jpg": (turned_with_world_file, {"crs": "EPSG:4326"}),
    "dark.tif": (dark_corner, {}),
    "mask.tif": (lambda p: write_raster(p, noise(), mask=noise(1)[0] > 30, **UTM), {}),
    "gcps.tif": (lambda p: write_raster(p, noise(), gcps=GCPS, crs="EPSG:4326"), {}),
    "rgbn.tif": (lambda p: write_raster(p, noise(4), photometric="minisblack"), {}),
    "naip.tif": (lambda p: write_raster(p, holed(noise(4))), {"sensor": "naip"}),
    "named.tif": (lambda p: write_raster(p, reflectance() / 1e4, descriptions=SIX, **UTM), {}),
    "unnamed.tif": (lambda p: write_raster(p, reflectance(5) / 1e4), {}),
    "chosen.tif": (lambda p: write_raster(p, reflectance()), {"bands": "3,2,1", "offset": -90}),
    "landsat.tif": (lambda p: write_raster(p, holed(reflectance() * 5)), {"sensor": "landsat"}),
}


@pytest.mark.parametrize("name", SOURCES)
def test_window_equals_its_exported_tile(tmp_path, name):
    write, settings = SOURCES[name]
    write(tmp_path / name)
    options = ReadOptions(**settings)
    with (tmp_path / "tile.tif").open("wb") as file:
        export_tile(tmp_path / name, WINDOW, options, file)
    for side in (None, 10):
        window = read_pixels(tmp_path / name, WINDOW, options, side)
        tile = read_pixels(tmp_path / "tile.tif", None, options, side)
        assert_same(tile, window)
    if window.footprint or tile.footprint:
        assert tile.footprint.bbox == pytest.approx(window.footprint.bbox, abs=1e-9)
    if "bands" not in settings:  # the tile says for itself what the options said
        assert_same(read_pixels(tmp_path / "tile.tif", max_side=10), window)


@pytest.fixture
def opened(monkeypatch):
    paths, open_source = [], _reading.open_source
    monkeypatch.setattr(
        _reading,
        "open_source",
        lambda path, *a, **k: paths.append(path) or open_source(path, *a, **k),
    )
    return paths


@pytest.mark.parametrize("held_pixels", [0, 10**6])
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_threads_share_one_opening(tmp_path, monkeypatch, opened, name, held_pixels):
    monkeypatch.setattr(_decoders, "_HELD_PIXELS", held_pixels)
    path = write_picture(tmp_path / name, noise(), subsampling=0)
    whole = read_pixels(path).data
    opened.clear()
    with ThreadPoolExecutor(4) as pool:
        tiles = list(pool.map(lambda window: read_pixels(path, window), TILES))
    assert len(opened) == 1
    for (column, row, _, _), tile in zip(TILES, tiles, strict=True):
        expected = whole[:, row : row + 8, column : column + 8]
        np.testing.assert_allclose(tile.data, expected, atol=2 if name == "a.jpg" else 0)


@pytest.mark.parametrize(("limit", "value"), [("_MOST_IMAGES", 2), ("_MOST_BYTES", 20_000)])
def test_cache_is_bounded(tmp_path, monkeypatch, opened, limit, value):
    monkeypatch.setattr(_reading, limit, value)
    paths = [str(write_picture(tmp_path / f"{n}.png", noise())) for n in range(3)]
    for number in (0, 1, 0, 2, 0, 1):
        read_pixels(paths[number], WINDOW)
    assert opened == [*paths, paths[1]]


@pytest.mark.parametrize("name", ["a.bmp", "a.tif", "a.vrt"])
def test_changed_file_is_read_afresh(tmp_path, name):
    source = tmp_path / name.replace("vrt", "tif")
    write_picture(source, noise())
    if name == "a.vrt":
        rasterio.shutil.copy(source, tmp_path / name, driver="VRT")
    read_pixels(tmp_path / name, TILES[0])
    write_picture(source, noise(seed=1))
    found = read_pixels(tmp_path / name, TILES[0])
    np.testing.assert_array_equal(found.data, noise(seed=1)[:, :8, :8])


def test_new_world_file_is_noticed(tmp_path):
    path, options = write_picture(tmp_path / "a.png", noise()), ReadOptions(crs="EPSG:4326")
    assert read_pixels(path, WINDOW, options).footprint is None
    (tmp_path / "a.pgw").write_text("0.01\n0\n0\n-0.01\n9\n50\n")
    assert read_pixels(path, WINDOW, options).footprint is not None


def test_gdal_block_cache_grows_for_neighbouring_windows_up_to_a_bound(tmp_path):
    sizes = []
    for width in (100, 10**6):
        shape = {"width": width, "height": 40, "count": 1, "dtype": "uint8", "sparse_ok": True}
        rasterio.open(tmp_path / "a.tif", "w", driver="GTiff", tiled=True, **shape, **UTM).close()
        for column in (70, 0, 24):  # Only the last is next to the one before it.
            read_pixels(tmp_path / "a.tif", (column, 6, 24, 30))
            sizes.append(rasterio.env.get_gdal_config("GDAL_CACHEMAX") >> 20)
    (tmp_path / "a.tif").unlink()
    with pytest.raises(NotFoundError):  # which also lets go of the wide file
        read_pixels(tmp_path / "a.tif", WINDOW)
    assert max(sizes[:-1]) < sizes[-1] == 192


@pytest.mark.parametrize(
    "window", [(50, 0, 7, 7), (0, 34, 7, 7), (-1, 0, 7, 7), (0, 0, 0, 7), (0.5, 0, 7, 7), (0, 0, 7)]
)
def test_bad_window(tmp_path, window):
    with pytest.raises(InputError, match="column, row, width, height"):
        read_pixels(write_picture(tmp_path / "a.png", noise()), window)


@pytest.mark.parametrize("profile", [{}, {"tiled": True, "blockxsize": 32, "blockysize": 32}])
def test_large_image_is_shrunk_in_small_pieces(tmp_path, monkeypatch, profile):
    values, mask = noise(height=150, width=333), noise(1, 150, 333, seed=1)[0] > 30
    path = write_raster(tmp_path / "a.tif", values, mask=mask, **profile)
    at_once = {side: read_pixels(path, max_side=side) for side in (2, 45, 300)}
    sizes, block_sums = [], _windows._block_sums
    monkeypatch.setattr(_windows, "_STRIP_PIXELS", 2000)
    monkeypatch.setattr(
        _windows, "_block_sums", lambda data, *a: sizes.append(data[0].size) or block_sums(data, *a)
    )
    for side, expected in at_once.items():
        assert_same(read_pixels(path, max_side=side), expected)
    assert max(sizes) <= 2000


def test_forked_worker_does_not_disturb_its_parent(tmp_path):
    program = """
import os, sys
from rsretrieval.datasets.pixels import read_pixels
path = sys.argv[1]
whole = read_pixels(path).data
def right(row):
    return (read_pixels(path, (0, row, 300, 10)).data == whole[:, row : row + 10]).all()
assert right(0)
if os.fork() == 0:
    os._exit(0 if right(200) else 1)
assert os.wait()[1] == 0 and all(right(row) for row in range(10, 300, 10))
"""
    path = write_raster(tmp_path / "a.tif", noise(height=300, width=300))
    subprocess.run([sys.executable, "-c", program, path], check=True)
