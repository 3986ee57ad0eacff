import os
import shutil
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rsretrieval import Catalog, InputError, StorageError
from rsretrieval.datasets import open_dataset, prepare
from rsretrieval.datasets.pixels import ReadOptions
from rsretrieval.features import embed
from support.catalogs import (
    both_layouts,
    ids,
    of_imagery,
    of_table,
    passing,
    vectors,
    write_table,
)
from support.product_files import landsat, sentinel2
from support.trees import geotiff, picture, pictures

NAMES = ["farm/0.png", "farm/1.png", "town/0.png", "town/1.png"]


@pytest.fixture
def root(tmp_path):
    return pictures(tmp_path / "images", NAMES)


@both_layouts
def test_add_remove_and_compact_without_the_features(tmp_path, root, layout):
    catalog = of_imagery(root, tmp_path, layout=layout)
    shutil.rmtree(tmp_path / "features")
    reader = Catalog.open(tmp_path / "scenes.rsr")
    new = picture(tmp_path / "flight/lake/new.png", seed=9)
    assert astuple(catalog.add(tmp_path / "flight")) == (1, 0, 0, 0)
    assert catalog.remove(["farm/0.png", "farm/0.png"]) == 1
    for _ in ("appended", "compacted"):
        for current in (catalog, Catalog.open(tmp_path / "scenes.rsr")):
            hits = current.search(new)
            assert (hits[0].id, hits[0].label, hits[0].path) == ("lake/new.png", "lake", str(new))
            assert sorted(ids(hits[1:])) == NAMES[1:] and "farm/0.png" not in current
            current.verify()
        catalog.compact()
    assert sorted(ids(reader.search(new))) == NAMES
    assert astuple(reader.add(root)) == (1, 0, 3, 0) and len(reader) == 5


