"""Each kind of product, as it is downloaded, comes out right with no option."""

import json
import shutil
from datetime import date

import numpy as np
import pytest

from rsretrieval._errors import InputError
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets.pixels import RGB, ReadOptions, export_tile, read_pixels
from support import product_files as made
from support.pixel_files import assert_same, noise, write_picture
from support.product_files import MSI, OLI, TM, assert_ground, ground, located, stack

PLANET = "20230603_093015_42_2480"
FOUR = ("blue", "green", "red", "nir")


def only_scene(source):
    dataset = open_dataset(source)
    (scene,) = dataset
    assert not dataset.skipped
    return scene, dataset.read(scene)


@pytest.mark.parametrize("level", ["1C", "2A"])
@pytest.mark.parametrize("offset", [0, -1000, -1234])
def test_sentinel2_takes_its_offset_from_its_metadata(tmp_path, level, offset):
    made.sentinel2(tmp_path, offset=offset, level=level)
    scene, pixels = only_scene(tmp_path)
    assert_ground(pixels, MSI.values())
    assert (scene.label, scene.attributes) == (
        None,
        {"date": date(2023, 6, 1), "cloud_cover": 12.5},
    )


def test_sentinel2_in_its_zip_renamed_and_in_parts(tmp_path):
    safe = made.sentinel2(tmp_path / "a", offset=-1234)
    archive = shutil.make_archive(tmp_path / "b" / safe.name, "zip", safe.parent, safe.name)
    (bands,) = safe.glob("GRANULE/*/IMG_DATA")
    for source in (archive, tmp_path / "b", safe, bands):
        assert_ground(only_scene(source)[1], MSI.values())
    assert_ground(read_pixels(archive), MSI.values())
    renamed = safe.rename(safe.with_name("june"))
    assert_ground(only_scene(renamed)[1], MSI.values())
    assert_ground(read_pixels(renamed), MSI.values())


@pytest.mark.parametrize("shift", [0, 1000])
def test_sentinel2_without_metadata_loses_its_offset_just_once(tmp_path, shift, caplog):
    for code, band in MSI.items():
        located(tmp_path / f"T33TWK_20230601T101559_{code}_10m.tif", ground(band) + shift)
    assert_ground(only_scene(tmp_path)[1], MSI.values())
    assert ("applied it already" in caplog.text) == (not shift)


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize(("satellite", "bands"), [("LC08", OLI), ("LE07", TM), ("LT04", TM)])
def test_landsat_is_reflectance_at_both_levels(tmp_path, satellite, bands, level):
    made.landsat(tmp_path, satellite, bands, level)
    scene, pixels = only_scene(tmp_path)
    assert_ground(pixels, bands.values(), atol=0.21)
    assert scene.attributes == {"date": date(2023, 6, 2), "cloud_cover": 3.25}


@pytest.mark.parametrize(("satellite", "first"), [("LM05", 1), ("LM02", 4)])
def test_mss_is_not_tm(tmp_path, satellite, first):
    bands = dict(enumerate(("green", "red", "rededge2", "nir"), first))
    made.landsat(tmp_path, satellite, bands, level=1)
    assert_ground(only_scene(tmp_path)[1], bands.values(), atol=0.21)


def test_collection_1_reflectance_is_not_scaled_by_its_level_1_mtl(tmp_path):
    name = "LE07_L1TP_190026_20180602_20180615_01_T1"
    for number, band in TM.items():
        located(tmp_path / f"{name}_sr_band{number}.tif", ground(band).astype("int16"))
        made.classes(tmp_path / f"gap_mask/{name}_GM_B{number}.TIF")
    (tmp_path / f"{name}_MTL.txt").write_text(made.mtl_text(made.mtl_groups(TM, 1)))
    assert_ground(only_scene(tmp_path)[1], TM.values())


@pytest.mark.parametrize("form", ["json", "xml"])
def test_the_other_forms_of_the_mtl(tmp_path, form):
    scene = made.landsat(tmp_path, level=1)
    groups = made.mtl_groups(OLI, 1)
    elements = (
        f"<{name}>{''.join(f'<{k}>{v}</{k}>' for k, v in values.items())}</{name}>"
        for name, values in groups.items()
    )
    texts = {"json": json.dumps({"FILE": groups}), "xml": f"<FILE>{''.join(elements)}</FILE>"}
    scene.with_name(f"{scene.name}_MTL.txt").unlink()
    scene.with_name(f"{scene.name}_MTL.{form}").write_text(texts[form])
    assert_ground(read_pixels(scene), OLI.values(), atol=0.21)


@pytest.mark.parametrize(("sensor", "bands"), [("S30", MSI), ("L30", OLI)])
def test_hls(tmp_path, sensor, bands):
    made.hls(tmp_path, sensor)
    scene, pixels = only_scene(tmp_path)
    assert_ground(pixels, bands.values())
    assert scene.attributes == {"date": date(2023, 6, 1), "cloud_cover": 7}


