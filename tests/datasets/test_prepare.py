import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio
from click.testing import CliRunner

from rsretrieval import RSRetrievalError
from rsretrieval.cli import main
from rsretrieval.datasets import _preparation, files, open_dataset, prepare
from support import trees
from support.trees import geotiff, picture, touch

KEY = b"rsretrieval.scenes"


@pytest.fixture
def source(tmp_path):
    """Two pictures, a raster whose right third is empty, and two bad files."""
    root = tmp_path / "project/images"
    picture(root / "park/a.png")
    picture(root / "park/a.jpg", 16, 8)
    data = np.random.default_rng(0).integers(1, 256, (3, 16, 48), dtype=np.uint8)
    data[:, :, 32:] = 0
    geotiff(root / "sea/r@1.tif", data, nodata=0)
    touch(root, "sea/empty.png")
    whole = picture(root / "sea/cut.png", seed=1).read_bytes()
    (root / "sea/cut.png").write_bytes(whole[: len(whole) // 2])
    return root


@pytest.fixture
def table(source):
    return source.parent / "scenes.parquet"


def test_the_summary_counts_classes_sizes_bands_and_bad_files(source, table):
    result = CliRunner().invoke(main, ["prepare", str(source), "-o", str(table), "--tile", "16"])
    assert result.exit_code == 0, result.output
    for text in (
        "4 scenes of 3 images",
        "2  park",
        "1  48 x 16 px",
        "3  3: red, green, blue",
        "With a footprint: 2",
        "Mostly empty, left out: 1",
        "Bad files: 2",
        "cut.png",
    ):
        assert text in result.stdout
    report = table.with_name("scenes.skipped.txt")
    assert len(report.read_text().splitlines()) == 2
    prepare(source / "park", table)
    assert not report.exists()


def test_the_check_gets_shallower_as_a_source_grows(source, table, monkeypatch):
    monkeypatch.setattr(_preparation, "_MOST_DECODED", 4)
    summary = prepare(source, table)
    assert (summary.check, summary.scenes) == ("headers", 4)
    monkeypatch.setattr(_preparation, "_MOST_OPENED", 4)
    summary = prepare(source, table)
    assert (summary.check, summary.scenes) == ("none", 5)
    assert prepare(source, table, check="pixels").scenes == 3


def test_the_table_is_a_source_that_remembers_its_options(source, table):
    options = {"tile": 16, "stride": 8, "bands": "3,2,1", "min_valid": 0.1}
    prepare(source, table, check="none", **options)
    original, stored = open_dataset(source, **options), open_dataset(table)
    assert list(stored) == list(original)
    assert (stored.root, stored.settings) == (source, original.settings)
    assert stored.read_options == original.read_options
    assert list(open_dataset(table, **options)) == list(original)
    changed = open_dataset(table, min_valid=0.9).read_options
    assert (changed.min_valid, changed.bands) == (0.9, original.read_options.bands)
    with pytest.raises(RSRetrievalError, match="prepared with --tile 16, not 8"):
        open_dataset(table, tile=8)


def test_a_table_can_be_tiled_and_narrowed_later(source, table, tmp_path):
    prepare(source / "park", table)
    assert list(open_dataset(table, tile=8)) == list(open_dataset(source / "park", tile=8))
    root = trees.hiucd(tmp_path / "hiucd")
    prepare(root, table, dataset="hiucd", check="none")
    assert list(open_dataset(table, years=2019)) == list(
        open_dataset(root, dataset="hiucd", years=2019)
    )


def test_plain_parquet_readers_see_ids_paths_and_geometry(source, table):
    prepare(source, table, tile=16)
    stored = pq.read_table(table)
    assert stored.column_names == ["id", "path", "window", "label", "geometry"]
    assert stored.drop_columns("geometry").to_pylist()[-1] == {
        "id": "sea/r@1.tif@16,0,16,16",
        "path": str(source / "sea/r@1.tif"),
        "window": [16, 0, 16, 16],
        "label": "sea",
    }
    assert json.loads(stored.schema.metadata[b"geo"])["version"] == "1.1.0"
    prepare(source / "park", table)
    assert b"geo" not in pq.read_schema(table).metadata


@pytest.mark.parametrize("root", ["/", "/data", "/data/x/.."])
@pytest.mark.parametrize(
    "odd", ["b.png", "..b/.c.png", "", ".", "../b.png", "./b.png", "/b.png", "b/", "s3://x/b.tif"]
)
def test_paths_are_joined_alike_in_bulk_and_one_by_one(root, odd):
    for paths in [odd], ["a/a.png", odd], [odd, "a/a.png"]:
        assert files.join_all(root, paths) == [files.join(root, path) for path in paths]


def test_a_table_that_lost_its_metadata_keeps_its_windows(source, table):
    prepare(source, table, tile=16)
    expected = [(scene.path, scene.window) for scene in open_dataset(table)]
    pq.write_table(pq.read_table(table).replace_schema_metadata(), table)
    assert [(scene.path, scene.window) for scene in open_dataset(table)] == expected


def test_imagery_that_has_moved(source, table, tmp_path):
    prepare(source, table)
    moved = source.parent.rename(tmp_path / "moved")
    assert open_dataset(moved / table.name)[0].path == str(moved / "images/park/a.jpg")
    away = (moved / "images").rename(tmp_path / "away")
    with pytest.raises(RSRetrievalError, match="--image-root"):
        open_dataset(moved / table.name)
    assert open_dataset(moved / table.name, image_root=away)[0].path == str(away / "park/a.jpg")


def test_a_newer_or_damaged_table_is_refused(source, table):
    prepare(source, table)
    stored, whole = pq.read_table(table), table.read_bytes()
    record = json.loads(stored.schema.metadata[KEY]) | {"version": 2}
    pq.write_table(stored.replace_schema_metadata({KEY: json.dumps(record)}), table)
    with pytest.raises(RSRetrievalError, match="version 2"):
        open_dataset(table)
    table.write_bytes(whole[:-20])
    with pytest.raises(RSRetrievalError, match="damaged"):
        open_dataset(table)
    assert prepare(source, table).scenes == 3


def test_exported_tiles_keep_their_pixels_and_place(source, table, tmp_path):
    prepare(source, table, tile=16, export_tiles=tmp_path / "tiles")
    scenes, tiles = open_dataset(table), open_dataset(tmp_path / "tiles")
    assert [tile.id for tile in tiles] == [
        "park/a.tif",
        "park/a~2.tif",
        "sea/r@1_0_0.tif",
        "sea/r@1_16_0.tif",
    ]
    for scene, tile in zip(scenes, tiles, strict=True):
        assert np.array_equal(scenes.read(scene).data, tiles.read(tile).data)
    with rasterio.open(tiles[3].path) as tile:
        assert (tile.crs.to_epsg(), tile.bounds.left) == (32633, 500_160)


def test_nothing_of_the_users_is_overwritten(source, table):
    manifest = source / "list.csv"
    manifest.write_text("path\nsea/r@1.tif\n")
    with pytest.raises(RSRetrievalError, match="is not a scene table"):
        prepare(manifest, manifest)
    with pytest.raises(RSRetrievalError, match="would overwrite"):
        prepare(manifest, table, export_tiles=source)
    with pytest.raises(RSRetrievalError, match="inside the source"):
        prepare(source, table, export_tiles=source / "tiles")
    prepare(source, table)
    before = table.read_bytes()
    with pytest.raises(RSRetrievalError, match=r"gives no scenes.*empty\.png"):
        prepare(source / "sea/empty.png", table)
    with pytest.raises(RSRetrievalError, match="mostly empty"):
        prepare(source / "sea/r@1.tif", table, min_valid=0.9)
    assert table.read_bytes() == before


def test_the_example_script(source, table, monkeypatch, capsys):
    script = str(Path(__file__).parents[2] / "datasets/prepare.py")
    monkeypatch.setattr(sys, "argv", [script, str(source), "-o", str(table), "--tile", "16"])
    runpy.run_path(script, run_name="__main__")
    assert "First scene: park/a.jpg, of shape (3, 8, 16)" in capsys.readouterr().out
    assert len(open_dataset(table)) == 4
