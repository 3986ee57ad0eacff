import json

import numpy as np
import pytest

from rsretrieval._errors import FormatError, InputError, UsageError
from rsretrieval.datasets.pixels import RGB, ReadOptions, read_pixels
from support.pixel_files import SIX, assert_same, noise, reflectance, write_picture, write_raster

S2 = ("B02", "B03", "B04", "B8A", "B11", "B12")


@pytest.fixture
def read(tmp_path):
    def write_and_read(values, profile=None, **options):
        path = write_raster(tmp_path / "a.tif", values, **profile or {})
        return read_pixels(path, None, ReadOptions(**options))

    return write_and_read


@pytest.fixture
def six(read):
    pixels = read(reflectance(), {"descriptions": SIX})
    assert (pixels.bands, pixels.units) == ((*RGB, *SIX[3:]), "reflectance")
    np.testing.assert_array_equal(pixels.data, reflectance()[[2, 1, 0, 3, 4, 5]])
    return pixels


@pytest.mark.parametrize(
    "labels",
    [SIX, S2, ("Blue band", "GREEN", "Band 4 - red (665 nm)", "nir08", "SWIR_1", "swir22")],
    ids=str,
)
def test_named_bands_in_any_order(read, six, labels):
    order = [4, 2, 5, 0, 3, 1]
    shuffled = [labels[index] for index in order]
    assert_same(read(reflectance()[order], {"descriptions": shuffled}), six)
    assert_same(read(reflectance()[order], bands=shuffled), six)
    assert_same(read(reflectance()[order], {"descriptions": shuffled}, bands=labels), six)


@pytest.mark.parametrize(
    ("sensor", "count", "places"),
    [
        ("eurosat", 13, [1, 2, 3, 12, 10, 11]),
        ("Sentinel-2", 13, [1, 2, 3, 8, 11, 12]),
        ("sentinel2", 12, [1, 2, 3, 8, 10, 11]),
        ("hls-s30", 6, range(6)),
        ("hls_l30", 6, range(6)),
        ("hls-l30", 10, range(1, 7)),
    ],
)
def test_sensor_orders(read, sensor, count, places):
    values = reflectance(count)
    pixels = read(values, sensor=sensor)
    assert pixels.units == "reflectance"
    for name, place in zip(SIX, places, strict=True):
        np.testing.assert_array_equal(pixels.data[pixels.bands.index(name)], values[place])


def test_codes_that_two_sensors_share_stay_unresolved(read, six):
    profile = {"descriptions": ("B02", "B03", "B04", "B05", "B06", "B07")}
    unresolved = read(reflectance(), profile)
    assert (unresolved.bands[0], unresolved.units) == ("b2", "unknown")
    assert_same(read(reflectance(), profile, sensor="hls-l30"), six)
    assert read(reflectance(), profile, sensor="sentinel2").bands[3] == "rededge1"


def test_unnamed_bands_are_read_as_they_are(read):
    pixels = read(reflectance(11), {"descriptions": [f"Band {n}" for n in range(1, 12)]})
    assert (pixels.bands, pixels.units) == (tuple(f"band{n}" for n in range(1, 12)), "unknown")
    np.testing.assert_array_equal(pixels.data, reflectance(11))


def test_other_names_are_kept_and_ordered(read):
    values = reflectance(2)
    pixels = read(values, {"descriptions": ("VV", "VH")})
    assert (pixels.bands, pixels.units) == (("vh", "vv"), "unknown")
    assert_same(read(values[::-1], bands="vh,vv"), pixels)


@pytest.mark.parametrize(
    "options",
    [
        {"bands": "4,3,2"},
        {"bands": [4, 3, 2]},
        {"bands": "green=3, red=4, blue=2"},
        {"bands": "-,blue,green,red" + ",-" * 9},
        {"bands": "B02,B03,B04", "sensor": "eurosat"},
        {"bands": "red,green,blue", "sensor": "eurosat"},
        {"bands": "2,3,4", "sensor": "eurosat"},
    ],
    ids=str,
)
def test_ways_to_choose_bands(read, options):
    pixels = read(reflectance(13), **options)
    assert (pixels.bands, pixels.units) == (RGB, "reflectance")
    np.testing.assert_array_equal(pixels.data, reflectance(13)[[3, 2, 1]])


@pytest.mark.parametrize("options", [{"sensor": "naip"}, {"bands": "red,green,blue,nir"}])
def test_infrared_that_gdal_marked_as_alpha(read, options):
    values = noise(4, low=0)
    pixels = read(values, **options)
    assert (pixels.bands, pixels.units, pixels.valid) == ((*RGB, "nir"), "picture", None)
    np.testing.assert_array_equal(pixels.data, values)


