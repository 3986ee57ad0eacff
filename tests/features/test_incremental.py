"""A second run on the same output."""

import os
import shutil
import zipfile

import numpy as np
import pyarrow.parquet as pq
import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.features import _job
from rsretrieval.features.embeddings import open_features
from support.jobs import Colour, collection, paint, part_bytes, read_all, run, stop_at, stored
from support.pixel_files import UTM, noise, write_raster
from support.scenery import write_scenery
from support.stac_server import file_server, write_catalog, write_item

pytestmark = pytest.mark.usefixtures("small_parts")


def write_manifest(source, header, rows):
    (source / "m.csv").write_text("\n".join([header, *rows]))
    return source / "m.csv"


def test_nothing_changed_means_nothing_written(source, output):
    collection(source, 20)
    write_raster(source / "z.tif", noise(), **UTM)
    run(source, output)
    before = {path: path.stat().st_mtime_ns for path in output.glob("*.parquet")}
    encoder = Colour()
    assert run(source, output, model=encoder).unchanged == 21
    assert encoder.scenes == 0
    assert {path: path.stat().st_mtime_ns for path in output.glob("*.parquet")} == before


def test_new_changed_and_deleted_files(source, output):
    colours = collection(source, 24)
    run(source, output)
    for name in [name for name in colours if name.startswith("c/")]:
        (source / name).unlink()
        del colours[name]
    colours |= {"a/0000.png": [9, 9, 9], "d/new.png": [5, 5, 5]}
    for name in ("a/0000.png", "d/new.png"):
        paint(source / name, colours[name])
    os.utime(source / "a/0000.png", (1, 1))  # A restored file is older than the one it replaces.
    encoder = Colour()
    summary = run(source, output, model=encoder)
    assert (summary.embedded, summary.unchanged, summary.removed, encoder.scenes) == (2, 15, 8, 2)
    assert stored(output) == colours


def test_a_file_that_has_gone_bad_loses_its_row(source, output):
    collection(source, 4)
    run(source, output)
    (source / "a/0000.png").write_text("no longer an image")
    assert run(source, output).bad == 1
    assert "a/0000.png" not in stored(output)


@pytest.mark.parametrize("shards", [1, 3])
def test_labels_and_attributes_follow_the_manifest_without_embedding(source, output, shards):
    colours = collection(source, 20)
    run(write_manifest(source, "path,label,old,n", [f"{i},x,1,one" for i in colours]), output)
    rows = [f"{name},{name[0]},{number},50,8" for number, name in enumerate(colours)]
    manifest = write_manifest(source, "path,label,n,lat,lon", rows)
    for number in range(shards):
        assert run(manifest, output, shard=(number, shards)).embedded == 0
    assert stored(output) == colours
    records = {row["id"]: row for row in read_all(output)[0].to_pylist()}
    for number, name in enumerate(colours):
        assert (records[name]["label"], records[name]["n"]) == (name[0], number)
        assert Footprint.from_wkb(records[name]["geometry"]).bbox == (8, 50, 8, 50)
    assert all("old" not in pq.read_schema(part).names for part in output.glob("*.parquet"))


def test_the_image_gives_the_footprint_whenever_the_manifest_does_not(source, output):
    write_raster(source / "a.tif", noise(), **UTM)

    def west_after(header, row):
        run(write_manifest(source, header, [row]), output)
        return Footprint.from_wkb(pq.read_table(output)["geometry"][0].as_py()).bbox[0]

    assert west_after("path,label", "a.tif,x") == pytest.approx(15)
    assert west_after("path,label", "a.tif,y") == pytest.approx(15)
    assert west_after("path,lat,lon", "a.tif,1,2") == 2
    assert west_after("path,label", "a.tif,y") == pytest.approx(15)


def test_a_moved_source_keeps_its_embeddings(source, output, tmp_path):
    collection(source, 12)
    run(source, output)
    moved = source.rename(tmp_path / "moved")
    assert run(moved, output).embedded == 0
    assert all(path.startswith(str(moved)) for path in pq.read_table(output)["path"].to_pylist())


