import os
import subprocess
import sys

import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import open_dataset, prepare
from support.trees import touch


def ids(source, **options):
    return [scene.id for scene in open_dataset(source, **options)]


def test_lists_in_sorted_order_with_folder_labels_and_opens_nothing(tmp_path):
    touch(tmp_path, "wald/ü.PNG", "top.TIF", "a/b/2.jpg", "a/b/10.jpeg", "a/z.jp2", "a/a.vrt")
    assert [(s.id, s.label) for s in open_dataset(tmp_path)] == [
        ("a/a.vrt", "a"),
        ("a/b/10.jpeg", "b"),
        ("a/b/2.jpg", "b"),
        ("a/z.jp2", "a"),
        ("top.TIF", None),
        ("wald/ü.PNG", "wald"),
    ]
    assert open_dataset(tmp_path)[-1].path == str(tmp_path / "wald/ü.PNG")


def test_passes_over_hidden_files_and_sidecars(tmp_path):
    touch(tmp_path, "a.tif", "._a.tif", ".cache/b.png", "__MACOSX/a.tif", "@eaDir/a.jpg")
    touch(tmp_path, "a.tif.ovr", "a.tif.msk", "a.tif.aux.xml", "a.tfw", "Thumbs.db")
    dataset = open_dataset(tmp_path)
    assert ([scene.id for scene in dataset], dataset.skipped) == (["a.tif"], ())


def test_what_is_passed_over_is_counted_by_kind(tmp_path, caplog):
    touch(tmp_path, "a.tif", "a.tfw", "a.tif.ovr", "notes.txt", "b.json", "c.hdf", "d.ECW", "e.ecw")
    with caplog.at_level("INFO", "rsretrieval"):
        open_dataset(tmp_path)
    assert caplog.messages == [
        "1 image; 2 .ecw files, 2 metadata files, 2 sidecars and 1 .hdf file passed over"
    ]


def test_split_folders_give_the_split_and_are_no_classes(tmp_path):
    touch(tmp_path, "Train/sea/1.png", "d/validation/sea/2.png", "sea/test/3.png", "test/4.png")
    touch(tmp_path, "wood/5.png")
    assert [(scene.label, scene.attributes["split"]) for scene in open_dataset(tmp_path)] == [
        ("sea", "train"),
        ("sea", "val"),
        ("sea", "test"),
        (None, "test"),
        ("wood", None),
    ]
    assert ids(tmp_path, splits="valid") == ["d/validation/sea/2.png"]
    assert open_dataset(tmp_path / "wood")[0].attributes == {}


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"include": "*.png"}, "134"),
        ({"include": ["1.*", "2.*"]}, "12"),
        ({"include": "sea"}, "123"),
        ({"include": "./sea"}, "3"),
        ({"include": "old/sea/*.jpg"}, "2"),
        ({"include": "**/*.png", "exclude": "old/"}, "34"),
        ({"exclude": "old/**/*.png"}, "234"),
        ({"exclude": ["wood [2]", "*.jpg"]}, "13"),
        ({"exclude": "[12].*"}, "34"),
    ],
)
def test_include_and_exclude_on_folders_manifests_and_tables(tmp_path, options, kept):
    names = ["old/sea/1.png", "old/sea/2.jpg", "sea/3.PNG", "wood [2]/4.png"]
    touch(tmp_path, *names)
    (tmp_path / "list.csv").write_text("\n".join(["path", *names]))
    prepare(tmp_path, tmp_path / "scenes.parquet", check="none")
    for source in tmp_path, tmp_path / "list.csv", tmp_path / "scenes.parquet":
        assert ids(source, **options) == [names[int(number) - 1] for number in kept]


def test_globs_that_do_not_do_what_they_seem_to_are_warned_of(tmp_path, caplog):
    touch(tmp_path, *(f"T33UUP_20200101T101031_B0{band}.jp2" for band in (2, 3, 4, 8)))
    assert ids(tmp_path, exclude=["*_B08*", "*.tiff"]) == ["T33UUP_20200101T101031"]
    assert "--exclude *.tiff matches no image" in caplog.text
    assert "B08.jp2 is still read. Choose bands with --bands" in caplog.text


