import gzip
import io
import json
import tarfile
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio.shutil

from rsretrieval import Catalog, InputError, RSRetrievalError
from rsretrieval.datasets import files, open_dataset, prepare
from rsretrieval.features import embed
from support import trees
from support.trees import archive, geotiff, members_of, picture, pictures

KINDS = ["a.zip", "stored.zip", "a.tar", "a.tar.gz", "a.tar.bz2", "a.tar.xz"]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(1, 256, shape, np.uint8)


def described(dataset):
    return [(s.id, s.label, s.footprint, s.attributes) for s in dataset]


def assert_same_scenes(packed, unpacked):
    assert described(packed) == described(unpacked)
    for ours, theirs in zip(packed, unpacked, strict=True):
        assert np.array_equal(packed.read(ours).data, unpacked.read(theirs).data)


@pytest.fixture
def folder(tmp_path):
    root = pictures(tmp_path / "plain", ["train/forêt/1.jpg", "train/sea/2.png", "val/sea/3.png"])
    geotiff(root / "val/sea/4.tif", noise(3, 16, 32))
    picture(root / "val/sea/5.png", 32)
    (root / "val/sea/5.pgw").write_text("0.1\n0\n0\n-0.1\n10.05\n49.95\n")
    return root


@pytest.fixture
def png(tmp_path):
    return picture(tmp_path / "elsewhere/a.png").read_bytes()


@pytest.mark.parametrize("name", KINDS)
def test_an_archive_reads_as_its_folder_does(folder, tmp_path, name):
    members = members_of(folder) | {"__MACOSX/._1.jpg": b"", "README": b""}
    path = archive(tmp_path / "packed" / name, members, stored="stored" in name)
    packed = open_dataset(path, tile=16, crs="EPSG:4326")
    assert_same_scenes(packed, open_dataset(folder, tile=16, crs="EPSG:4326"))
    assert packed[-1].footprint.bbox == pytest.approx((11.6, 48.4, 13.2, 50))
    assert packed.recognised == "5 images; 1 other file and 1 sidecar passed over"
    assert [scene.id for scene in open_dataset(path / "train/sea")] == ["2.png"]
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz", "a.tar.xz"])
def test_a_large_member_is_read_by_window_in_any_order(tmp_path, name):
    values = np.tile(noise(3, 64, 64), (1, 20, 20)) ^ noise(1, 1280, 1280) >> 7
    content = geotiff(tmp_path / "a.tif", values).read_bytes()
    if name.endswith("xz"):
        import lzma

        plain = archive(tmp_path / "a.tar", {"a.tif": content}).read_bytes()
        (tmp_path / name).write_bytes(lzma.compress(plain, preset=0))
    else:
        archive(tmp_path / name, {"a.tif": content})
    dataset = open_dataset(tmp_path / name, tile=256)
    for scene in dataset[-1], dataset[0], dataset[12]:
        column, row, *_ = scene.window
        assert np.array_equal(dataset.read(scene).data, values[:, row:, column:][:, :256, :256])
    with files.open_file(dataset[0].path) as file:
        for offset in 4_000_000, 10, 2_500_000, 2_400_000, len(content) - 5:
            file.seek(offset)
            assert file.read(100_000) == content[offset : offset + 100_000]


def test_a_large_deflated_jpeg_2000_is_read_by_window(tmp_path, monkeypatch):
    monkeypatch.setenv("RSR_ISOLATE", "0")
    monkeypatch.setattr(files, "_SMALL_BYTES", 1000)
    values, lossless = noise(3, 128, 128), {"reversible": "YES", "quality": 100}
    source = geotiff(tmp_path / "a.tif", values)
    rasterio.shutil.copy(source, tmp_path / "a.jp2", driver="JP2OpenJPEG", **lossless)
    path = archive(tmp_path / "a & b+%41.zip", {"é/a.jp2": (tmp_path / "a.jp2").read_bytes()})
    dataset = open_dataset(path, tile=64)
    assert np.array_equal(dataset.read(dataset[-1]).data, values[:, 64:, 64:])
    assert dataset[0].footprint.bbox[0] == pytest.approx(15)


