"""Masks and previews are passed over, other files stay, and the summary says which."""

import logging
from datetime import date

import pytest

from rsretrieval import InputError
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets._products import _recognition
from support import product_files as made
from support.pixel_files import noise, write_picture
from support.trees import touch


@pytest.fixture(params=["few files", "very many"], autouse=True)
def listing_length(request, monkeypatch):
    """A long listing is sifted and sampled before any name is looked at, to the same result."""
    if request.param == "very many":
        monkeypatch.setattr(_recognition, "_FEW_FILES", 0)


def ids(source, **options):
    return [scene.id for scene in open_dataset(source, **options)]


@pytest.mark.parametrize(
    ("scenes", "others"),
    [
        (["17_sat.jpg"], ["17_mask.png"]),
        (["image_017.png"], ["mask_017.png"]),
        (["farm.tif"], ["farm_labels.tif", "farm-thumbnail.png", "preview.jpg"]),
        (["images/1.png", "images/2.png"], ["masks/1.png", "masks/2.png"]),
        (["train/img/a.tif"], ["train/gt/a.tif", "train/thumbnails/a.jpg"]),
        (["S2Hand/Spain_7_S2Hand.tif"], ["LabelHand/Spain_7_LabelHand.tif"]),
        (["a.tif"], ["a.QA60.tif", "qi/CLD_20m.jp2", "MASKS/x_CLM_R1.tif"]),
        (["mask/1.jpg", "mask/2.jpg", "no/3.jpg"], []),
        (["a_mask.png", "b_mask.png"], []),
        (["gt_harbour.jpg", "msk_centre.tif", "park.jpg", "scl_airport.tif"], []),
        (["T33TWK_20230601T101559_TCI.jp2"], ["T33TWK_20230601T101559_SCL_20m.jp2"]),
    ],
)
def test_companions_by_name(tmp_path, scenes, others):
    assert ids(touch(tmp_path, *scenes, *others)) == scenes


def test_the_richer_file_wins_whatever_the_order_of_names(tmp_path):
    for name in ("a1", "z2"):
        made.located(tmp_path / f"{name}_ms.tif", made.stack(made.TM.values()))
        made.colours(tmp_path / f"{name}_visual.tif")
        made.classes(tmp_path / f"{name}_clouds.tif")
    made.colours(tmp_path / "b3.tif")
    made.colours(tmp_path / "b3.jpg")
    made.colours(tmp_path / "c4.jpg")
    write_picture(tmp_path / "c4.png", noise(1))
    assert ids(tmp_path) == ["a1_ms.tif", "b3.tif", "c4.jpg", "z2_ms.tif"]


def test_a_picture_never_displaces_the_radar_that_it_shows(tmp_path):
    made.located(tmp_path / "a.tif", made.ground("vv"))
    made.colours(tmp_path / "a.jpg")
    made.classes(tmp_path / "a_valid.tif")
    assert ids(tmp_path) == ["a.tif"]


def test_previews_outside_their_products_folder(tmp_path):
    safe = made.sentinel2(tmp_path)
    made.colours(tmp_path / f"{safe.stem}-ql.jpg")
    made.colours(next(safe.glob("GRANULE/*/QI_DATA")) / "T33TWK_20230601T101559_PVI.jp2")
    assert ids(tmp_path) == [safe.name]
    safe.rename(safe.with_suffix(""))
    assert len(ids(tmp_path)) == 1


def test_a_companions_word_may_stand_where_the_bands_do(tmp_path):
    touch(tmp_path, *(f"{word}_june.tif" for word in ("B02", "B03", "B04", "SCL", "TCI", "AOT")))
    assert ids(tmp_path) == ["june"]


def test_one_folder_a_scene(tmp_path):
    for site in ("east", "west"):
        made.located(tmp_path / site / "image.tif", made.stack("abcd"))
        made.classes(tmp_path / site / "a_valid.tif")
        made.colours(tmp_path / site / "look.jpg")
    assert ids(tmp_path) == ["east/image.tif", "west/image.tif"]


def test_a_layer_beside_band_files_of_a_longer_name(tmp_path):
    for band in ("green", "red", "red edge", "nir"):
        made.located(tmp_path / f"field2_transparent_reflectance_{band}.tif", made.ground(band))
    made.located(tmp_path / "field2_dsm.tif", made.ground("height"))
    assert ids(tmp_path) == ["field2_transparent_reflectance"]


def test_equals_are_both_scenes(tmp_path):
    names = ["7_after.tif", "7_before.tif", "8.jpg", "8.png"]
    for name in names:
        made.colours(tmp_path / name)
    assert ids(tmp_path) == names


def test_masks_can_be_chosen(tmp_path):
    made.hls(tmp_path)
    (mask,) = ids(tmp_path, include="*.Fmask.tif")
    assert mask.endswith(".Fmask.tif")


def test_dates_in_names_and_serial_numbers(tmp_path):
    touch(
        tmp_path, "a/field_2021-05-06.tif", "a/x_20220708.tif", "b/20220708.jpg", "b/20220799.jpg"
    )
    days = [scene.attributes["date"] for scene in open_dataset(tmp_path)]
    assert days == [date(2021, 5, 6), date(2022, 7, 8), None, None]


def test_the_summary(tmp_path, caplog):
    for day in ("2021-06-01", "2021-06-21"):
        made.sentinel2(tmp_path, day, offset=0)
    with caplog.at_level(logging.INFO):
        open_dataset(tmp_path)
    assert "2 Sentinel-2 L2A products, 9 bands, 2021-06-01 to 2021-06-21; " in caplog.text
    assert "2 masks" in caplog.text
    assert "2 previews" in caplog.text


@pytest.mark.parametrize("name", ["S1A_IW_20230601T165809_SVP_RTC30_G_gpuned_A1B0", "coast_1"])
def test_one_polarisation_wins_over_its_browse_picture(tmp_path, name):
    for layer in ("VV", "dem", "inc_map"):
        made.located(tmp_path / f"{name}_{layer}.tif", made.ground(layer).astype("float32") / 1e4)
    made.colours(tmp_path / f"{name}.png")
    assert ids(tmp_path) == [f"{name}_VV.tif"]


def test_the_copernicus_browsers_renderings_are_passed_over(tmp_path):
    name = "2023-06-01-00_00_2023-06-01-23_59_Sentinel-2_L2A"
    bands = (f"{name}_B0{number}_(Raw).tiff" for number in (2, 3, 4))
    touch(tmp_path, *bands, f"{name}_True_color.tiff", f"{name}_Scene_classification_map.tiff")
    assert ids(tmp_path) == [f"{name}_(Raw)"]


def test_masks_alone_are_refused_with_a_remedy_that_works(tmp_path):
    touch(tmp_path, "a_udm2.tif", "b.Fmask.tif")
    with pytest.raises(InputError, match=r"2 masks passed over.*--include '\*'"):
        ids(tmp_path)
    assert len(ids(tmp_path, include="*")) == 2
