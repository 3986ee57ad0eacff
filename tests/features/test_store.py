"""The Parquet folder: what other programs see, and what our reader gives and refuses."""

import datetime
import json
import shutil

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.features import _features
from rsretrieval.features._folder import _folder_reader
from rsretrieval.features.embeddings import open_features
from support.jobs import collection, paint, read_all, run, stop_at, stored
from support.native import optional
from support.pixel_files import UTM, noise, write_raster

pytestmark = pytest.mark.usefixtures("small_parts")


def one_schema(folder):
    first, *others = [pq.read_schema(path) for path in folder.glob("*.parquet")]
    assert all(first.equals(other, check_metadata=True) for other in others)
    return first


def test_plain_readers_see_the_folder_as_one_table(source, output):
    colours = collection(source, 30)
    summary = run(source, output)
    assert (summary.scenes, summary.embedded, summary.finished) == (30, 30, True)
    assert len(list(output.glob("*.parquet"))) == 4
    assert stored(output) == colours
    frame = pd.read_parquet(output)
    assert dict(zip(frame["id"], map(list, frame["embedding"]), strict=True)) == colours
    rows = duckdb.sql(f"select id, embedding, label, path from '{output}/*.parquet'").fetchall()
    assert sorted(rows) == sorted((i, c, i[0], str(source / i)) for i, c in colours.items())


def test_metadata_names_the_encoder_and_has_no_geo_without_coordinates(source, output):
    collection(source, 9)
    run(source, output, nodata=255)
    schema = one_schema(output)
    assert schema.names[:5] == ["id", "path", "window", "label", "embedding"]
    assert schema.field("embedding").type == pa.list_(pa.float32(), 3)
    assert "geometry" not in schema.names
    assert b"geo" not in schema.metadata
    record = json.loads(schema.metadata[b"rsretrieval"])
    assert (record["version"], record["encoder"]["name"]) == (2, "colour")
    assert (record["read_options"]["nodata"], record["root"]) == (255, str(source))


def test_one_georeferenced_image_makes_all_parts_geoparquet_until_it_goes(source, output):
    collection(source, 20)
    raster = write_raster(source / "z" / "last.tif", noise(), **UTM)
    run(source, output)
    geo = json.loads(one_schema(output).metadata[b"geo"])
    assert (geo["version"], geo["primary_column"]) == ("1.1.0", "geometry")
    assert geo["columns"]["geometry"] == {"encoding": "WKB", "geometry_types": []}
    shapes = [wkb for wkb in pq.read_table(output)["geometry"].to_pylist() if wkb]
    assert [Footprint.from_wkb(wkb).bbox[0] for wkb in shapes] == [pytest.approx(15)]
    assert duckdb.sql(f"select count(geometry) from '{output}/*.parquet'").fetchall() == [(1,)]

    raster.unlink()
    run(source, output)
    assert b"geo" not in one_schema(output).metadata


def test_geopandas_reads_the_footprints(source, output):
    geopandas = optional("geopandas")
    collection(source, 9)
    write_raster(source / "utm.tif", noise(), **UTM)
    across = rasterio.Affine(0.01, 0, 179.8, 0, -0.01, 10)
    write_raster(source / "wraps.tif", noise(), crs="EPSG:4326", transform=across)
    run(source, output)
    for part in output.glob("*.parquet"):
        assert geopandas.read_parquet(part).crs.to_authority() == ("OGC", "CRS84")
    shapes = geopandas.read_parquet(output).set_index("id").geometry.dropna()
    assert shapes.geom_type.to_dict() == {"utm.tif": "Polygon", "wraps.tif": "MultiPolygon"}
    assert shapes.is_valid.all()
    assert shapes["utm.tif"].bounds == pytest.approx((15, 45.15, 15.007, 45.1535), abs=1e-3)
    assert shapes["wraps.tif"].area == pytest.approx(0.56 * 0.4)


def test_manifest_attributes_keep_their_types(source, output):
    collection(source, 2)
    (source / "m.csv").write_text(
        "path,lat,lon,date,cloud,Embedding\na/0000.png,50,8,2020-06-01,0.5,x\nb/0001.png,,,,,y\n"
    )
    run(source / "m.csv", output)
    first, second = read_all(output)[0].to_pylist()
    assert (first["date"], first["cloud"]) == (datetime.date(2020, 6, 1), 0.5)
    assert Footprint.from_wkb(first["geometry"]).bbox == (8, 50, 8, 50)
    assert (second["date"], second["geometry"]) == (None, None)
    assert not [name for name in first if name.startswith("_")]


