import os
from pathlib import Path

import numpy as np
import pytest

from rsretrieval import Catalog
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets._products import product_at
from rsretrieval.datasets.scene import scene_exists, scene_stamp
from rsretrieval.features import embed
from support.product_files import OLI, assert_ground, colours, ground, landsat, located
from support.trees import geotiff, touch

LANDSAT = "LC08_L2SP_044034_20200101_20200823_02_T1"
SENTINEL = "T33UUP_20200101T101031"
HLS = "HLS.S30.T33UUP.2020001T101031.v2.0"
SAFE = "S2A_MSIL2A_20200101T101031_N0400_R022_T33UUP_20200101T120000.SAFE"
GRANULE = f"{SAFE}/GRANULE/L2A_T33UUP"


@pytest.mark.parametrize(
    ("files", "scene", "family", "bands"),
    [
        (
            [f"{LANDSAT}_{end}.TIF" for end in ("SR_B4", "SR_B2", "ST_B10", "QA_PIXEL", "ST_QA")],
            LANDSAT,
            "landsat-c2",
            ["B2", "B4"],
        ),
        (
            [f"{SENTINEL}_{end}.jp2" for end in ("B11", "B8A", "B08", "TCI")],
            SENTINEL,
            "sentinel2",
            ["B08", "B8A", "B11"],
        ),
        ([f"{HLS}.{end}.tif" for end in ("B02", "B03", "Fmask")], HLS, "hls-s30", ["B02", "B03"]),
        (
            [f"p/{name}.tif" for name in ("B02", "B03", "B04", "SCL")],
            "p",
            None,
            ["B02", "B03", "B04"],
        ),
        (
            [f"p/{name}.jp2" for name in ("R10m/B02", "R10m/B03", "R10m/B04", "R20m/B8A")],
            "p",
            "sentinel2",
            ["B02", "B03", "B04", "B8A"],
        ),
        (
            [
                f"{GRANULE}/IMG_DATA/R10m/{SENTINEL}_B02_10m.jp2",
                f"{GRANULE}/IMG_DATA/R20m/{SENTINEL}_B11_20m.jp2",
                f"{GRANULE}/QI_DATA/MSK_DETFOO_B03.jp2",
            ],
            SAFE,
            "sentinel2",
            ["B02", "B11"],
        ),
    ],
)
def test_band_files_are_one_scene(tmp_path, files, scene, family, bands):
    dataset = open_dataset(touch(tmp_path, *files, "zz.tif"))
    assert [found.id for found in dataset] == [scene, "zz.tif"]
    found = product_at(dataset[0].path)
    assert getattr(found.sensor(rules=2), "name", None) == family
    assert list(found.bands) == [band.lower().replace("b0", "b") for band in bands]
    assert [alone.path for alone in open_dataset(dataset[0].path)] == [dataset[0].path]


@pytest.mark.parametrize(
    ("pattern", "spellings", "scene"),
    [
        ("{}_site.tif", "red green blue nir", "site"),
        ("red_river-{}-2.tif", "R G B NIR", "red_river-2"),
        ("x.{}.clip.tiff", "B04 B03 B02 B08", "x.clip"),
        ("x_{}.tif", "B4_red B3_green B2_blue B8_nir", "x"),
        ("site_red_{}.tif", "B04 B03 B02 B08", "site_red"),
        ("x_{}.tif", "band4 band3 band2 band8", "x"),
        ("x_{}.TIF", "RED GRE BLU NIR", "x"),
        ("train_{0}/{0}_7.tif", "red green blue nir", "train_7"),
        ("{}/7.tif", "red green blue nir", "7"),
    ],
)
def test_a_bands_name_may_stand_anywhere(tmp_path, pattern, spellings, scene):
    bands = ("red", "green", "blue", "nir")
    for spelling, band in zip(spellings.split(), bands, strict=True):
        located(tmp_path / pattern.format(spelling), ground(band))
    dataset = open_dataset(tmp_path)
    assert [found.id for found in dataset] == [scene]
    assert_ground(dataset.read(dataset[0]), bands)


@pytest.mark.parametrize("pattern", ["roof_{}.png", "roof_{}.tif", "{}/1.tif"])
def test_pictures_of_coloured_things_stay_apart(tmp_path, pattern):
    for colour in ("red", "green", "blue"):
        colours(tmp_path / pattern.format(colour))
    assert len(open_dataset(tmp_path)) == 3
    assert not scene_exists(str(tmp_path))


def test_each_band_comes_at_its_finest(tmp_path):
    touch(tmp_path, *(f"R{m}m/{SENTINEL}_B0{b}_{m}m.jp2" for m in (60, 10, 20) for b in (2, 3)))
    (scene,) = open_dataset(tmp_path)
    assert {Path(file).parent.name for file in product_at(scene.path).bands.values()} == {"R10m"}


@pytest.mark.parametrize(
    "files",
    [
        [f"plot_B{n}.tif" for n in range(1, 15)],
        ["house_B2.jpg", "house_B3.jpg", "house_B4.jpg"],
        ["block_B1.tif", "block_B2.tif"],
        [f"{LANDSAT}_SR_B2.TIF"],
    ],
)
def test_names_that_only_look_like_bands_stay_apart(tmp_path, files):
    assert [scene.id for scene in open_dataset(touch(tmp_path, *files))] == sorted(files)


