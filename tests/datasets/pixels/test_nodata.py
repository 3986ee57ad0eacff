import numpy as np
import pytest
import rasterio.shutil
from PIL import Image

from rsretrieval.datasets.pixels import EmptyTileError, ReadOptions, pixels_from_array, read_pixels
from support.pixel_files import SIX, assert_same, noise, reflectance, write_picture, write_raster

VALID = np.ones((40, 56), bool)
VALID[5:22, 9:33] = False


def with_alpha(values):
    return np.concatenate([values, VALID[None] * np.uint8(255)])


def filled(values, fill, dtype=None):
    return np.where(VALID, values.astype(dtype or values.dtype), np.array(fill, dtype or "uint8"))


def beside(path, values):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write_raster(path, values, mask=VALID)


PICTURES = {
    "alpha.png": lambda p, v: write_picture(p, with_alpha(v)),
    "alpha.tif": lambda p, v: write_raster(p, with_alpha(v)),
    "alpha16.png": lambda p, v: write_raster(p, with_alpha(v) * np.uint16(257), driver="PNG"),
    "key.png": lambda p, v: write_picture(p, filled(v, 0), transparency=(0, 0, 0)),
    "mask.tif": lambda p, v: write_raster(p, v, mask=VALID),
    "sidecar.tif": beside,
    "black.tif": lambda p, v: write_raster(p, filled(v, 0), nodata=0),
    "white.tif": lambda p, v: write_raster(p, filled(v, 255), nodata=255),
}


@pytest.mark.parametrize("side", [None, 40, 9])
@pytest.mark.parametrize("name", PICTURES)
def test_what_lies_under_a_mask_has_no_effect(tmp_path, name, side):
    PICTURES[name](tmp_path / name, np.where(VALID, noise(), noise(seed=1)))
    expected = pixels_from_array(np.ma.array(noise(), mask=[~VALID] * 3), max_side=side)
    assert_same(read_pixels(tmp_path / name, max_side=side), expected)


@pytest.mark.parametrize(
    ("fill", "dtype", "declared", "options"),
    [
        (-9999, "int16", -9999, {}),
        (-9999, "int16", None, {"nodata": -9999}),
        (-9999, "int16", None, {"sensor": "hls-s30"}),
        (0, "uint16", None, {"sensor": "sentinel2"}),
        (65535, "uint16", 65535, {"nodata": 200}),
        (np.nan, "float32", 0, {}),
        (np.inf, "float32", None, {}),
        (-3.4e38, "float32", None, {}),
        (-9999.9, "float32", None, {"nodata": -9999.9}),
    ],
)
def test_fill_values_become_the_mean(tmp_path, fill, dtype, declared, options):
    values = reflectance()[[2, 1, 0, 3, 4, 5]]
    names = [SIX[index] for index in (2, 1, 0, 3, 4, 5)]
    path = tmp_path / "a.tif"
    write_raster(path, filled(values, fill, dtype), nodata=declared, descriptions=names)
    pixels = read_pixels(path, None, ReadOptions(**options))
    np.testing.assert_array_equal(pixels.valid, VALID)
    means = values[:, VALID].mean(axis=1)[:, None, None]
    np.testing.assert_allclose(pixels.data, np.where(VALID, values, means), rtol=1e-6)


def test_shrinking_does_not_darken_the_edge_of_a_hole(tmp_path):
    values = filled(np.full((6, 40, 56), 3000), 0, "uint16")
    path = write_raster(tmp_path / "a.tif", values)
    pixels = read_pixels(path, None, ReadOptions(sensor="sentinel2", offset=-1000), 20)
    assert not pixels.valid.all()
    np.testing.assert_allclose(pixels.data, 2000, rtol=1e-6)


def test_one_band_at_the_fill_value(tmp_path):
    colours, bands = noise(), reflectance().astype("int16")
    colours[0, 0, 0], bands[4, 0, 0] = 0, -9999
    assert read_pixels(write_raster(tmp_path / "a.tif", colours, nodata=0)).valid is None
    assert not read_pixels(write_raster(tmp_path / "b.tif", bands, nodata=-9999)).valid[0, 0]


def test_transparent_palette_entries(tmp_path):
    indexes = filled(noise(1, high=4), 0)
    palette = {0: (9, 9, 9, 255), 1: (255, 0, 0, 255), 2: (0, 255, 0, 255), 3: (0, 0, 9, 255)}
    tiff = write_raster(tmp_path / "a.tif", indexes, palette=palette, nodata=0)
    image = Image.fromarray(indexes[0])
    image.putpalette([value for colour in palette.values() for value in colour[:3]])
    image.save(tmp_path / "a.png", transparency=0)
    np.testing.assert_array_equal(read_pixels(tiff).valid, VALID)
    assert_same(read_pixels(tiff), read_pixels(tmp_path / "a.png"))


def test_mask_inside_a_jpeg(tmp_path):
    rasterio.shutil.copy(
        write_raster(tmp_path / "a.tif", noise(), mask=VALID), tmp_path / "a.jpg", driver="JPEG"
    )
    np.testing.assert_array_equal(read_pixels(tmp_path / "a.jpg").valid, VALID)


def test_mostly_empty_tiles(tmp_path):
    path = write_raster(tmp_path / "a.tif", noise(), mask=VALID)
    with pytest.raises(EmptyTileError, match=r"at 9,5,40,10 is mostly empty: 40%.*--min-valid"):
        read_pixels(path, (9, 5, 40, 10), max_side=8)
    assert read_pixels(path, (9, 5, 40, 10), ReadOptions(min_valid=0.4)).valid.mean() == 0.4
    with pytest.raises(EmptyTileError, match="every pixel is nodata"):
        read_pixels(path, (9, 5, 8, 8), ReadOptions(min_valid=0))


def test_units_are_found_in_a_nearly_empty_raster(tmp_path):
    values = np.full((3, 600, 600), np.nan, "float32")
    values[:, :8, :8] = 0.1234
    path = write_raster(tmp_path / "a.tif", values, descriptions=SIX[:3])
    assert (read_pixels(path, (0, 0, 8, 8)).data == 1234).all()
