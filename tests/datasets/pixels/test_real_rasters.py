import numpy as np
import pyarrow.parquet as pq
import pytest

from rsretrieval.datasets.pixels import RGB, EmptyTileError, ReadOptions, read_pixels, thumbnail


@pytest.mark.parametrize(
    ("name", "bands", "units", "valid", "west"),
    [
        ("cog_masked.tif", RGB, "picture", 1, 128.66),
        ("float_nan.tif", ("gamma0_vv",), "unknown", 0.49, -123.0),
        ("landsat_rgb_nodata.tif", RGB, "picture", 0.67, -78.96),
        ("naip_rgbn.tif", (*RGB, "band4"), "picture", 1, -85.94),
        ("rgba_uint16.tif", RGB, "unknown", 0.49, -108.38),
        ("rotated.tif", RGB, "picture", 1, None),
        ("sentinel2_rgb.jp2", RGB, "picture", 1, -129.0),
        ("ten_unnamed_bands.tif", tuple(f"band{n + 1}" for n in range(10)), "unknown", 1, -99.61),
    ],
)
def test_rasters(real_data, name, bands, units, valid, west):
    pixels = read_pixels(real_data / "rasters" / name)
    assert (pixels.bands, pixels.units) == (bands, units)
    assert np.isfinite(pixels.data).all()
    assert (1 if pixels.valid is None else round(pixels.valid.mean(), 2)) == valid
    assert (pixels.footprint and round(pixels.footprint.bbox[0], 2)) == west
    assert max(thumbnail(pixels, side=12).size) == 12


def test_raster_without_data(real_data):
    with pytest.raises(EmptyTileError):
        read_pixels(real_data / "rasters" / "all_nodata.tif")


def test_eurosat_forests_are_green_and_where_they_should_be(real_data, unpacked):
    table = pq.read_table(real_data / "eurosat_places.parquet").to_pydict()
    names = [name.rpartition("/")[2] for name in table["image_id"]]
    paths = sorted((unpacked("eurosat_ms") / "Forest").glob("*.tif"))
    assert paths
    for path in paths:
        pixels = read_pixels(path, None, ReadOptions(sensor="eurosat"))
        mean = dict(zip(pixels.bands, pixels.data.mean(axis=(1, 2)), strict=True))
        assert mean["nir_narrow"] > 2 * mean["red"] > mean["cirrus"]
        west, south, east, north = pixels.footprint.bbox
        row = names.index(path.name)
        assert west < table["lon"][row] < east
        assert south < table["lat"][row] < north
