import numpy as np
import pytest
import rasterio

from rsretrieval._errors import InputError
from rsretrieval.datasets.pixels import RGB, ReadOptions, export_tile, probe, read_pixels
from support.pixel_files import SIX, UTM, assert_same, noise, reflectance, write_raster

METRES = {"B01": 60, "B02": 10, "B03": 10, "B04": 10, "B8A": 20, "B11": 20, "B12": 20}


def write_band(path, values, metres=10, east=500_000, **profile):
    grid = rasterio.Affine(metres, 0, east, 0, -metres, 5_000_000)
    return write_raster(path, values, crs=UTM["crs"], transform=grid, **profile)


def test_sentinel2_at_mixed_resolutions(tmp_path, caplog):
    safe = tmp_path / "S2B_MSIL2A_20230601T101559_N0509_R065_T33TWK_20230601T131937.SAFE"
    enlarged = []
    for seed, (code, metres) in enumerate(METRES.items()):
        band = reflectance(1, height=360 // metres, width=360 // metres, seed=seed) + 1000
        band[0, 0, 0] *= code != "B11"
        name = f"GRANULE/L2A/IMG_DATA/R{metres}m/T33TWK_20230601T101559_{code}_{metres}m.jp2"
        write_band(safe / name, band, metres, driver="JP2OpenJPEG", reversible="YES", quality=100)
        enlarged.append(band[0].repeat(metres // 10, 0).repeat(metres // 10, 1))
    stack = write_raster(tmp_path / "a.tif", np.stack(enlarged), descriptions=list(METRES), **UTM)
    options = ReadOptions(offset=-1000, nodata=0)
    for window in (None, (1, 1, 20, 17)):
        pixels, expected = (read_pixels(path, window, options) for path in (safe, stack))
        assert_same(pixels, expected)
        assert pixels.footprint == expected.footprint
    assert (~pixels.valid).sum() == 1
    assert "--offset" not in caplog.text
    with (tmp_path / "tile.tif").open("wb") as file:
        export_tile(safe, window, options, file)
    assert_same(read_pixels(tmp_path / "tile.tif"), pixels)
    assert (probe(safe).width, probe(safe).units) == (36, "reflectance")
    assert_same(read_pixels(safe, window), pixels)  # The baseline in its name gives the offset.


@pytest.mark.parametrize(
    ("product", "pattern", "numbers", "nir"),
    [
        ("LC09_L2SP_190026_20230601_20230603_02_T1", "_SR_B{}.TIF", (2, 3, 4, 5, 6, 7), SIX[3]),
        ("LT05_L2SP_190026_20030601_20200904_02_T1", "_SR_B{}.TIF", (1, 2, 3, 4, 5, 7), "nir"),
        ("HLS.L30.T33TWK.2023152T095000.v2.0", ".B0{}.tif", (2, 3, 4, 5, 6, 7), SIX[3]),
    ],
)
def test_landsat_and_hls(tmp_path, product, pattern, numbers, nir):
    values = reflectance()
    stored = values if "HLS" in product else np.rint((values + 2000) / 0.275).astype("uint16")
    for number, band in zip(numbers, stored, strict=True):
        write_band(tmp_path / (product + pattern.format(number)), band[None], 30)
    for path in (tmp_path / product, tmp_path):
        pixels = read_pixels(path)
        assert (pixels.bands, pixels.units) == ((*RGB, nir, "swir1", "swir2"), "reflectance")
        np.testing.assert_allclose(pixels.data, values[[2, 1, 0, 3, 4, 5]], atol=0.14)


def test_level_1_landsat_is_not_scaled_as_level_2(tmp_path):
    for number in (2, 3, 4, 8, 10):
        write_band(tmp_path / f"LC08_L1TP_190026_20230601_B{number}.TIF", reflectance(1), 30)
    pixels = read_pixels(tmp_path)
    assert (pixels.bands, pixels.units) == (RGB, "unknown")
    np.testing.assert_array_equal(pixels.data[:1], reflectance(1))


def test_replaced_band_is_read_afresh_and_checked(tmp_path):
    for code in ("B02", "B03", "B04"):
        write_band(tmp_path / f"x_{code}.tif", reflectance(1))
    scene, window = tmp_path / "x", (0, 0, 8, 8)
    read_pixels(scene, window)
    write_band(tmp_path / "x_B04.tif", reflectance(1, seed=1))
    assert (read_pixels(scene, window).data[0] == reflectance(1, seed=1)[0, :8, :8]).all()
    write_band(tmp_path / "x_B04.tif", reflectance(1), east=600_000)
    with pytest.raises(InputError, match=r"x_B04\.tif does not cover the same ground"):
        read_pixels(scene, window)
    write_band(tmp_path / "x_B04.tif", noise())
    with pytest.raises(InputError, match="has 3 bands"):
        read_pixels(scene, window)
