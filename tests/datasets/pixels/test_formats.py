import subprocess
import sys

import numpy as np
import pytest
import rasterio.shutil
from PIL import Image, ImageFile, ImageOps

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets.pixels import RGB, ReadOptions, _decoders, probe, read_pixels
from support.pixel_files import as_image, assert_same, noise, write_picture, write_raster

JP2 = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}


def with_overviews(path, values):
    write_raster(path, values, driver="COG", blocksize=128, overview_resampling="nearest")


def as_vrt(path, values):
    rasterio.shutil.copy(write_raster(path.with_name("source.tif"), values), path, driver="VRT")


def opaque(values):
    return np.concatenate([values, np.full_like(values[:1], 255)])


CONTAINERS = {
    "a.tif": write_raster,
    "pillow.tif": lambda p, v: write_picture(p, v, compression="tiff_lzw"),
    "big-endian.tif": lambda p, v: write_raster(p, v, bigtiff="yes", endianness="big"),
    "untagged.tif": lambda p, v: write_raster(p, v, photometric="minisblack", interleave="band"),
    "bgr.tif": lambda p, v: write_raster(p, v[::-1], colours=RGB[::-1], photometric="minisblack"),
    "cog.tif": with_overviews,
    "a.jp2": lambda p, v: write_raster(p, v, **JP2),
    "a.vrt": as_vrt,
    "a.bmp": write_picture,
    "a.webp": lambda p, v: write_picture(p, v, lossless=True, method=0),
    "alpha.png": lambda p, v: write_picture(p, opaque(v)),
    "alpha.tif": lambda p, v: write_raster(p, opaque(v)),
    "16.png": lambda p, v: write_raster(p, v.astype("uint16") * 257, driver="PNG"),
    "16.tif": lambda p, v: write_raster(p, v.astype("uint16") * 257),
    "shifted.tif": lambda p, v: write_raster(p, v.astype("uint16") << 8),
    "int32.tif": lambda p, v: write_raster(p, v.astype("int32")),
    "float.tif": lambda p, v: write_raster(p, v.astype("float32")),
    "fraction.tif": lambda p, v: write_raster(p, v.astype("float32") / 255),
    "misnamed.jpg": lambda p, v: write_picture(p, v, format="PNG"),
    "Ünï #1?!%20.TIF": write_raster,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_lossless_containers_give_the_same_pixels(tmp_path, name):
    values = noise(height=131, width=263)
    png = write_picture(tmp_path / "reference.png", values)
    CONTAINERS[name](tmp_path / name, values)
    np.testing.assert_array_equal(read_pixels(tmp_path / name).data, values)
    for window, side in [(None, None), (None, 200), (None, 50), ((7, 9, 100, 90), 32)]:
        found = read_pixels(tmp_path / name, window, max_side=side)
        assert_same(found, read_pixels(png, window, max_side=side))


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "I;16"])
def test_grey_and_palette_pictures_are_rgb(tmp_path, mode, suffix):
    image = as_image(noise()).convert("L" if mode == "I;16" else mode)
    expected = np.asarray(image.convert("RGB")).transpose(2, 0, 1)
    if mode == "I;16":
        image = Image.fromarray(np.asarray(image).astype("uint16") * 257)
    image.save(tmp_path / f"a.{suffix}")
    pixels = read_pixels(tmp_path / f"a.{suffix}")
    assert (pixels.bands, pixels.units, pixels.valid) == (RGB, "picture", None)
    np.testing.assert_array_equal(pixels.data, expected)


def test_four_bit_and_white_is_zero_tiffs(tmp_path):
    values = noise(1, high=16)
    shallow = write_raster(tmp_path / "4.tif", values, nbits=4)
    np.testing.assert_array_equal(read_pixels(shallow).data[0], values[0] * 17)
    inverted = write_raster(tmp_path / "w.tif", values, photometric="miniswhite")
    np.testing.assert_array_equal(read_pixels(inverted).data[0], 255 - values[0])


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk(tmp_path, suffix):
    Image.new("RGB", (32, 32), (200, 90, 30)).convert("CMYK").save(tmp_path / f"a.{suffix}")
    pixels = read_pixels(tmp_path / f"a.{suffix}")
    assert pixels.bands == RGB
    np.testing.assert_allclose(pixels.data.mean(axis=(1, 2)), (200, 90, 30), atol=2)