def test_archives_in_folders_in_archives_and_in_volumes(tmp_path, png):
    inner = archive(tmp_path / "x/inner.tar.gz", {"./lake/1.png": png}).read_bytes()
    archive(tmp_path / "d/outer.zip", {"inner.tar.gz": inner, "bad.zip": b"PK\3\4"})
    archive(tmp_path / "d/forest.zip", {"2.png": png})
    whole = archive(tmp_path / "x/whole.zip", {"sea\\3.png": png}).read_bytes()
    for number, part in enumerate((whole[:100], whole[100:]), 1):
        (tmp_path / f"d/split.zip.00{number}").write_bytes(part)
    dataset = open_dataset(tmp_path / "d")
    assert [(scene.id, scene.label) for scene in dataset] == [
        ("forest.zip/2.png", "forest"),
        ("outer.zip/inner.tar.gz/lake/1.png", "lake"),
        ("split.zip.001/sea/3.png", "sea"),
    ]
    assert len({dataset.read(scene).data.tobytes() for scene in dataset}) == 1
    assert [skipped.path for skipped in dataset.skipped] == [f"{tmp_path}/d/outer.zip/bad.zip"]


@pytest.mark.parametrize("prefix", ["", "plain/"])
def test_an_archive_beside_its_unpacked_copy_is_passed_over(folder, tmp_path, prefix):
    archive(tmp_path / "plain.zip", members_of(folder, prefix))
    dataset = open_dataset(tmp_path)
    assert len(dataset) == 5
    assert dataset.recognised == "5 images; 1 already unpacked archive and 1 sidecar passed over"
    picture(folder / "val/sea/3.png", 64, 64)
    assert len(open_dataset(tmp_path)) == 10


@pytest.mark.parametrize("name", ["set.zip", "set.tar"])
@pytest.mark.parametrize("wrapper", ["", "Download/Set/"])
@pytest.mark.parametrize("layout", ["millionaid", "rsp", "hiucd", "gun"])
def test_named_layouts_in_archives(tmp_path, layout, wrapper, name):
    root = tmp_path / "plain"
    if layout == "hiucd":
        trees.hiucd(root)
    elif layout == "rsp":
        pictures(root, ["all_img/1.jpg", "all_img/2.jpg"])
        (root / "train_labels.txt").write_text("2.jpg dry field 7\n")
    else:
        pictures(root, trees.GUN if layout == "gun" else trees.MILLIONAID)
    dataset = "millionaid" if layout == "rsp" else layout
    packed = open_dataset(archive(tmp_path / name, members_of(root, wrapper)), dataset=dataset)
    assert described(packed) == described(open_dataset(root, dataset=dataset))
    assert any(scene.label for scene in packed)


@pytest.mark.parametrize("layout", ["millionaid", "hiucd"])
@pytest.mark.parametrize("wrapper", ["", "{}/", "Set/{}/"])
def test_a_layout_with_an_archive_for_each_split(tmp_path, layout, wrapper):
    root = tmp_path / "plain"
    trees.hiucd(root) if layout == "hiucd" else pictures(root, trees.MILLIONAID)
    for split in "train", "test":
        archive(tmp_path / f"d/{split}.zip", members_of(root / split, wrapper.format(split)))
    expected = [row[1:] for row in described(open_dataset(root, dataset=layout))]
    assert [row[1:] for row in described(open_dataset(tmp_path / "d", dataset=layout))] == expected
    alone = described(open_dataset(tmp_path / "d/train.zip", dataset=layout))
    assert [row[1:] for row in alone] == [row for row in expected if row[2]["split"] == "train"]


def test_webdataset_shards_give_labels_places_and_attributes(tmp_path, png):
    note = json.dumps({"lat": 48.5, "lon": 2, "gsd": 1, "boxes": [[1]]}).encode()
    first = {"0.png": png, "0.cls": b"3\n", "0.json": note, "1.png": png}
    archive(tmp_path / "d/train-000000.tar", first)
    second = {"2.rgb.png": png, "2.json": b'{"label": "sea", "gsd": 0.5}'}
    archive(tmp_path / "d/val-000000.tar", second)
    dataset = open_dataset(tmp_path / "d")
    assert [(scene.label, scene.attributes) for scene in dataset] == [
        ("3", {"split": "train", "gsd": 1}),
        (None, {"split": "train", "gsd": None}),
        ("sea", {"split": "val", "gsd": 0.5}),
    ]
    assert dataset[0].footprint.bbox == (2, 48.5, 2, 48.5)