def test_planetscope_prefers_surface_reflectance_to_radiance_and_the_picture(tmp_path):
    folder = tmp_path / "PSScene"
    best = located(folder / f"{PLANET}_3B_AnalyticMS_SR_clip.tif", stack(FOUR))
    located(folder / f"{PLANET}_3B_AnalyticMS_clip.tif", stack(FOUR) * 5)
    located(folder / f"{PLANET}_3B_udm2_clip.tif", noise(8))
    made.colours(folder / f"visual/{PLANET}_3B_Visual_clip.tif")
    (folder / f"{PLANET}_metadata.json").write_text('{"properties": {"cloud_cover": 0.25}}')
    scene, pixels = only_scene(tmp_path)
    assert (scene.path, scene.label) == (str(best), None)
    assert scene.attributes == {"date": date(2023, 6, 3), "cloud_cover": 25}
    assert_ground(pixels, FOUR)

    best.unlink()
    assert only_scene(tmp_path)[1].units == "unknown"
    factors = "<ps:reflectanceCoefficient>2e-05</ps:reflectanceCoefficient>" * 4
    xml = f'<ps:Scene xmlns:ps="urn:planet">{factors}</ps:Scene>'
    (folder / f"{PLANET}_3B_AnalyticMS_metadata_clip.xml").write_text(xml)
    assert_ground(only_scene(tmp_path)[1], FOUR)


@pytest.mark.parametrize("name", ["m_3008501_ne_16_060_20160616_20161004.tif", "renamed.tif"])
def test_infrared_that_is_marked_as_alpha(tmp_path, name):
    located(tmp_path / name, noise(4), colours=(*RGB, "alpha"))
    scene, pixels = only_scene(tmp_path)
    assert pixels.bands == (*RGB, "nir")
    np.testing.assert_array_equal(pixels.data, noise(4))
    assert scene.attributes.get("date") == (date(2016, 6, 16) if name[0] == "m" else None)


def test_bigearthnet_has_no_offset_and_no_labels(tmp_path):
    patch = "S2A_MSIL2A_20170613T101031_N9999_R022_T33UUP_26_57"
    for code, band in MSI.items():
        located(tmp_path / f"BigEarthNet-S2/{patch[:-6]}/{patch}/{patch}_{code}.tif", ground(band))
    made.classes(tmp_path / f"Reference_Maps/{patch[:-6]}/{patch}/{patch}_reference_map.tif")
    scene, pixels = only_scene(tmp_path)
    assert_ground(pixels, MSI.values())
    assert (scene.label, scene.attributes) == (None, {"date": date(2017, 6, 13)})


GRD = "S1A_IW_GRDH_1SDV_20230601T165809_20230601T165834_048790_05DE12_1A2B.SAFE"
SWATH = "s1a-iw-grd-{}-20230601t165809-20230601t165834-048790-05de12-00{}"


@pytest.mark.parametrize("form", ["power", "amplitude", "decibels", "counts"])
def test_radar_comes_in_decibels_however_it_is_stored(tmp_path, form):
    source, expected = tmp_path / "source", []
    for number, band in enumerate(("VH", "VV"), 1):
        amplitude = ground(band) / np.float32(2000)
        expected.append(20 * np.log10(amplitude))
        if form == "counts":
            name = SWATH.format(band.lower(), number)
            located(source / GRD / f"measurement/{name}.tiff", ground(band))
            table = source / GRD / f"annotation/calibration/calibration-{name}.xml"
            table.parent.mkdir(parents=True, exist_ok=True)
            table.write_text("<table><sigmaNought>2.1e3 2e3 1.9e3</sigmaNought></table>")
            made.colours(source / GRD / "preview/quick-look.png")
        else:
            stored = {"power": amplitude**2, "amplitude": amplitude, "decibels": expected[-1]}
            name = f"S1A_IW_20230601T165809_DVP_RTC30_G_g{form[0]}uned_A1B0"
            located(source / f"{name}_{band}.tif", stored[form])
            made.classes(source / f"{name}_inc_map.tif")
    scene, pixels = only_scene(source)
    assert (pixels.bands, scene.attributes["date"]) == (("vh", "vv"), date(2023, 6, 1))
    np.testing.assert_allclose(pixels.data, np.concatenate(expected), atol=1e-4)
    with (tmp_path / "tile.tif").open("wb") as file:
        export_tile(scene.path, None, ReadOptions(), file)
    assert_same(read_pixels(tmp_path / "tile.tif"), pixels)


@pytest.mark.parametrize(
    ("codes", "quality", "counts"),
    [
        ({c.replace("B0", "B"): b for c, b in MSI.items()}, "AOT SCL TCI_R MSK_CLDPRB QA60", False),
        (dict(zip(("B2", "B3", "B4", "B8"), FOUR, strict=True)), "", False),
        ({f"SR_B{n}": b for n, b in OLI.items()}, "SR_QA_AEROSOL ST_B10 ST_ATRAN QA_PIXEL", True),
        ({f"SR_B{n}": b for n, b in TM.items()}, "SR_ATMOS_OPACITY SR_CLOUD_QA ST_B6", True),
        ({f"B{n}": b for n, b in OLI.items()}, "B10 Fmask SZA VAA", False),
    ],
)
def test_earth_engine_exports_keep_only_their_spectral_bands(tmp_path, codes, quality, counts):
    values = stack(codes.values())
    values = np.rint((values + 2000) / 0.275).astype("uint16") if counts else values
    values = np.concatenate([values, *[0 * values[:1]] * len(quality.split())])
    path = located(tmp_path / "a.tif", values, descriptions=[*codes, *quality.split()])
    assert_ground(read_pixels(path), codes.values(), atol=0.14)


