import shutil

import numpy as np
import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import open_dataset
from support import trees
from support.trees import touch


def described(dataset):
    return [(scene.label, *scene.attributes.values()) for scene in dataset]


def test_millionaid_keeps_every_level_at_both_depths(tmp_path):
    touch(tmp_path, *trees.MILLIONAID, "test/part/1/P4.jpg", "test/water_area/lake/P5.jpg", "x.png")
    dataset = open_dataset(tmp_path, dataset="millionaid")
    assert dataset.attribute_schema.names == ["split", "top_class", "mid_class", "leaf_class"]
    assert described(dataset) == [
        (None, "test", None, None, None),
        (None, "test", None, None, None),
        ("lake", "test", "water_area", None, "lake"),
        ("dry_field", "train", "agriculture_land", "arable_land", "dry_field"),
        ("lake", "train", "water_area", None, "lake"),
    ]
    assert [skipped.path for skipped in dataset.skipped] == [str(tmp_path / "x.png")]


def test_millionaid_split_by_option_or_by_folder(tmp_path):
    touch(tmp_path, *trees.MILLIONAID)
    for split in ("train", "test"):
        chosen = open_dataset(tmp_path, dataset="millionaid", splits=split)
        assert described(chosen) == described(open_dataset(tmp_path / split, dataset="millionaid"))
        assert {scene.attributes["split"] for scene in chosen} == {split}
    with pytest.raises(RSRetrievalError, match=r"split val\. Choose from: test, train"):
        open_dataset(tmp_path, dataset="millionaid", splits=["train", "val"])


def test_millionaid_rsp_lists(tmp_path):
    touch(tmp_path, "all_img/P1.jpg", "all_img/P2.jpg", "all_img/P3.jpg")
    (tmp_path / "train_labels.txt").write_bytes(b"P2.jpg dry_field 4\r\n\r\nP9.jpg lake 7\r\n")
    (tmp_path / "valid_labels.txt").write_text("P1.jpg lake 7")
    dataset = open_dataset(tmp_path, dataset="millionaid")
    assert described(dataset) == [("lake", "val", 7), ("dry_field", "train", 4), (None, None, None)]
    assert [skipped.path for skipped in dataset.skipped] == [str(tmp_path / "all_img/P9.jpg")]
    assert len(open_dataset(tmp_path, dataset="millionaid", splits="valid")) == 1
    for text, message in ("P1.jpg lake", "line 1: expected"), ("P2.jpg lake 7", "already listed"):
        (tmp_path / "valid_labels.txt").write_text(text)
        with pytest.raises(RSRetrievalError, match=message):
            open_dataset(tmp_path, dataset="millionaid")


@pytest.fixture(scope="module")
def hiucd(tmp_path_factory):
    return trees.hiucd(tmp_path_factory.mktemp("hiucd"))


def test_hiucd_gives_four_labelled_tiles_an_image(hiucd):
    dataset = open_dataset(hiucd, dataset="hiucd")
    assert (len(dataset), dataset.skipped) == (16, ())
    assert [scene.id for scene in dataset[8:12]] == [
        f"train/image/2018/7.png@{corner},256,256"
        for corner in ("0,0", "256,0", "0,256", "256,256")
    ]
    assert described(dataset[8:11]) == [
        ("grass", "train", 2018, 0.75),
        ("water", "train", 2018, 0.0),
        (None, "train", 2018, None),
    ]
    assert described(dataset[12:13]) == [("building", "train", 2019, 0.75)]
    # The test split has the same file name, and no mask.
    assert {(s.label, s.attributes["change"]) for s in dataset[:8]} == {(None, None)}


def test_hiucd_selects_splits_and_years(hiucd):
    dataset = open_dataset(hiucd, dataset="hiucd", splits="Train", years=[2019])
    assert {scene.path for scene in dataset} == {str(hiucd / "train/image/2019/7.png")}
    assert described(dataset) == described(
        open_dataset(hiucd / "train", dataset="hiucd", years=2019)
    )
    with pytest.raises(RSRetrievalError, match="Choose from: 2018, 2019"):
        open_dataset(hiucd, dataset="hiucd", years=2017)


@pytest.mark.parametrize("image_level", ["image/", ""])
def test_hiucd_mini_gives_sixteen_tiles(tmp_path, image_level):
    trees.picture(tmp_path / f"val/{image_level}2018/9/1.png", 1024, 1024)
    trees.save(tmp_path / "val/mask_merge/2017_2018/9/1.png", trees.hiucd_mask(1024))
    touch(tmp_path, "val/mask/2018/9/1.png")
    dataset = open_dataset(tmp_path, dataset="hiucd")
    assert (len(dataset), dataset.skipped) == (16, ())
    assert described(dataset[:1]) == [("building", "val", 2018, 0.75)]


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.full((512, 512, 3), 200, np.uint8), "colours"),
        (np.ones((256, 256, 3), np.uint8), "its image"),
        (np.ones((512, 512), np.uint8), "three bands"),
        (None, "cannot be read"),
    ],
)
def test_hiucd_reports_a_bad_mask_and_keeps_its_tiles(hiucd, tmp_path, mask, message):
    path = shutil.copytree(hiucd, tmp_path / "copy") / "train/mask/2018_2019/7.png"
    path.write_bytes(b"junk") if mask is None else trees.save(path, mask)
    dataset = open_dataset(tmp_path / "copy", dataset="hiucd")
    assert [scene.label for scene in dataset] == [None] * 16
    assert message in dataset.skipped[0].reason


def test_masks_listed_as_a_plain_folder_get_a_warning(hiucd, caplog):
    open_dataset(hiucd)
    assert "--dataset hiucd" in caplog.text


def test_gun_with_and_without_levels_above_the_classes(tmp_path):
    touch(tmp_path, *trees.GUN, "test/d.jpg")
    assert described(open_dataset(tmp_path, dataset="gun")) == [
        ("park", "test", "asia"),
        (None, "test", None),
        ("harbour", "train", "europe"),
        ("park", "train", "europe"),
    ]
    plain = open_dataset(tmp_path / "train/europe", dataset="gun")
    assert described(plain) == [("harbour",), ("park",)]
    (tmp_path / "gun.csv").write_text("path,label\ntest/d.jpg,school\n")
    assert described(open_dataset(tmp_path / "gun.csv", dataset="gun")) == [("school",)]


@pytest.mark.parametrize(
    ("dataset", "file", "tree"),
    [
        ("millionaid", "forest/a.jpg", "train/<top>"),
        ("millionaid", "train/forest/a.jpg", "train/<top>"),
        ("millionaid", "train/image/2018/a.png", "train/<top>"),
        ("hiucd", "train/water_area/lake/a.jpg", "<split>/image/<year>"),
        ("hiucd", "train/mask/2018_2019/a.png", "<split>/image/<year>"),
        ("gun", "a.jpg", "<class>/<image>"),
        ("gun", "train/image/2018/a.png", "<class>/<image>"),
        ("gun", "notes.md", "<class>/<image>"),
    ],
)
def test_a_folder_that_does_not_match_gets_the_expected_tree(tmp_path, dataset, file, tree):
    with pytest.raises(RSRetrievalError, match=f"does not match --dataset {dataset}.*{tree}"):
        open_dataset(touch(tmp_path, file), dataset=dataset)