def test_no_route_to_a_scene_doubles_it(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    (tmp_path / "link").symlink_to(root / "farm")
    (tmp_path / "list.csv").write_text("path\nimages/farm/0.png\n")
    prepare(root / "town", tmp_path / "table.parquet")
    size = catalog.info()["bytes"]
    sources = [root, root / "farm", root / "farm/0.png", tmp_path / "link", open_dataset(root)]
    sources += [tmp_path / name for name in ("list.csv", "table.parquet", "features")]
    for source in sources:
        for prefix in ("", "again/"):
            added = catalog.add(source, prefix=prefix)
            assert added.present and not added.added, source
    assert catalog.info()["bytes"] == size
    assert astuple(catalog.add(tmp_path / "list.csv", replace=True)) == (0, 1, 0, 0)
    assert len(catalog) == len(NAMES)


def test_new_images_under_the_root_get_the_ids_and_labels_of_a_build(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    catalog.add(picture(root / "farm/2.png", seed=7))
    catalog.add(picture(root / "lake/0.png", seed=8).parent)
    assert [catalog.scene(name).label for name in ("farm/2.png", "lake/0.png")] == ["farm", "lake"]
    assert len(catalog._snapshot.origins) == 1


def test_another_image_with_an_indexed_id_is_left_replaced_or_renamed(tmp_path, root, caplog):
    catalog = of_imagery(root, tmp_path)
    first, second = (picture(tmp_path / f"{n}/farm/0.png", seed=n) for n in (8, 9))
    assert astuple(catalog.add(tmp_path / "8")) == (0, 0, 1, 0)
    assert "--prefix" in caplog.text and catalog.scene("farm/0.png").path == str(root / NAMES[0])
    assert astuple(catalog.add(tmp_path / "8", prefix="june/")) == (1, 0, 0, 0)
    assert astuple(catalog.add(tmp_path / "9", replace=True)) == (0, 1, 0, 0)
    assert [catalog.search(path)[0].id for path in (first, second)] == ["june/farm/0.png", NAMES[0]]
    assert len(catalog) == 5


def test_additions_are_tiled_and_read_as_the_index_was(tmp_path):
    stacks = np.random.default_rng(0).integers(1, 255, (3, 5, 16, 32), np.uint8)
    geotiff(tmp_path / "images/a.tif", stacks[0])
    catalog = of_imagery(tmp_path / "images", tmp_path, tile=16, bands="red=5,green=2,blue=1")
    assert catalog.add(geotiff(tmp_path / "b.tif", stacks[1])).added == 2
    other = geotiff(tmp_path / "c.tif", stacks[2, :3])
    assert catalog.add(other, bands="blue,green,red").added == 2
    for path in (tmp_path / "b.tif", other):
        hits = catalog.search(path, window=(16, 0, 16, 16))
        assert (hits[0].id, hits[0].distance) == (f"{path.name}@16,0,16,16", 0)
        assert hits[0].bbox and hits._thumbnail(hits[0], 8).size == (8, 8)


def test_bad_sources_change_nothing(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    before = (tmp_path / "scenes.rsr").read_bytes()
    picture(tmp_path / "new/good.png", seed=9)
    (tmp_path / "new/bad.png").write_bytes(b"no picture")
    geotiff(tmp_path / "grey/a.tif", np.arange(256, dtype="f4").reshape(1, 16, 16))
    embed(tmp_path / "grey", tmp_path / "other", model="builtin")
    np.save(tmp_path / "short.npy", vectors(2))
    for attempt, message in [
        (lambda: catalog.add(tmp_path / "new", strict=True), "bad.png.*Nothing was added"),
        (lambda: catalog.add(tmp_path / "grey"), "nothing was added"),
        (lambda: catalog.add(tmp_path / "other"), "not embedded as the index was"),
        (lambda: catalog.add(tmp_path / "short.npy"), "dimension 8"),
        (lambda: catalog.remove([NAMES[0], "absent"]), "'absent'.*Nothing was removed"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
    assert (tmp_path / "scenes.rsr").read_bytes() == before
    assert astuple(catalog.add(tmp_path / "new", replace=True)) == (1, 0, 0, 1)


def test_an_unreadable_replacement_keeps_the_old_scene(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    (root / NAMES[0]).write_bytes(b"no picture")
    assert astuple(catalog.add(root, replace=True)) == (0, 3, 0, 1)
    assert passing(catalog) == set(NAMES)


def test_additions_may_bring_other_columns_and_kinds(tmp_path):
    catalog = of_table(tmp_path, orbit=[9, 10], label=["a", "b"])
    more = {"id": ["x", "y"], "orbit": ["9", "n/a"], "cloud": [0.5, None], "label": ["c", None]}
    catalog.add(write_table(tmp_path / "more.parquet", vectors(2, seed=1), **more))
    catalog.remove("s1")
    for _ in ("appended", "compacted"):
        assert catalog.scene("s0").attributes == {"orbit": 9, "cloud": None}
        assert catalog.scene("x").attributes == {"orbit": "9", "cloud": 0.5}
        assert passing(catalog, where="orbit=9") == {"s0", "x"}
        assert passing(catalog, where="orbit=n/a") == {"y"}
        assert passing(catalog, where="cloud=") == {"s0", "y"}
        catalog.compact()
    assert catalog.info()["labels"] == ["a", "c"]


@both_layouts
def test_records_follow_their_vectors_through_many_updates(tmp_path, layout):
    data, rng = vectors(2600), np.random.default_rng(0)
    columns = {"lon": data[:, 0].astype(float), "lat": data[:, 1].astype(float)}
    columns["id"] = np.array([f"s{row}" for row in range(len(data))])
    catalog = of_table(
        tmp_path, data[:1500], layout=layout, **{n: c[:1500] for n, c in columns.items()}
    )
    live = set(range(1500))
    for start, end in [(1500, 1501), (1501, 2590), (2590, 2600)]:
        part = {name: column[start:end] for name, column in columns.items()}
        catalog.add(write_table(tmp_path / "more.parquet", data[start:end], **part))
        gone = rng.choice(sorted(live), 300, replace=False).tolist()
        catalog.remove(f"s{row}" for row in gone)
        live = live.union(range(start, end)).difference(gone)
        if end != 2590:
            catalog.compact()
        sample = rng.choice(sorted(live), 40)
        for row, hits in zip(sample, catalog.search_many(data[sample], 1), strict=True):
            assert hits[0].id == f"s{row}"
            assert list(hits[0].bbox[:2]) == data[row, :2].tolist()
    assert passing(catalog) == {f"s{row}" for row in live}
    catalog.remove(passing(catalog))
    catalog.compact()
    assert len(catalog.search(data[0])) == 0 and catalog.duplicates() == []
    assert catalog.add(tmp_path / "more.parquet").added == 10


def test_writers_that_race_add_a_scene_once_while_searches_go_on(tmp_path):
    catalog = of_table(tmp_path, vectors(20))
    source = write_table(tmp_path / "more.parquet", vectors(30, seed=1))

    def work(number):
        if number % 2:
            return (
                Catalog.open(tmp_path / "table.rsr").add(source).added + catalog.add(source).added
            )
        assert {len(catalog.search(id="s0", k=99)) for _ in range(10)} <= {20, 30}
        return 0

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(work, range(4))) == 10


def test_a_replacement_that_fails_before_its_commit_leaves_the_old_state(tmp_path, monkeypatch):
    catalog = of_table(tmp_path, version=[1, 1])
    source = write_table(tmp_path / "more.parquet", vectors(3, seed=1), version=[2, 2, 2])

    def fail(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="No space"):
        patch.setattr(os, "pwrite", fail)
        catalog.add(source, replace=True)
    assert passing(Catalog.open(tmp_path / "table.rsr"), where="version=1") == {"s0", "s1"}
    assert astuple(catalog.add(source, replace=True)) == (1, 2, 0, 0)
    assert passing(catalog, where="version=2") == {"s0", "s1", "s2"} and len(catalog) == 3
    catalog.verify()


def test_embedding_an_image_anew_keeps_its_record(tmp_path, root):
    rows = "".join(
        f"images/{name},crop,{i},50,2020-06-0{i + 1},7\n" for i, name in enumerate(NAMES)
    )
    (tmp_path / "list.csv").write_text("path,label,lon,lat,date,cloud\n" + rows)
    catalog = of_imagery(tmp_path / "list.csv", tmp_path)
    before = catalog.scene("images/farm/1.png")
    assert catalog.add(picture(root / "farm/1.png", seed=20), replace=True).replaced == 1
    assert catalog.scene("images/farm/1.png") == before
    assert ids(catalog.search(root / "farm/1.png", since="2020-06-02", until="2020-06-02")) == [
        before.id
    ]
    catalog.add(picture(root / "farm/2.png", seed=21))
    assert catalog.scene("images/farm/2.png").label is None


def distance_to_itself(catalog, path, bands):
    return catalog.search(path, 1, bands=bands)[0].distance


def test_added_imagery_is_read_as_its_own_folder_was(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    first = picture(tmp_path / "swapped/a.png", seed=8)
    catalog.add(first.parent, bands="blue,green,red")
    second = picture(tmp_path / "swapped/b.png", seed=9)
    assert astuple(catalog.add(first.parent, replace=True))[:2] == (1, 1)
    for path in (first, second):
        assert distance_to_itself(catalog, path, "blue,green,red") == 0
        assert distance_to_itself(catalog, path, "red,green,blue") > 0


def test_a_prepared_source_takes_the_read_options_or_is_warned_about(tmp_path, root, caplog):
    catalog = of_imagery(root, tmp_path, bands="blue,green,red")
    new = picture(tmp_path / "new/a.png", seed=8)
    prepare(new.parent, tmp_path / "new.parquet")
    catalog.add(tmp_path / "new.parquet")
    assert distance_to_itself(catalog, new, "blue,green,red") == 0
    assert "was prepared with" not in caplog.text
    catalog.add(open_dataset(picture(tmp_path / "tiled/b.png", seed=9).parent, tile=8))
    assert "another --tile" in caplog.text and "--bands" in caplog.text


def test_a_parquet_manifest_with_a_list_of_numbers_is_not_embeddings(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    new = picture(tmp_path / "new/a.png", seed=8)
    pq.write_table(
        pa.table({"path": ["new/a.png"], "angles": [[1.0, 2.0]]}), tmp_path / "m.parquet"
    )
    assert catalog.add(tmp_path / "m.parquet").added == 1
    assert catalog.search(new)[0].distance == 0


def test_a_dataset_of_queries_is_read_with_its_own_options(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    [given] = catalog.search_many(open_dataset(root / NAMES[0], bands="blue,green,red"))
    assert list(given) == list(catalog.search(root / NAMES[0], bands="blue,green,red"))
    assert given[0].distance > 0


def test_excluding_the_source_of_moved_imagery_is_not_silent(tmp_path, root, caplog):
    catalog = of_imagery(root, tmp_path)
    catalog.search(root / NAMES[0], exclude_source=True)
    assert "--root" not in caplog.text
    catalog.search(root.rename(tmp_path / "moved") / NAMES[0], exclude_source=True)
    assert "--root" in caplog.text


def test_a_manifest_corrects_a_label_also_to_the_name_of_the_folder(tmp_path, root):
    (tmp_path / "list.csv").write_text(
        "path,label\nimages/farm/0.png,town\nimages/town/0.png,town\n"
    )
    catalog = of_imagery(tmp_path / "list.csv", tmp_path)
    (tmp_path / "right.csv").write_text("path,label\nimages/farm/0.png,farm\n")
    assert catalog.add(tmp_path / "right.csv", replace=True).replaced == 1
    assert catalog.scene("images/farm/0.png").label == "farm"


def test_many_single_additions_cost_in_proportion_and_are_all_found(tmp_path):
    data, sizes = vectors(130), []
    catalog = of_table(tmp_path, data[:10], lon=[0.0] * 10, lat=[0.0] * 10)
    for row in range(10, 130):
        columns = {"id": [f"s{row}"], "lon": [row / 2], "lat": [0.0], "label": [f"c{row % 3}"]}
        catalog.add(write_table(tmp_path / "frame.parquet", data[row : row + 1], **columns))
        sizes.append(catalog.info()["bytes"])
        if row % 50 == 0:
            catalog.remove(f"s{row - 1}")
    assert catalog.info()["sections"]["records"] < 100 * len(data)
    assert max(sizes) < 2.5 * max(sizes[:60]) < 1e6
    rows = [row for row in range(10, 130) if row % 50 != 49]
    assert [(s.id, s.footprint.bbox[0]) for s in catalog.scenes(bbox=(1, 0, 99, 0))] == [
        (f"s{row}", row / 2) for row in rows
    ]
    assert passing(catalog, label="c1") == {f"s{row}" for row in rows if row % 3 == 1}
    assert np.allclose(catalog.vectors(f"s{row}" for row in rows), data[rows])


def test_a_scene_removed_as_a_compaction_ends_stays_removed(tmp_path, monkeypatch):
    catalog, rename, removals = of_table(tmp_path, vectors(9)), os.replace, []

    def rename_then_let_another_thread_write(*paths, **options):
        rename(*paths, **options)
        if not removals:
            removals.append(pool.submit(catalog.remove, "s3"))
            wait(removals, timeout=0.2)  # it should have to wait for the compaction

    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(os, "replace", rename_then_let_another_thread_write)
        catalog.compact()
        assert removals[0].result() == 1
    assert "s3" not in catalog and "s3" not in Catalog.open(tmp_path / "table.rsr")


@pytest.mark.parametrize("compacted", [False, True])
def test_a_build_says_when_it_discards_updates(tmp_path, caplog, compacted):
    of_table(tmp_path, vectors(9))
    catalog = of_table(tmp_path, vectors(9))
    assert not caplog.text
    catalog.add(write_table(tmp_path / "more.parquet", vectors(2), id=["x", "y"]))
    if compacted:
        catalog.compact()
    assert len(of_table(tmp_path, vectors(9))) == 9
    assert any(entry.levelname == "WARNING" and "add" in entry.message for entry in caplog.records)


def test_an_index_and_its_archive_move_apart(tmp_path, root):
    archive = Path(shutil.make_archive(tmp_path / "order", "zip", root))
    shutil.rmtree(root)
    assert of_imagery(archive, tmp_path).scene(NAMES[0]).path == f"{archive}/{NAMES[0]}"
    (tmp_path / "far").mkdir()
    moved = archive.rename(tmp_path / "far/order.zip")
    assert Catalog.open(tmp_path / "scenes.rsr").thumbnail(NAMES[0]) is None
    for given in (moved, moved.parent):
        catalog = Catalog.open(tmp_path / "scenes.rsr", root=given)
        assert catalog.scene(NAMES[0]).path == f"{moved}/{NAMES[0]}"
        assert catalog.thumbnail(NAMES[0], 8).size == (8, 8)
        assert astuple(catalog.add(moved)) == (0, 0, 4, 0)
    later = shutil.make_archive(
        tmp_path / "june", "tar", picture(root / "lake/0.png", seed=9).parents[1]
    )
    assert catalog.add(later).added == 1 and catalog.thumbnail("lake/0.png", 8).size == (8, 8)


def test_embeddings_are_added_from_subfolders(tmp_path, root):
    catalog = of_imagery(root, tmp_path)
    (folder := tmp_path / "theirs/zone=33").mkdir(parents=True)
    write_table(folder / "0.parquet", vectors(2, catalog.info()["dimension"]))
    assert catalog.add(folder.parent).added == 2
    assert passing(catalog, where="zone=33") == {"s0", "s1"}


def test_an_offset_for_one_sensor_is_kept_from_an_addition_of_another(tmp_path):
    sentinel2(tmp_path / "images")
    twin = landsat(tmp_path / "later")
    found = []
    for name, options in (("plain", {}), ("by hand", {"offset": -1000})):
        catalog = of_imagery(tmp_path / "images", tmp_path / name, **options)
        assert catalog.add(twin.parent).added == 1
        [added] = catalog.scenes(since="2023-06-02", where="cloud_cover<100")
        assert added.path == str(twin) and catalog.thumbnail(added.id, 8)
        found.append(catalog.vectors(added.id))
    assert np.allclose(*found, atol=1e-4)


def test_an_index_from_the_first_release_reads_additions_as_it_read_its_scenes(tmp_path):
    first = sentinel2(tmp_path / "images")
    released = ReadOptions(rules=1)
    dataset = replace(open_dataset(first.parent), read_options=released)
    catalog = of_imagery(dataset, tmp_path)
    assert catalog.info()["read_options"] == released.to_json()
    later = [sentinel2(tmp_path / day, day) for day in ("2023-06-02", "2023-06-03", "2023-06-04")]
    catalog.add(later[0].parent)
    catalog.add(open_dataset(later[1].parent))
    stored = catalog.vectors(scene.id for scene in catalog.scenes())
    assert len(stored) == 3 and np.allclose(stored, stored[0], atol=1e-5)
    assert catalog.search(later[2])[0].distance < 1e-4