@pytest.mark.parametrize("state", ["missing", "empty", "other", "manifest only"])
def test_a_source_that_is_not_there_never_wipes_the_store(source, output, state):
    colours = collection(source, 6)
    given = write_manifest(source, "path", colours) if state == "manifest only" else source
    run(given, output)
    before = part_bytes(output)
    for folder in "abc":
        shutil.rmtree(source / folder)
    if state == "missing":
        source.rmdir()
    elif state == "other":
        paint(source / "stray.png", (1, 2, 3))
    with pytest.raises(RSRetrievalError):
        run(given, output)
    assert part_bytes(output) == before
    assert len(read_all(output)[0]) == 6


@pytest.mark.parametrize("by_manifest", [False, True])
def test_rows_behind_a_link_to_an_unmounted_disk_stay(
    source, output, tmp_path, caplog, by_manifest
):
    colours = collection(source, 9)
    disk = (source / "b").rename(tmp_path / "disk")
    (source / "b").symlink_to(disk)
    given = write_manifest(source, "path", colours) if by_manifest else source
    run(given, output)
    disk.rename(tmp_path / "unmounted")
    assert run(given, output).removed == 0
    assert stored(output) == colours
    assert "Kept 3 stored scenes" in caplog.text


def test_rows_in_a_folder_that_cannot_be_listed_stay(source, output, monkeypatch):
    colours = collection(source, 9)
    run(source, output)
    scandir = os.scandir

    def refusing(path):
        if str(path) == str(source / "b"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    assert run(source, output).bad == 1
    assert stored(output) == colours


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"model": "builtin"}, "colour, not builtin"),
        ({"tile": 4}, "--tile was not given and is now 4"),
        ({"nodata": 0}, "--nodata was not given and is now 0"),
        ({"bands": "3,2,1"}, "--bands was not given"),
    ],
)
def test_other_settings_are_refused_by_name(source, output, options, named):
    collection(source, 6)
    run(source, output)
    before = part_bytes(output)
    with pytest.raises(RSRetrievalError, match=named):
        run(source, output, **options)
    assert part_bytes(output) == before
    assert len(read_all(output)[0]) == 6


def test_a_start_that_wrote_nothing_binds_no_settings(source, output):
    collection(source, 3)
    broken = Colour()
    broken.encode = lambda batch: batch[:, :2]
    with pytest.raises(RSRetrievalError, match="shape"):
        run(source, output, model=broken)
    assert run(source, output, model="builtin").embedded == 3


def repaint_unnoticeably(path, colour):
    """Other pixels, at the same size and modification time."""
    status = path.stat()
    write_raster(path, np.full((3, 8, 16), colour, "uint8"), **UTM)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size


@pytest.mark.parametrize("options", [{}, {"tile": 8}])
def test_a_copied_project_embeds_only_what_was_changed_since(tmp_path, options):
    colours = collection(tmp_path / "one/images", 12)
    write_raster(tmp_path / "one/images/z.tif", noise(3, 8, 16), **UTM)
    first = run(tmp_path / "one/images", tmp_path / "one/features", **options)
    copy = shutil.copytree(tmp_path / "one", tmp_path / "two", copy_function=shutil.copy)
    again = run(copy / "images", copy / "features", **options)
    assert (again.embedded, again.unchanged) == (0, first.scenes)
    assert stored(copy / "features").items() > colours.items()
    assert all(str(copy) in path for path in read_all(copy / "features")[0]["path"].to_pylist())

    repaint_unnoticeably(copy / "images/z.tif", 9)
    os.utime(copy / "images/z.tif", (5, 5))
    assert run(copy / "images", copy / "features", **options).embedded == first.scenes - 12


def test_a_full_check_finds_a_change_that_kept_the_size_and_time(source, output):
    collection(source, 12)
    write_raster(source / "z.tif", noise(3, 8, 16), **UTM)
    run(source, output)
    before = part_bytes(output)
    assert run(source, output, full_check=True).embedded == 0
    assert part_bytes(output) == before
    repaint_unnoticeably(source / "z.tif", 9)
    assert run(source, output, full_check=True).embedded == 1
    assert stored(output)["z.tif"] == [9, 9, 9]


def test_touching_an_image_takes_up_its_new_world_file(source, output):
    paint(source / "a.png", (1, 2, 3))
    for west in (8, 9):
        (source / "a.pgw").write_text(f"0.01\n0\n0\n-0.01\n{west}.005\n50\n")
        os.utime(source / "a.png", (west, west))
        run(source, output, crs="EPSG:4326")
        wkb = pq.read_table(output)["geometry"][0].as_py()
        assert Footprint.from_wkb(wkb).bbox[0] == pytest.approx(west)