def test_quality_bands_are_read_only_when_asked_for(tmp_path):
    names = ("clear", "snow", "cloud")
    path = located(tmp_path / "a.tif", noise(), descriptions=names, photometric="minisblack")
    with pytest.raises(InputError, match="is a mask"):
        read_pixels(path)
    assert read_pixels(path, None, ReadOptions(bands="cloud,snow")).bands == ("cloud", "snow")


@pytest.mark.parametrize("write", [located, made.write_raster])
def test_weather_does_not_change_the_units(tmp_path, write):
    clear = 5000 + stack(RGB)
    cloudy = clear + np.uint16(25_000) * (np.arange(made.SIDE) < 9)
    for profile in ({}, {"descriptions": RGB}):
        paths = (write(tmp_path / "a.tif", v.astype("uint16"), **profile) for v in (clear, cloudy))
        assert len({read_pixels(path).units for path in paths}) == 1


def test_photos_have_their_place_and_day(tmp_path):
    made.photo(tmp_path / "a.jpg")
    made.photo(tmp_path / "b.jpg", gps=("N", (0.0, 0.0, 0.0), "E", (0.0, 0.0, 0.0)))
    dataset = open_dataset(tmp_path)
    assert [scene.attributes["date"] for scene in dataset] == [date(2022, 3, 4)] * 2
    assert dataset.read(dataset[0]).footprint.bbox == pytest.approx((-70.5, -33.86) * 2)
    assert dataset.read(dataset[1]).footprint is None


def test_a_multispectral_drone_capture(tmp_path):
    for band in ("G", "R", "RE", "NIR"):
        made.photo(tmp_path / f"DJI_20220304091011_0001_MS_{band}.TIF", ground(band))
    made.photo(tmp_path / "DJI_20220304091011_0001_D.JPG")
    scene, pixels = only_scene(tmp_path)
    assert (pixels.bands, pixels.units) == (("red", "green", "rededge1", "nir"), "unknown")
    assert pixels.footprint.bbox == pytest.approx((-70.5, -33.86) * 2)
    assert scene.attributes == {"date": date(2022, 3, 4)}


def test_a_camera_that_numbers_its_bands(tmp_path):
    for number, band in enumerate(("blue", "green", "red", "nir", "rededge1", "thermal1"), 1):
        made.photo(tmp_path / f"IMG_0007_{number}.tif", ground(band))
    _, pixels = only_scene(tmp_path)
    np.testing.assert_array_equal(pixels.data, stack((*RGB, "rededge1", "nir")))


@pytest.mark.parametrize("from_south", [False, True])
def test_map_tiles_are_placed_by_their_paths(tmp_path, from_south):
    (tmp_path / "2/2").mkdir(parents=True)
    write_picture(tmp_path / f"2/2/{2 if from_south else 1}.png", noise(3, 256, 256))
    if from_south:
        (tmp_path / "tilemapresource.xml").touch()
    scene, pixels = only_scene(tmp_path)
    assert (scene.label, scene.attributes) == (None, {"zoom": 2})
    assert pixels.footprint.bbox == pytest.approx((0, 0, 90, 66.51326), abs=1e-5)


def test_numbered_class_folders_are_no_map(tmp_path):
    made.colours(tmp_path / "5/3/7.png")
    scene, pixels = only_scene(tmp_path)
    assert (scene.label, pixels.footprint) == ("3", None)


@pytest.mark.parametrize(
    ("stored", "properties", "offset"),
    [
        (1000, {}, -0.1),
        (0, {"earthsearch:boa_offset_applied": False}, -0.1),
        (0, {"earthsearch:boa_offset_applied": True}, -0.1),
        (1000, {"s2:processing_baseline": "05.09"}, None),
    ],
)
def test_a_stac_items_offset_is_applied_exactly_once(tmp_path, stored, properties, offset):
    assets = {}
    for code, band in MSI.items():
        located(tmp_path / f"{code}.tif", ground(band) + stored)
        assets[code] = {"href": f"{code}.tif", "eo:bands": [{"name": code}]}
        if offset:
            assets[code]["raster:bands"] = [{"scale": 0.0001, "offset": offset}]
    properties = {"datetime": "2023-06-01T10:00:00Z"} | properties
    item = {"type": "Feature", "stac_version": "1.0.0", "id": "x", "properties": properties}
    (tmp_path / "x.json").write_text(json.dumps(item | {"assets": assets}))
    assert_ground(only_scene(tmp_path / "x.json")[1], MSI.values())