def test_options_that_do_not_fit_the_file(read, tmp_path):
    with pytest.raises(InputError, match=r"5 unnamed bands.*eurosat.*13 bands"):
        read(reflectance(5), sensor="eurosat")
    with pytest.raises(InputError, match="5 bands, but --bands names 3"):
        read(reflectance(5), bands="red,green,blue")
    with pytest.raises(InputError, match="asks for 6"):
        read(reflectance(5), bands="6,2,1")
    with pytest.raises(InputError, match="distinct"):
        read(reflectance(4), {"descriptions": ("red", "green", "blue", "red")})
    picture = write_picture(tmp_path / "a.png", noise())
    with pytest.raises(InputError, match="is an RGB picture"):
        read_pixels(picture, None, ReadOptions(sensor="hls-s30"))


@pytest.mark.parametrize(
    ("store", "profile", "options"),
    [
        (lambda v: (v / 10_000).astype("float32"), {}, {}),
        (lambda v: v / 10_000, {}, {"sensor": "hls-s30"}),
        (lambda v: v / 10_000, {}, {"sensor": "landsat"}),
        (lambda v: v.astype("float32"), {}, {}),
        (lambda v: v, {"scales": [1e-4] * 6}, {}),
        (lambda v: v + 1000, {"scales": [1e-4] * 6, "offsets": [-0.1] * 6}, {}),
        (lambda v: v + 1000, {}, {"sensor": "sentinel2", "offset": -1000}),
        (lambda v: v + 1000, {"scales": [1e-4] * 6}, {"offset": -1000}),
        (lambda v: v + 1000, {}, {"scale": 1e-4, "offset": -0.1}),
    ],
)
def test_reflectance_however_it_is_stored(read, six, store, profile, options):
    assert_same(read(store(reflectance()), profile | {"descriptions": SIX}, **options), six)


def test_unnamed_stacks_of_fractions_and_of_counts_are_alike(read):
    assert_same(read((reflectance() / 10_000).astype("float32")), read(reflectance()))


def test_radar_is_not_taken_for_fractions(read):
    values = (reflectance(1) / 10_000).astype("float32")
    np.testing.assert_array_equal(read(values).data, values)


def test_dark_water_is_neither_fractions_nor_a_picture(read):
    values = noise(3, high=4, dtype="uint16")
    pixels = read(values, {"descriptions": RGB})
    assert pixels.units == "reflectance"
    np.testing.assert_array_equal(pixels.data, values)
    np.testing.assert_array_equal(read(values.astype("float32"), units="reflectance").data, values)


def test_landsat_is_scaled_once(read, six):
    counts = np.rint((reflectance() + 2000) / 0.275).astype("uint16")
    labels = {"descriptions": [f"SR_B{n}" for n in range(2, 8)]}
    tagged = {"scales": [2.75e-5] * 6, "offsets": [-0.2] * 6}
    for pixels in (
        read(counts, sensor="landsat-c2"),
        read(counts, labels),
        read(counts, tagged, sensor="landsat-c2"),
        read(reflectance(), labels),
    ):
        assert (pixels.bands, pixels.units) == (six.bands, "reflectance")
        np.testing.assert_allclose(pixels.data, six.data, atol=0.14)
    assert read(counts, bands=SIX).units == "unknown"


def test_sixteen_bit_colours_need_their_units_said(read):
    values, profile = reflectance(3), {"photometric": "rgb"}
    assert read(values, profile).units == "unknown"
    assert read(values, profile, units="reflectance").units == "reflectance"
    picture = read(values, profile, units="picture")
    np.testing.assert_allclose(picture.data, values / 257, atol=0.001)
    stretched = read(values, profile, units="picture", scale=0.04)
    np.testing.assert_allclose(stretched.data, values * 0.04, atol=0.001)
    np.testing.assert_array_equal(read(noise(), units="raw").data, noise())


def test_a_fractional_offset_needs_its_scale(read):
    with pytest.raises(InputError, match="needs its --scale"):
        read(reflectance(), sensor="sentinel2", offset=-0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"sensor": "modis"},
        {"bands": "0,1,2"},
        {"bands": "red,2"},
        {"bands": ""},
        {"bands": "red,R"},
        {"bands": "red=1,green=1"},
        {"units": "kelvin"},
        {"scale": 0},
        {"offset": "much"},
        {"min_valid": 50},
        {"max_pixels": 0},
        {"crs": "EPSG:1"},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(UsageError):
        ReadOptions(**options)


def test_options_survive_json():
    options = ReadOptions(sensor="Sentinel-2", bands="B04, B03", offset=-1000, nodata=float("nan"))
    stored = json.loads(json.dumps(options.to_json(), allow_nan=False))
    assert ReadOptions.from_json(stored) == options
    assert stored["sensor"] == "sentinel2"
    with pytest.raises(FormatError, match=r"gamma.*newer release"):
        ReadOptions.from_json(stored | {"gamma": 2})