def test_a_folder_keeps_its_encoder_when_none_is_named(source, output):
    collection(source, 3)
    run(source, output, model="builtin")
    paint(source / "new.png", (1, 2, 3))
    summary = run(source, output, model=None)
    assert (summary.encoder, summary.embedded, summary.unchanged) == ("builtin", 1, 3)


def radar(source, numbers):
    """Imagery in unknown units, whose range the encoder measures."""
    for number in numbers:
        write_raster(
            source / f"{number}.tif", noise(2, seed=number, dtype="float32") * 10.0**number
        )


def test_what_was_measured_stays_fixed_as_the_collection_grows(source, output):
    radar(source, range(3))
    run(source, output, model="builtin")
    spec, before = open_features(output).provenance.encoder, stored(output)
    radar(source, range(3, 6))
    assert run(source, output, model="builtin").embedded == 3
    assert open_features(output).provenance.encoder == spec
    assert stored(output).items() > before.items()


def test_a_shard_takes_the_measurements_of_one_that_overtook_it(source, output, monkeypatch):
    radar(source, range(6))
    dataset, inventory = open_dataset(source), _job.Inventory

    def overtaken(*arguments, **options):
        monkeypatch.undo()
        run(dataset[:2], output, model="builtin")
        return inventory(*arguments, **options)

    monkeypatch.setattr(_job, "Inventory", overtaken)
    late = run(dataset, output, model="builtin")
    assert (late.embedded, late.unchanged) == (4, 2)


def test_lite_gives_the_same_rows_in_shards(source, tmp_path):
    write_scenery(source, 6)
    run(source, tmp_path / "whole", model="lite")
    for number in range(2):
        run(source, tmp_path / "sharded", model=None if number else "lite", shard=(number, 2))
    whole, sharded = (open_features(tmp_path / name) for name in ("whole", "sharded"))
    assert whole.provenance.encoder == sharded.provenance.encoder
    np.testing.assert_allclose(whole.vectors(), sharded.vectors(), atol=1e-5)


def test_a_job_resumes_inside_an_archive_and_keeps_its_rows_while_that_is_damaged(
    source, output, tmp_path
):
    colours = collection(tmp_path / "loose", 20)
    paint(source / "beside.png", (1, 1, 1))
    with zipfile.ZipFile(source / "x.zip", "w") as archive:
        for name in colours:
            archive.write(tmp_path / "loose" / name, name)
    with pytest.raises(KeyboardInterrupt):
        run(source, output, model=stop_at(2))
    assert run(source, output).embedded == 13
    expected = {f"x.zip/{name}": rgb for name, rgb in colours.items()} | {"beside.png": [1, 1, 1]}
    assert stored(output) == expected
    (source / "x.zip").write_bytes((source / "x.zip").read_bytes()[:100])
    assert (run(source, output).bad, stored(output)) == (1, expected)


def test_a_remote_catalog_resumes_and_loses_no_row_to_an_outage(source, output, monkeypatch):
    monkeypatch.setenv("RSR_HTTP_RETRIES", "0")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    home = source / "resuming"
    for name in "abc":
        write_item(home / name)
    write_catalog(home / "more.json", item=["c/item.json"])
    write_catalog(home / "catalog.json", item=["a/item.json", "b/item.json"], child=["more.json"])
    with file_server(source) as server:

        def counts(token, failing=None):
            server.token = token
            server.faults.clear()
            server.faults[f"resuming/{failing}"].extend([500] * 99)
            summary = run(f"{server.url}/resuming/catalog.json?{token}", output)
            written = [path for path in output.parent.glob("features*/**/*") if path.is_file()]
            written += output.parent.glob("*.csv")
            assert not [path for path in written if b"s3cr3t" in path.read_bytes()]
            return summary.embedded, summary.bad, summary.scenes

        assert counts("sig=s3cr3t1", failing="b/red.tif") == (2, 1, 2)
        assert counts("sig=s3cr3t2") == (1, 0, 3)
        assert counts("sig=s3cr3t3", failing="more.json") == (0, 1, 3)
    assert "s3cr3t" not in str(pq.read_table(output).to_pylist())