def test_a_product_folder_is_not_a_class(tmp_path):
    touch(tmp_path, *(f"coast/{LANDSAT}/{LANDSAT}_SR_B{n}.TIF" for n in (2, 3)))
    assert [scene.label for scene in open_dataset(tmp_path)] == ["coast"]
    assert product_at(str(tmp_path / "coast" / LANDSAT)).name == LANDSAT


def test_the_stamp_follows_every_band(tmp_path):
    touch(tmp_path, *(f"{LANDSAT}_SR_B{n}.TIF" for n in (2, 3, 4)))
    path, last = str(tmp_path / LANDSAT), tmp_path / f"{LANDSAT}_SR_B4.TIF"
    stamps = [scene_stamp(path)]
    for change in (
        lambda: os.utime(last, (1, 1)),
        lambda: last.write_bytes(b"new"),
        lambda: touch(tmp_path, f"{LANDSAT}_SR_B5.TIF"),
        last.unlink,
    ):
        change()
        stamps.append(scene_stamp(path))
    assert len(set(stamps)) == 5
    assert scene_exists(path)
    assert not scene_exists(str(tmp_path / "other"))


def test_such_a_scene_is_tiled_and_read_on_its_finest_grid(tmp_path):
    for band, value, metres in ("B02", 200, 10), ("B04", 400, 10), ("B11", 1100, 20):
        data = np.full((1, 320 // metres, 320 // metres), value, np.uint16)
        geotiff(tmp_path / f"{HLS}.{band}.tif", data, metres=metres)
    dataset = open_dataset(tmp_path, tile=16)
    assert (len(dataset), dataset[3].id) == (4, f"{HLS}@16,16,16,16")
    pixels = dataset.read(dataset[3])
    values = dict(zip(pixels.bands, pixels.data[:, 0, 0].round(), strict=True))
    assert values == {"blue": 200, "red": 400, "swir1": 1100}


def test_such_a_scene_is_embedded_again_when_a_band_changes_and_works_as_a_query(tmp_path):
    random = np.random.default_rng(0)

    def write(scene, band):
        data = random.integers(8000, 9000 + 5000 * scene, (1, 32, 32), dtype=np.uint16)
        geotiff(tmp_path / f"images/{scene}/{LANDSAT}_SR_B{band}.TIF", data)

    for scene in range(3):
        for band in range(2, 8):
            write(scene, band)
    job = (tmp_path / "images", tmp_path / "features")
    assert embed(*job, model="builtin").embedded == 3
    write(1, 7)
    assert embed(*job, model="builtin").embedded == 1
    with Catalog.build(job[1], tmp_path / "x.rsr", layout="forest") as catalog:
        for query in tmp_path / "images/1", tmp_path / "images/1" / LANDSAT:
            assert catalog.search(query, k=1)[0].id == f"1/{LANDSAT}"
            assert [hits[0].id for hits in catalog.search_many([query], k=1)] == [f"1/{LANDSAT}"]


@pytest.mark.parametrize(
    ("pattern", "shift"),
    [
        ("clip_T33TWN_20230601T100031_{}_10m.tif", 1000),
        ("tiles/33/T/WN/2023/6/1/0/{}.tif", 1000),
        ("tiles/33/T/WN/2023/6/1/0/R10m/{}.tif", 1000),
        ("HLSS30.020_{}_doy2023152_aid0001_33N.tif", 0),
        ("SENTINEL2A_20230601-101559-123_L2A_T33TWK_C_V3-1_FRE_{}.tif", 0),
    ],
)
def test_sentinel2_as_tools_and_portals_name_it(tmp_path, pattern, shift):
    bands = {"B02": "blue", "B03": "green", "B04": "red", "B08": "nir"}
    for code, band in bands.items():
        located(tmp_path / pattern.format(code), ground(band) + shift)
    (scene,) = dataset = open_dataset(tmp_path)
    assert (scene.label, str(scene.attributes["date"])) == (None, "2023-06-01")
    assert_ground(dataset.read(scene), bands.values())


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("pattern", ["clip_{}.tif", "{}_clip.tif"])
def test_landsat_bands_that_a_tool_has_renamed_keep_their_metadata(tmp_path, pattern, level):
    landsat(tmp_path, level=level)
    for file in list(tmp_path.glob("*_B?.TIF")):
        file.rename(tmp_path / pattern.format(file.stem))
    (scene,) = dataset = open_dataset(tmp_path)
    assert scene.attributes["cloud_cover"] == 3.25
    assert_ground(dataset.read(scene), OLI.values(), atol=0.5)


@pytest.mark.parametrize("days", [["20200101"], ["20200101", "20200106"]])
def test_a_resolutions_folder_outside_a_safe_can_be_the_source(tmp_path, days):
    bands = {"B02": "blue", "B03": "green", "B04": "red"}
    for place, day in enumerate(days):
        for code, band in bands.items():
            located(tmp_path / f"R10m/T33UUP_{day}T101031_{code}_10m.tif", ground(band, place))
    dataset = open_dataset(tmp_path / "R10m")
    assert [f"{scene.attributes['date']:%Y%m%d}" for scene in dataset] == days
    for place, scene in enumerate(dataset):
        assert_ground(dataset.read(scene), bands.values(), place)
