"""Arrays, uploads and thumbnails."""

import numpy as np
import pytest
import rasterio.shutil

from rsretrieval._errors import InputError
from rsretrieval.datasets.pixels import (
    RGB,
    ReadOptions,
    pixels_from_array,
    pixels_from_upload,
    read_pixels,
    thumbnail,
)
from support.pixel_files import (
    SIX,
    UTM,
    as_image,
    assert_same,
    noise,
    reflectance,
    write_picture,
    write_raster,
)


@pytest.mark.parametrize(
    "form",
    [
        lambda v: v,
        lambda v: v.transpose(1, 2, 0),
        lambda v: v.tolist(),
        lambda v: v / 255,
        lambda v: v.astype(">f4"),
        lambda v: (v * np.uint16(257)).astype(">u2"),
        lambda v: np.concatenate([v, np.full_like(v[:1], 255)]),
        as_image,
    ],
)
def test_arrays_read_like_files(tmp_path, form):
    path = write_picture(tmp_path / "a.png", noise())
    assert_same(pixels_from_array(form(noise()), max_side=20), read_pixels(path, max_side=20))


def test_array_takes_options_and_is_left_untouched(tmp_path):
    values, options = reflectance().astype("float32"), ReadOptions(sensor="hls-s30")
    values[0, 0, 0] = np.nan
    expected = read_pixels(write_raster(tmp_path / "a.tif", values), None, options)
    assert_same(pixels_from_array(values, options), expected)
    assert np.isnan(values[0, 0, 0])
    assert pixels_from_array(noise(4)).bands == (*RGB, "band4")


@pytest.mark.parametrize(
    "array", [np.ones(5), np.ones((0, 4)), np.ones((4, 9, 4)), [["a"]], [[1], [1, 2]], None]
)
def test_what_is_no_image_array(array):
    with pytest.raises(InputError):
        pixels_from_array(array)


UPLOADS = {
    "a.jpg": lambda p: write_picture(p, noise()),
    "a.png": lambda p: write_picture(p, noise(4, low=0)),
    "a.webp": lambda p: write_picture(p, noise()),
    "16.png": lambda p: write_raster(p, noise(high=65535, dtype="uint16"), driver="PNG"),
    "a.tif": lambda p: write_raster(
        p, reflectance(), descriptions=SIX, mask=noise(1)[0] > 9, **UTM
    ),
}


@pytest.mark.parametrize("name", UPLOADS)
def test_uploads(tmp_path, name):
    path = UPLOADS[name](tmp_path / name)
    data = path.read_bytes()
    assert_same(pixels_from_upload(data, 40 * 56), read_pixels(path))
    with pytest.raises(InputError, match="over the limit of 2,239 pixels"):
        pixels_from_upload(data, 40 * 56 - 1)
    with pytest.raises(InputError, match=r"^The upload cannot be decoded") as caught:
        pixels_from_upload(data[: len(data) // 2], 10**6)
    assert "vsimem" not in str(caught.value)


def test_upload_cannot_name_another_file(tmp_path):
    other = write_raster(tmp_path / "other.tif", noise())
    rasterio.shutil.copy(other, tmp_path / "a.vrt", driver="VRT")
    vrt = (tmp_path / "a.vrt").read_bytes()
    for data in (vrt, str(other).encode(), b"", b"II*\0" + vrt, b"\xff\xd8\xff" + vrt):
        with pytest.raises(InputError):
            pixels_from_upload(data, 10**6)
    with rasterio.open(write_raster(tmp_path / "a.tif", noise(), **UTM), "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(other))
    with pytest.raises(InputError, match="refers to another file"):
        pixels_from_upload((tmp_path / "a.tif").read_bytes(), 10**6)


@pytest.mark.parametrize(
    "profile", [{"count": 200}, {"count": 1, "tiled": True, "blockxsize": 4096, "blockysize": 4096}]
)
def test_small_upload_cannot_claim_much_memory(tmp_path, profile):
    shape = {"width": 50, "height": 50, "dtype": "uint16", "sparse_ok": True}
    rasterio.open(tmp_path / "a.tif", "w", driver="GTiff", **shape, **profile, **UTM).close()
    with pytest.raises(InputError, match="over the limit"):
        pixels_from_upload((tmp_path / "a.tif").read_bytes(), 10_000)


def test_thumbnail_of_a_picture_is_the_picture(tmp_path):
    path = write_picture(tmp_path / "a.png", noise())
    assert thumbnail(path).tobytes() == as_image(noise()).tobytes()
    assert thumbnail(path, (0, 0, 20, 40), side=10).size == (5, 10)
    assert thumbnail(read_pixels(path), side=28).size == (28, 20)


def test_thumbnail_of_reflectance_is_true_colour_with_dark_holes():
    values = np.empty((6, 20, 30), "float32")
    values.T[:] = (300, 1200, 600, 4000, 2000, 900)
    values[:, 0, 0] = np.nan
    image = thumbnail(pixels_from_array(values, ReadOptions(bands=SIX)))
    red, green, blue = image.getpixel((9, 9))
    assert 200 > green > red > blue > 30
    assert image.getpixel((0, 0)) == (40, 40, 40)


@pytest.mark.parametrize("bands", [1, 2, 4, 13])
def test_thumbnail_of_unknown_units_is_stretched(bands):
    image = thumbnail(pixels_from_array(reflectance(bands) * -1e3))
    assert (image.mode, image.getextrema()) == ("RGB", ((0, 255),) * 3)