def test_follows_links_once_and_never_in_a_loop(tmp_path):
    root = touch(tmp_path / "root", "a/1.png", ".store/3.png")
    touch(tmp_path, "outside/2.png", "unrelated/4.png")
    for link, target in {
        "a/up": root,
        "a/above": tmp_path,
        "alias": root / "a",
        "linked": tmp_path / "outside",
        "linked_again": tmp_path / "outside",
        "shown": root / ".store",
        "self": root / "self",
        "../outside/back": tmp_path / "outside",
    }.items():
        (root / link).symlink_to(target)
    assert ids(root) == ["a/1.png", "linked/2.png", "shown/3.png"]


def test_broken_links_and_pipes_are_reported(tmp_path):
    touch(tmp_path, "a.png")
    (tmp_path / "gone.png").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe.png")
    skipped = open_dataset(tmp_path).skipped
    assert [s.path for s in skipped] == [str(tmp_path / "gone.png"), str(tmp_path / "pipe.png")]


@pytest.mark.skipif(sys.platform == "darwin", reason="APFS refuses such names")
def test_names_that_are_not_utf8_are_reported(tmp_path):
    touch(tmp_path, "a.png", os.fsdecode(b"caf\xe9.png"), os.fsdecode(b"\xff/b.png"))
    dataset = open_dataset(tmp_path)
    assert [scene.id for scene in dataset] == ["a.png"]
    assert [s.path for s in dataset.skipped] == [f"{tmp_path}/\\xff", f"{tmp_path}/caf\\xe9.png"]
    with pytest.raises(RSRetrievalError, match="not valid UTF-8"):
        open_dataset(tmp_path / os.fsdecode(b"\xff"))


def test_a_folder_that_cannot_be_listed_is_reported(tmp_path, monkeypatch):
    touch(tmp_path, "a/1.png", "locked/2.png")
    scandir = os.scandir

    def refusing(path):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    (skipped,) = open_dataset(tmp_path).skipped
    assert skipped.path == str(tmp_path / "locked")
    assert "Permission denied" in skipped.reason


def test_one_raster_is_named_by_its_file(tmp_path):
    dataset = open_dataset(touch(tmp_path, "a.tif", "b.tif") / "a.tif")
    assert ([(s.id, s.label) for s in dataset], dataset.root) == ([("a.tif", None)], tmp_path)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("missing", {}, "does not exist"),
        ("empty", {}, "holds no images"),
        ("list.xlsx", {}, "CSV UTF-8"),
        ("images.zip", {}, "not a zip or tar archive"),
        ("images.7z", {}, "Unpack"),
        ("images", {"include": "*.tif"}, "leave no image.*a.png"),
        ("images", {"exclude": [""]}, "--exclude takes globs"),
        ("images", {"dataset": "eurosat"}, "Choose: folder, millionaid"),
        ("images", {"tile": 0}, "--tile must be"),
        ("images", {"tile": 2.5}, "--tile must be"),
        ("images", {"stride": 8}, "--stride needs --tile"),
        ("images", {"splits": "train"}, "--splits needs"),
        ("images", {"years": 2018}, "--years needs"),
        ("images", {"years": "last"}, "--years takes"),
    ],
)
def test_bad_sources_and_options_name_the_cause(tmp_path, source, options, message):
    touch(tmp_path, "empty/notes.md", "list.xlsx", "images.zip", "images.7z", "images/a.png")
    with pytest.raises(RSRetrievalError, match=message):
        open_dataset(tmp_path / source, **options)


def test_an_empty_path_is_not_the_current_folder():
    with pytest.raises(RSRetrievalError, match="must be a path"):
        open_dataset("")


def test_importing_the_package_loads_nothing_heavy():
    code = (
        "import sys, rsretrieval.datasets; print({*sys.modules} & "
        "{'pyarrow', 'pystac', 'rasterio', 'shapely', 'torch'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