def write_parquet(path, images, **columns):
    features = {"kind": {"_type": "ClassLabel", "names": ["forest", "sea"]}}
    cells = [
        {"bytes": image, "path": f"../{n}.png" if n else None} for n, image in enumerate(images)
    ]
    table = pa.table({"image": cells, "mask": cells} | columns)
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table.replace_schema_metadata(metadata), path, row_group_size=2)
    return path


def test_parquet_with_image_bytes(folder, tmp_path):
    plain = open_dataset(folder)
    images = [files.read_bytes(scene.path) for scene in plain]
    path = tmp_path / "hub/data/test-00000-of-00001.parquet"
    write_parquet(path, [*images, None], kind=[0, 1, 1, -1, 0, 0], cloud=[0.5] * 6)
    pq.write_table(pa.table({"other": [1]}), tmp_path / "hub/notes.parquet")
    for source in path, tmp_path / "hub":
        dataset = open_dataset(source)
        assert [scene.label for scene in dataset[:5]] == ["forest", "sea", "sea", None, "forest"]
        assert dataset[0].attributes == {"split": "test", "cloud": 0.5}
        for row in 4, 0, 3, 1, 2:
            assert np.array_equal(dataset.read(dataset[row]).data, plain.read(plain[row]).data)
    assert dataset[1].id == "data/test-00000-of-00001.parquet/000001_1.png"
    assert dataset.recognised == "6 images; 1 .parquet file passed over"
    summary = prepare(path, tmp_path / "scenes.parquet")
    assert (summary.scenes, summary.located) == (5, 1)
    assert "no image bytes in row 5" in summary.skipped[0].reason


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.parquet"])
def test_resuming_thumbnails_and_moving(folder, tmp_path, name):
    def write(members):
        if name == "a.parquet":
            return write_parquet(tmp_path / "project" / name, list(members.values()))
        return archive(tmp_path / "project" / name, members)

    members = members_of(folder / "train")
    path, features = write(members), tmp_path / "project/features"
    assert embed(path, features, model="builtin", progress=False).embedded == 2
    assert embed(path, features, model="builtin", progress=False).embedded == 0
    write(members | {"sea/2.png": picture(tmp_path / "new.png", seed=9).read_bytes()})
    assert embed(path, features, model="builtin", progress=False).embedded == 1
    Catalog.build(features, tmp_path / "project/a.rsr").close()
    with Catalog.open((tmp_path / "project").rename(tmp_path / "moved") / "a.rsr") as catalog:
        (hit,) = catalog.search(tmp_path / "new.png", k=1)
        assert hit.distance == pytest.approx(0, abs=1e-3)
        assert catalog.thumbnail(hit.id) is not None


def test_a_manifest_and_a_scene_table_name_members_and_tiles(folder, tmp_path):
    archive(tmp_path / "a.zip", members_of(folder))
    manifest = tmp_path / "keep.csv"
    rows = ['a.zip/val/sea/4.tif,"16,0,16,16",\'=x', "a.zip/val/sea/3.png,,sea", "a.zip/no.png,,"]
    manifest.write_text("\n".join(["path,window,label", *rows]))
    dataset = open_dataset(manifest)
    assert [(scene.id, scene.label) for scene in dataset] == [
        ("a.zip/val/sea/4.tif@16,0,16,16", "=x"),
        ("a.zip/val/sea/3.png", "sea"),
    ]
    assert np.array_equal(dataset.read(dataset[0]).data, noise(3, 16, 32)[:, :, 16:])
    assert "no such file" in dataset.skipped[0].reason
    prepare(tmp_path / "a.zip", tmp_path / "scenes.parquet", check="none")
    assert_same_scenes(open_dataset(tmp_path / "scenes.parquet"), open_dataset(folder))
    manifest.write_text('path,window\na.zip/val/sea/4.tif,"0,0,8,8"\na.zip/val/sea/4.tif,"0,8"')
    with pytest.raises(InputError, match="line 3: window '0,8' is not a window"):
        open_dataset(manifest)