def test_sixteen_bit_png_keeps_its_low_byte(tmp_path):
    values = noise(high=65535, dtype="uint16")
    pixels = read_pixels(write_raster(tmp_path / "a.png", values, driver="PNG"))
    np.testing.assert_allclose(pixels.data, values / 257, atol=0.001)
    assert_same(pixels, read_pixels(write_raster(tmp_path / "a.tif", values)))


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
@pytest.mark.parametrize("orientation", range(2, 9))
def test_exif_orientation(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif[274] = orientation
    turned = write_picture(tmp_path / f"a.{suffix}", noise(), exif=exif)
    with Image.open(write_picture(tmp_path / f"plain.{suffix}", noise())) as stored:
        stored = Image.fromarray(np.asarray(stored))
    stored.getexif()[274] = orientation
    upright = ImageOps.exif_transpose(stored)
    upright.save(tmp_path / "upright.png")
    assert (probe(turned).width, probe(turned).height) == upright.size
    for window, side in [(None, None), (None, 17), ((3, 5, 20, 11), None)]:
        expected = read_pixels(tmp_path / "upright.png", window, max_side=side)
        assert_same(read_pixels(turned, window, max_side=side), expected)


def test_shrinking_keeps_shape_and_means(tmp_path):
    ramp = np.broadcast_to(np.linspace(0, 255, 1001).round().astype("uint8"), (3, 703, 1001))
    pixels = read_pixels(write_raster(tmp_path / "a.tif", ramp), max_side=100)
    assert pixels.data.shape == (3, 70, 100)
    expected = np.broadcast_to((np.arange(100) + 0.5) * 2.55, (3, 70, 100))
    np.testing.assert_allclose(pixels.data, expected, atol=0.6)
    assert read_pixels(tmp_path / "a.tif", (0, 0, 1001, 1), max_side=10).data.shape == (3, 1, 10)


def test_large_jpeg_is_decoded_small_whatever_pillows_limit(tmp_path, monkeypatch):
    Image.linear_gradient("L").resize((2400, 2000)).save(tmp_path / "a.jpg")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10**6)
    decoded, load = [], ImageFile.ImageFile.load
    monkeypatch.setattr(ImageFile.ImageFile, "load", lambda i: decoded.append(i.size) or load(i))
    pixels = read_pixels(tmp_path / "a.jpg", max_side=240)
    assert set(decoded) == {(300, 250)}
    assert pixels.data.shape == (3, 200, 240)
    np.testing.assert_allclose(pixels.data[0, :, 0], (np.arange(200) + 0.5) * 1.275, atol=2)


def test_pixel_limit_is_checked_from_the_header(tmp_path):
    data = bytearray(write_picture(tmp_path / "a.jpg", noise()).read_bytes())
    size_at = data.index(b"\xff\xc0") + 5
    data[size_at : size_at + 4] = (60_000).to_bytes(2) * 2
    (tmp_path / "a.jpg").write_bytes(data)
    for window in (None, (0, 0, 8, 8)):
        with pytest.raises(InputError, match=r"60,000 x 60,000 px.*1,073,741,824.*--max-pixels"):
            read_pixels(tmp_path / "a.jpg", window)


def test_pixel_limit_leaves_a_rasters_windows_readable(tmp_path):
    path, options = write_raster(tmp_path / "a.tif", noise()), ReadOptions(max_pixels=400)
    assert read_pixels(path, (0, 0, 20, 20), options).data.shape == (3, 20, 20)
    with pytest.raises(InputError, match="--tile"):
        read_pixels(path, None, options)