def test_order_does_not_depend_on_how_the_job_ran(source, tmp_path, monkeypatch):
    monkeypatch.setattr(_folder_reader, "BATCH_ROWS", 7)
    monkeypatch.setattr(_features, "BATCH_ROWS", 11)
    collection(source, 20)
    write_raster(source / "b" / "big.tif", noise(height=24, width=104), **UTM)
    run(source, tmp_path / "whole", tile=8)
    for number in (2, 0, 1):
        run(source, tmp_path / "sharded", tile=8, shard=(number, 3))
    dataset = open_dataset(source, tile=8)
    run(dataset[::2], tmp_path / "grown")
    with pytest.raises(KeyboardInterrupt):
        run(dataset, tmp_path / "grown", model=stop_at(2))
    run(dataset, tmp_path / "grown")

    records, vectors = read_all(tmp_path / "whole")
    assert records["id"].to_pylist() == [scene.id for scene in dataset]
    by_id = stored(tmp_path / "whole")
    assert vectors.tolist() == [by_id[scene.id] for scene in dataset]
    for name in ("sharded", "grown"):
        other_records, other_vectors = read_all(tmp_path / name)
        assert other_records.equals(records)
        np.testing.assert_array_equal(other_vectors, vectors)


def test_vectors_are_mapped_and_leave_no_file(source, output, tmp_path):
    collection(source, 5)
    run(source, output)
    vectors = open_features(output).vectors(tmp_path / "scratch")
    assert isinstance(vectors, np.memmap)
    assert list((tmp_path / "scratch").iterdir()) == []


@pytest.mark.parametrize("change", ["lost", "doubled"])
def test_lost_or_doubled_parts_are_noticed_and_mended(source, output, change):
    colours = collection(source, 20)
    run(source, output)
    part = min(output.glob("*.parquet"))
    part.unlink() if change == "lost" else shutil.copy(part, output / "copy.parquet")
    with pytest.raises(RSRetrievalError, match="its job wrote 20"):
        open_features(output)
    assert run(source, output).embedded == (8 if change == "lost" else 0)
    assert stored(output) == colours
    assert len(open_features(output)) == 20


def test_parts_without_their_ledger_are_read_with_a_warning(source, output, caplog):
    collection(source, 20)
    run(source, output)
    shutil.rmtree(output / "_job")
    assert len(read_all(output)[0]) == 20
    assert "to show that it is whole" in caplog.text
    shutil.copy(min(output.glob("*.parquet")), output / "copy.parquet")
    with pytest.raises(RSRetrievalError, match=r"a/0000\.png twice"):
        read_all(output)
    assert run(source, output).unchanged == 20


def test_damage_names_the_part(source, output):
    paint(source / "a.png", (11, 22, 33))
    run(source, output)
    (part,) = output.glob("*.parquet")
    content = part.read_bytes()
    part.write_bytes(content.replace(np.float32(22).tobytes(), np.float32(23).tobytes()))
    with pytest.raises(RSRetrievalError, match=f"{part.name} is damaged"):
        read_all(output)
    part.write_bytes(content[:-20])
    for use in (lambda: open_features(output), lambda: run(source, output)):
        with pytest.raises(RSRetrievalError, match=f"{part.name} is damaged"):
            use()


@pytest.mark.parametrize("where", ["ledger", "part"])
def test_a_newer_format_is_refused_by_name(source, output, where):
    collection(source, 3)
    run(source, output)
    if where == "ledger":
        (output / "_job" / "ledger.json").write_text('{"version": 3}')
    else:
        (part,) = output.glob("*.parquet")
        table = pq.read_table(part).replace_schema_metadata({"rsretrieval": '{"version": 3}'})
        pq.write_table(table, part)
    for use in (lambda: open_features(output), lambda: run(source, output)):
        with pytest.raises(RSRetrievalError, match=r"version 3.*Upgrade"):
            use()


def test_a_folder_that_changes_under_its_reader_is_an_error(source, output):
    collection(source, 6)
    run(source, output)
    features = open_features(output)
    (source / "a" / "0000.png").unlink()
    run(source, output)
    with pytest.raises(RSRetrievalError, match="changed while it was being read"):
        features.vectors()


def test_the_parent_of_a_features_folder_is_not_read_as_others(source, tmp_path):
    collection(source, 3)
    run(source, tmp_path / "runs" / "first")
    with pytest.raises(RSRetrievalError, match=r"holds the features folder .*first"):
        open_features(tmp_path / "runs")


def test_outputs_that_hold_something_else_are_left_alone(source, output):
    collection(source, 3)
    output.mkdir()
    pq.write_table(pa.table({"id": [1]}), output / "theirs.parquet")
    with pytest.raises(RSRetrievalError, match=r"theirs\.parquet was not written by"):
        run(source, output)
    with pytest.raises(RSRetrievalError, match="it is a file"):
        run(source, output / "theirs.parquet")
    assert [path.name for path in output.iterdir()] == ["theirs.parquet"]