@pytest.mark.parametrize("name", ["a.zip", "a.tar"])
@pytest.mark.parametrize(
    "member", ["../up.png", "/abs.png", "a/../../up.png", "..\\up.png", "C:/a.png"]
)
def test_a_member_that_climbs_out_is_refused(tmp_path, png, name, member):
    dataset = open_dataset(archive(tmp_path / name, {member: png, "good..png": png}))
    assert [scene.id for scene in dataset] == ["good..png"]
    assert "climbs out of the archive" in dataset.skipped[0].reason
    with pytest.raises(InputError, match="climbs out"):
        open_dataset(archive(tmp_path / f"only-{name}", {member: png}))


def test_links_are_followed_only_inside_their_archive(tmp_path, png):
    path = archive(tmp_path / "a.tar", {"a/1.png": png})
    links = {"b/in.png": "../a/1.png", "b/out.png": "../../elsewhere/a.png", "loop.png": "loop.png"}
    with tarfile.open(path, "a") as file:
        for name, target in links.items():
            link = tarfile.TarInfo(name)
            link.type, link.linkname = tarfile.SYMTYPE, target
            file.addfile(link)
    dataset = open_dataset(path)
    assert [scene.id for scene in dataset] == ["a/1.png", "b/in.png"]
    assert files.read_bytes(dataset[1].path) == png
    assert ["climbs out" in skipped.reason for skipped in dataset.skipped] == [True, False]


def test_a_zip_member_that_inflates_past_the_limit_is_refused(tmp_path, png):
    path = archive(tmp_path / "a.zip", {"bomb.tif": bytes(65_000_000), "good.png": png})
    dataset = open_dataset(path)
    assert [scene.id for scene in dataset] == ["good.png"]
    assert "inflates past the limit of 64.0 MB" in dataset.skipped[0].reason
    with pytest.raises(InputError, match="inflates past"):
        open_dataset(path / "bomb.tif")


def test_a_tar_is_refused_from_the_header_of_such_a_member(tmp_path):
    entry = tarfile.TarInfo("bomb.tif")
    entry.size = 2**40
    (tmp_path / "a.tgz").write_bytes(gzip.compress(entry.tobuf() + bytes(2**16)))
    with pytest.raises(InputError, match=r"bomb\.tif: it inflates past the limit of 64.0 MB"):
        open_dataset(tmp_path / "a.tgz")


def test_a_member_cannot_inflate_past_the_size_that_it_declares(tmp_path, png):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.png", png + bytes(2**20))
        file.getinfo("a.png").file_size = len(png)
    (tmp_path / "a.zip").write_bytes(buffer.getvalue())
    dataset = open_dataset(tmp_path / "a.zip")
    with pytest.raises(InputError, match="checksum"):
        dataset.read(dataset[0])


def test_nesting_has_a_limit(tmp_path, png):
    members = {"a.png": png}
    for _ in range(4):
        members = {"a.zip": archive(tmp_path / "a.zip", members).read_bytes()}
    with pytest.raises(InputError, match="more than 3 archives"):
        open_dataset(tmp_path / "a.zip")


@pytest.mark.parametrize("name", KINDS)
def test_a_truncated_download_is_never_taken_for_a_shorter_one(folder, tmp_path, name):
    whole = archive(tmp_path / name, members_of(folder), stored="stored" in name).read_bytes()
    for length in 0, 100, 2048, len(whole.rstrip(b"\0")) * 3 // 4:
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(RSRetrievalError, match=r"damaged.*copy it again"):
            open_dataset(tmp_path / name)


def test_a_long_name_with_a_null_byte_is_refused(tmp_path):
    png = picture(tmp_path / "a.png").read_bytes()
    path = archive(tmp_path / "a.tar", {"a.png": png, "long/" * 30 + "b.png": png})
    path.write_bytes(path.read_bytes().replace(b"long/b.png", b"lo\0g/b.png"))
    dataset = open_dataset(path)
    assert [scene.id for scene in dataset] == ["a.png"]
    assert "its name is damaged" in str(dataset.skipped[0])