DAMAGEABLE = {
    "a.jpg": write_picture,
    "progressive.jpg": lambda p, v: write_picture(p, v, progressive=True),
    "a.png": write_picture,
    "deflate.tif": lambda p, v: write_raster(p, v, compress="deflate"),
    "jpeg.tif": lambda p, v: write_raster(p, v, compress="jpeg"),
} | {name: CONTAINERS[name] for name in ("a.tif", "a.jp2", "a.bmp", "a.webp", "16.png")}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", DAMAGEABLE)
def test_truncated_file_is_an_error(tmp_path, monkeypatch, name, streamed):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)  # as some libraries set it
    monkeypatch.setattr(_decoders, "_HELD_PIXELS", 0 if streamed else 10**6)
    path = tmp_path / name
    DAMAGEABLE[name](path, noise(height=96, width=96))
    whole = path.read_bytes()
    for length in (14, 60, len(whole) // 2, len(whole) - 200):
        path.write_bytes(whole[:length])
        for window in (None, (0, 0, 96, 96), (0, 0, 96, 96)):
            with pytest.raises(InputError, match=name):
                read_pixels(path, window)


@pytest.mark.parametrize("window", [None, (0, 0, 56, 40)])
@pytest.mark.parametrize("ending", [b"\xff\xd9", bytes(5000)], ids=["end marker", "zeros"])
def test_jpeg_cut_short_and_patched_up_is_an_error(tmp_path, monkeypatch, ending, window):
    monkeypatch.setattr(_decoders, "_HELD_PIXELS", 0)
    path = write_picture(tmp_path / "a.jpg", noise())
    path.write_bytes(path.read_bytes()[:-700] + ending)
    with pytest.raises(InputError, match="truncated"):
        read_pixels(path, window)


def test_grey_or_padded_jpeg_is_no_error(tmp_path):
    path = write_picture(tmp_path / "a.jpg", np.full((3, 32, 32), 128, "uint8"))
    path.write_bytes(path.read_bytes() + bytes(5000))
    assert (read_pixels(path).data == 128).all()


def test_vrt_without_its_source_is_an_error(tmp_path):
    as_vrt(tmp_path / "a.vrt", noise())
    (tmp_path / "source.tif").unlink()
    for _ in range(2):
        with pytest.raises(InputError, match=r"source\.tif"):
            read_pixels(tmp_path / "a.vrt", (0, 0, 8, 8))


def test_what_is_no_image_is_named(tmp_path):
    (tmp_path / "empty.png").touch()
    (tmp_path / "page.jpg").write_text("<html>404</html>")
    write_raster(tmp_path / "radar.tif", noise(1).astype("complex64"))
    causes = {"empty.png": "is empty", "page.jpg": "not a JPEG", "radar.tif": "amplitude"}
    for name, cause in (causes | {"": "not an image file"}).items():
        with pytest.raises(InputError, match=cause):
            read_pixels(tmp_path / name)
    with pytest.raises(NotFoundError, match=r"gone\.tif"):
        read_pixels(tmp_path / "gone.tif")


def test_plain_pictures_do_not_load_gdal(tmp_path):
    paths = [write_picture(tmp_path / name, noise()) for name in ("a.jpg", "a.png")]
    program = (
        "import sys; from rsretrieval.datasets.pixels import read_pixels, thumbnail\n"
        "for path in sys.argv[1:]: thumbnail(path); read_pixels(path, (0, 0, 8, 8))\n"
        "sys.exit('rasterio' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, *paths], check=True)


def test_huge_progressive_jpeg_says_why_it_cannot_be_tiled(tmp_path):
    path = write_picture(tmp_path / "a.jpg", noise(), progressive=True)
    data = bytearray(path.read_bytes())
    size_at = data.index(b"\xff\xc2") + 5
    data[size_at : size_at + 4] = (30_000).to_bytes(2) * 2
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"progressive JPEG.*GeoTIFF"):
        read_pixels(path, (0, 0, 8, 8))
