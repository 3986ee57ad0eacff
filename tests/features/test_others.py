"""Embeddings that other programs wrote."""

import datetime
import json
import struct

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
from rasterio.crs import CRS

from rsretrieval import Catalog, RSRetrievalError
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.features.embeddings import holds_embeddings, open_features
from support.jobs import paint, read_all, run
from support.native import optional

VECTORS = np.arange(60, dtype="float32").reshape(3, 20)
BOX = Footprint.from_bbox(8, 50, 9, 51).wkb


def polygon(west, south, east, north):
    ring = [west, south, east, south, east, north, west, north, west, south]
    return struct.pack("<BIII10d", 1, 3, 1, 5, *ring)


def projjson(code):
    return CRS.from_epsg(code).to_dict(projjson=True)


def write(path, columns, geo=None):
    table = pa.table(columns)
    if geo is not None:
        column = {"encoding": "WKB", "geometry_types": []} | geo
        metadata = {"version": "1.0.0", "primary_column": "geometry"}
        metadata["columns"] = {"geometry": column}
        table = table.replace_schema_metadata({"geo": json.dumps(metadata)})
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, row_group_size=2)
    return path


def boxes(records):
    return [wkb and Footprint.from_wkb(wkb).bbox for wkb in records["geometry"].to_pylist()]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "theirs.parquet"


def test_major_tom(file):
    columns = {
        "unique_id": ["u1", "u2", "u3"],
        "embedding": list(VECTORS),
        "grid_cell": ["1U_1R"] * 3,
        "pixel_bbox": [[0, 0, 224, 224]] * 3,
        "centre_lat": [50.5] * 3,
        "centre_lon": [8.5] * 3,
        "geometry": [BOX, None, BOX],
    }
    records, vectors = read_all(write(file, columns, {"crs": projjson(4326)}))
    np.testing.assert_array_equal(vectors, VECTORS)
    assert records["id"].to_pylist() == ["u1", "u2", "u3"]
    assert records["geometry"].to_pylist() == [BOX, None, BOX]
    assert records.column_names[5:] == ["grid_cell", "pixel_bbox", "centre_lat", "centre_lon"]
    assert open_features(file).provenance is None


def test_earth_genome(file):
    columns = {
        "id": pa.array([2**63 + 1, 5, 6], pa.uint64()),
        "embedding": pa.FixedSizeListArray.from_arrays(VECTORS.ravel(), 20),
        "geometry": [Footprint.from_point(-70, -10).wkb] * 3,
        "bbox": [{"xmin": -70.0, "ymin": -10.0, "xmax": -70.0, "ymax": -10.0}] * 3,
    }
    records, vectors = read_all(write(file, columns, {}))
    np.testing.assert_array_equal(vectors, VECTORS)
    assert records["id"].to_pylist() == [str(2**63 + 1), "5", "6"]
    assert boxes(records) == [(-70, -10, -70, -10)] * 3
    assert records.column_names[5:] == []


def test_clay_has_no_ids_and_many_files(tmp_path):
    for name in ("b", "a"):
        columns = {
            "source_url": [f"s3://bucket/{name}.tif"] * 3,
            "date": [datetime.date(2021, 1, 2)] * 3,
            "embeddings": list(VECTORS + (name == "b")),
            "geometry": [BOX] * 3,
        }
        write(tmp_path / f"{name}.gpq", columns, {})
    (tmp_path / "._a.gpq").write_text("a Mac's sidecar")
    records, vectors = read_all(tmp_path)
    np.testing.assert_array_equal(vectors, np.vstack([VECTORS, VECTORS + 1]))
    assert records["id"].to_pylist() == list("012345")
    last = records.to_pylist()[-1]
    assert (last["source_url"], last["date"].year, last["path"]) == (
        "s3://bucket/b.tif",
        2021,
        None,
    )


def test_terratorch_files_in_their_own_systems_with_repeated_stems(tmp_path, caplog):
    for code in (32633, 32634):
        columns = {
            "file_id": ["chip"],
            "embedding": [[1.0, 2.0]],
            "geometry": [polygon(500_000, 0, 501_000, 1000)],
        }
        write(tmp_path / "layer_00" / f"{code}.parquet", columns, {"crs": projjson(code)})
    records, vectors = read_all(tmp_path)
    assert vectors.dtype == np.float32
    assert records["id"].to_pylist() == ["chip", "chip#2"]
    assert records["file_id"].to_pylist() == ["chip", "chip"]
    expected = [(15, 0, 15.009, 0.009), (21, 0, 21.009, 0.009)]
    np.testing.assert_allclose(boxes(records), expected, atol=1e-4)
    assert "1 row with a repeated or missing file_id" in caplog.text

    write(tmp_path / "layer_01" / "a.parquet", columns)
    with pytest.raises(RSRetrievalError, match="several layers"):
        open_features(tmp_path)


def test_terratorch_rows_in_their_own_systems(file):
    columns = {
        "crs": ["EPSG:32633", "32660", None],
        "bounds": [[500_000, 0, 501_000, 1000], [830_000, 0, 840_000, 1000], [0, 0, 1, 1]],
        "embedding": list(VECTORS),
    }
    first, across, unknown = boxes(read_all(write(file, columns))[0])
    assert first[0] == pytest.approx(15)
    assert across[0] > 179.9
    assert across[2] < -179.9
    assert unknown is None


@pytest.mark.parametrize("geo", [{"crs": None}, {}, None])
def test_metres_of_unknown_origin_are_never_taken_for_degrees(file, geo, caplog):
    columns = {"embedding": list(VECTORS), "geometry": [polygon(5e5, 0, 6e5, 1000)] * 3}
    assert boxes(read_all(write(file, columns, geo))[0]) == [None] * 3
    assert "3 rows" in caplog.text


@pytest.mark.parametrize(
    ("columns", "geo", "box"),
    [
        ({"lat": [50.0], "lon": [8.0]}, None, (8, 50, 8, 50)),
        ({"geometry": [BOX]}, None, (8, 50, 9, 51)),
        ({"geometry": [{"x": 8.0, "y": 50.0}]}, {"encoding": "point"}, (8, 50, 8, 50)),
        (
            {"geometry": [[[{"x": x, "y": y} for x, y in [(1, 2), (3, 2), (3, 4), (1, 2)]]]]},
            {"encoding": "polygon"},
            (1, 2, 3, 4),
        ),
    ],
)
def test_other_ways_to_give_a_place(file, columns, geo, box):
    assert boxes(read_all(write(file, columns | {"vector": [[1.0, 2.0]]}, geo))[0]) == [box]


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["a", "b", "a", "a#2", "a"], ["a", "b", "a#3", "a#2", "a#4"]),
        ([None, "0", ""], ["0#2", "0", "2"]),
        ([7.0, float("nan"), 1.5], ["7", "1", "1.5"]),
        ([b"\xff\x00", b"a"], ["ff00", "61"]),
        (pa.array(["x", "y"]).dictionary_encode(), ["x", "y"]),
    ],
)
def test_ids_become_unique_text(file, ids, expected):
    records, _ = read_all(write(file, {"id": ids, "embedding": [[1, 2]] * len(ids)}))
    assert records["id"].to_pylist() == expected


def test_attributes_are_joined_across_files_and_keep_clear_of_our_names(tmp_path):
    shared = {"embedding": [[1.0, 2.0]], "patches": [[0.0] * 99], "thumbnail": [b"png"]}
    write(tmp_path / "a.parquet", shared | {"label": [3], "n": [1], "zone": [33], "rank": [1]})
    write(tmp_path / "b.parquet", shared | {"n": [0.5], "zone": ["33N"], "window": ["wide"]})
    records, _ = read_all(tmp_path)
    assert records.drop_columns(["id", "path", "window", "geometry"]).to_pydict() == {
        "label": ["3", None],
        "n": [1.0, 0.5],
        "zone": ["33", "33N"],
        "source_rank": [1, None],
        "source_window": [None, "wide"],
    }


def test_our_own_rows_after_a_trip_through_another_program(file):
    columns = {"id": ["a", "b"], "path": ["/a", "/b"], "window": [[0, 8, 8, 8], None]}
    records, _ = read_all(write(file, columns | {"embedding": [[1.0, 2.0]] * 2}))
    assert records.select(list(columns)).to_pydict() == columns


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"embedding": [[1.0, 2.0]] * 2 + [[1.0]]}, "Row 2 .* 1 values, where the first has 2"),
        ({"embedding": [[1.0, 2.0], [1.0, None]]}, "Row 1 .* NaN"),
        ({"embedding": [[1.0, 1e300]]}, "Row 0 .* infinite"),
        ({"embedding": [[[1.0], [2.0]]]}, "pooling"),
        ({"embedding": ["[1, 2]"]}, "not a list of numbers"),
        ({"one": [[1.0]], "two": [[2.0]]}, "Its columns are: one, two"),
        ({"embedding": pa.array([], pa.list_(pa.float32()))}, "no rows"),
        ({"embedding": [[1.0]], "geometry": [b"junk"]}, "theirs.parquet: .*WKB"),
    ],
)
def test_unusable_tables(file, columns, message):
    with pytest.raises(RSRetrievalError, match=message):
        read_all(write(file, columns))


@pytest.mark.parametrize("array", [VECTORS, np.asfortranarray(VECTORS), VECTORS.astype(">i2")])
def test_npy(tmp_path, array):
    np.save(tmp_path / "v.npy", array)
    records, vectors = read_all(tmp_path / "v.npy")
    np.testing.assert_array_equal(vectors, VECTORS)
    assert records["id"].to_pylist() == ["0", "1", "2"]
    assert isinstance(open_features(tmp_path / "v.npy").vectors(), np.memmap)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (VECTORS[0], "shape"),
        (VECTORS[:0], "shape"),
        (VECTORS * 1j, "complex"),
        (np.array([[{}]]), "Python objects"),
    ],
)
def test_unusable_npy(tmp_path, array, message):
    np.save(tmp_path / "v.npy", array)
    with pytest.raises(RSRetrievalError, match=message):
        open_features(tmp_path / "v.npy")


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_hdf5(tmp_path, compression):
    h5py = optional("h5py")
    path = tmp_path / "glove.hdf5"
    with h5py.File(path, "w") as hdf5:
        hdf5["test"] = -VECTORS
        hdf5.create_dataset("train", data=VECTORS, compression=compression)
        hdf5.attrs["distance"] = "angular"
    np.testing.assert_array_equal(read_all(path)[1], VECTORS)
    assert open_features(path).metric == "cosine"

    with h5py.File(path, "a") as hdf5:
        hdf5.attrs["distance"] = "jaccard"
    with pytest.raises(RSRetrievalError, match="jaccard"):
        open_features(path)
    with h5py.File(path, "a") as hdf5:
        del hdf5["train"]
    with pytest.raises(RSRetrievalError, match="It holds: test"):
        open_features(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(RSRetrievalError, match="cannot be read as HDF5"):
        open_features(path)


def test_paths_that_hold_no_embeddings(tmp_path):
    np.save(tmp_path / "whole.npy", VECTORS)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "whole.npy").read_bytes()[:-4])
    paint(tmp_path / "pictures/a.png", (1, 2, 3))
    (tmp_path / "notes.txt").write_text("hello")
    messages = {
        "absent": "does not exist",
        "cut.npy": "cut short",
        "notes.txt": "holds no embeddings",
        "pictures": "rsretrieval build",
    }
    for name, message in messages.items():
        with pytest.raises(RSRetrievalError, match=message):
            open_features(tmp_path / name)


def clay(folder, year, rows=4):
    columns = {
        "cell_id": [f"cell-{row}" for row in range(rows)],
        "chips_id": [f"chip-{year}-{row}" for row in range(rows)],
        "embedding": list(np.random.default_rng(year).normal(size=(rows, 8))),
    }
    write(folder / f"geohash_l2=u2/year={year}/month=06/part-0.parquet", columns)


def test_clay_partitions_are_attributes_also_when_one_is_added(tmp_path):
    for year in (2023, 2024):
        clay(tmp_path / "clay", year)
    with Catalog.build(tmp_path / "clay", tmp_path / "x.rsr") as catalog:
        for year, given in ((2025, "new"), (2026, "new/geohash_l2=u2/year=2026")):
            clay(tmp_path / "new", year)
            assert catalog.add(tmp_path / given).added == 4
        for year in (2024, 2025, 2026):
            scenes = list(catalog.scenes(where=f"year={year}"))
            assert [scene.id for scene in scenes] == [f"chip-{year}-{row}" for row in range(4)]
        expected = {"cell_id": "cell-0", "geohash_l2": "u2", "year": 2026, "month": 6}
        assert scenes[0].attributes == expected


def test_partition_values_get_the_type_that_loses_nothing(tmp_path):
    columns = {"embedding": [[1.0, 2.0]], "own": ["file"]}
    write(tmp_path / "quadkey=0123/day=2024-06-01/name=a%2Fb/own=x/gsd=0.5/a.parquet", columns)
    write(tmp_path / "quadkey=1200/day=__HIVE_DEFAULT_PARTITION__/label=7/a.parquet", columns)
    assert read_all(tmp_path)[0].drop_columns(["id", "path", "window", "geometry"]).to_pydict() == {
        "label": [None, "7"],
        "own": ["file", "file"],
        "quadkey": ["0123", "1200"],
        "day": [datetime.date(2024, 6, 1), None],
        "name": ["a/b", None],
        "gsd": [0.5, None],
    }


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"ChipID": ["a", "b"]}, ["a", "b"]),
        ({"tile_id": ["33TWN", "33TWN"], "patch_id": ["a", "b"]}, ["a", "b"]),
        ({"tile_id": ["33TWN", "33TWN"], "parcelId": [7, 8]}, ["7", "8"]),
        ({"filename": ["a.tif", "b.tif"]}, ["a.tif", "b.tif"]),
        ({"tile_id": ["33TWN", "33TWN"]}, ["0", "1"]),
        ({"class_id": [3, 4], "centroid": [5, 6]}, ["0", "1"]),
    ],
)
def test_a_column_is_the_id_if_its_name_or_its_values_say_so(file, columns, expected):
    records, _ = read_all(write(file, columns | {"embedding": [[1.0, 2.0]] * 2}))
    assert records["id"].to_pylist() == expected


def test_repeated_ids_are_found_across_many_files(tmp_path):
    for number in range(70):
        write(tmp_path / f"{number:02}.parquet", {"id": [f"n{number % 69}"], "embedding": [[1.0]]})
    assert read_all(tmp_path)[0]["id"].to_pylist() == [*(f"n{n}" for n in range(69)), "n0#2"]


@pytest.mark.parametrize("null", [None, [], [None, None], [np.nan, np.nan]])
def test_null_vectors_are_skipped_and_counted(tmp_path, caplog, null):
    vectors = pa.array([null, [1.0, 2.0], null, [3.0, 4.0]], pa.list_(pa.float32()))
    write(tmp_path / "a.parquet", {"embedding": vectors[:1], "n": [0]})
    write(tmp_path / "b.parquet", {"embedding": vectors[1:], "n": [1, 2, 3]})
    assert len(open_features(tmp_path)) == 2
    records, found = read_all(tmp_path)
    assert (records["id"].to_pylist(), records["n"].to_pylist()) == (["1", "3"], [1, 3])
    assert found.tolist() == [[1, 2], [3, 4]]
    assert "Skipped 2 rows" in caplog.text
    with pytest.raises(RSRetrievalError, match=r"Every vector .* is null"):
        read_all(tmp_path / "a.parquet")


def test_null_rows_of_a_matrix_leave_the_others_their_numbers(tmp_path):
    np.save(tmp_path / "v.npy", VECTORS * [[1], [np.nan], [1]])
    records, vectors = read_all(tmp_path / "v.npy")
    assert records["id"].to_pylist() == ["0", "2"]
    np.testing.assert_array_equal(vectors, VECTORS[::2])


def test_a_table_of_metadata_among_the_embeddings_is_passed_over(tmp_path, caplog):
    clay(tmp_path, 2024)
    write(tmp_path / "cells.parquet", {"cell_id": ["cell-0"]})
    assert len(read_all(tmp_path)[0]) == 4
    assert "1 Parquet file without vectors" in caplog.text


def test_one_npy_for_each_chip(tmp_path, caplog):
    arrays = {"_a": VECTORS[0], "lake/b.1": VECTORS[1:2], "none": VECTORS[0] * np.nan}
    for name, array in (arrays | {"year=2024/c": VECTORS[2].astype(">f8")}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.save(tmp_path / f"{name}.npy", array)
    records, vectors = read_all(tmp_path)
    np.testing.assert_array_equal(vectors, VECTORS)
    assert records.select(["id", "label", "year"]).to_pydict() == {
        "id": ["_a", "lake/b.1", "year=2024/c"],
        "label": [None, "lake", None],
        "year": [None, None, 2024],
    }
    assert "1 file with a null vector" in caplog.text
    for array, message in ((VECTORS, "Pool patch embeddings"), (np.ones(3), "3 values")):
        np.save(tmp_path / "odd.npy", array)
        with pytest.raises(RSRetrievalError, match=rf"odd\.npy .*{message}"):
            read_all(tmp_path)


def alphaearth(path, values, nodata=-128):
    """South-up, as they are published. The bottom left corner is at 15 E on the equator."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _, height, width = values.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, 10, 0)}
    shape = {"count": 64, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(path, "w", driver="GTiff", nodata=nodata, **place, **shape) as raster:
        raster.descriptions = [f"A{number:02}" for number in range(64)]
        raster.write(values)
    return path


@pytest.mark.parametrize("quantised", [True, False])
def test_alphaearth_tiles_are_the_unit_mean_of_their_valid_pixels(tmp_path, quantised):
    stored = np.random.default_rng(0).integers(-127, 128, (64, 16, 1032), dtype="int8")
    stored[:, :2, :8] = stored[:, 8:, :6] = -128
    field = np.where(stored == -128, np.nan, np.sign(stored) * (stored / 127.5) ** 2)
    path = tmp_path / "2024/33N/x.tiff"
    alphaearth(path, stored) if quantised else alphaearth(path, field.astype("float32"), None)
    path.with_suffix(".vrt").write_text("<VRTDataset/>")
    records, vectors = read_all(tmp_path, tile=8)
    assert len(records) == 2 * 129 - 1
    assert "2024/33N/x.tiff@0,8,8,8" not in records["id"].to_pylist()
    for (column, row, _, _), vector in zip(records["window"].to_pylist(), vectors, strict=True):
        mean = np.nanmean(field[:, row : row + 8, column : column + 8], axis=(1, 2))
        np.testing.assert_allclose(vector, mean / np.linalg.norm(mean), atol=1e-6)
    assert (records["id"][0].as_py(), records["year"][0].as_py()) == (
        "2024/33N/x.tiff@0,0,8,8",
        2024,
    )
    assert boxes(records)[0] == pytest.approx((15, 0, 15.00072, 0.00072), abs=1e-5)
    assert len(read_all(path)[0]) == 17


def test_only_rasters_are_tiled_and_a_cut_one_is_named(tmp_path, file, caplog):
    assert len(open_features(write(file, {"embedding": [[1.0]]}), tile=8)) == 1
    assert "--tile and --stride do nothing" in caplog.text
    path = alphaearth(tmp_path / "a.tif", np.ones((64, 64, 64), "int8"))
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(RSRetrievalError, match=r"a\.tif cannot be read"):
        read_all(path)


def test_a_folder_is_imagery_if_it_has_images_whatever_lies_below_it(tmp_path):
    clay(tmp_path / "clay", 2024)
    alphaearth(tmp_path / "alpha/2024/a.tif", np.ones((64, 2, 2), "int8"))
    (tmp_path / "chips").mkdir()
    np.save(tmp_path / "chips/a.npy", VECTORS[0])
    assert all(holds_embeddings(tmp_path / name) for name in ("clay", "alpha", "chips"))
    for name in ("clay", "chips"):
        paint(tmp_path / name / "z/a.png", (1, 2, 3))
        assert not holds_embeddings(tmp_path / name)
        assert holds_embeddings(tmp_path / name, has_encoder=False)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float16"])
def test_narrow_vectors_take_no_more_disk_than_they_need(file, dtype):
    _, vectors = read_all(write(file, {"embedding": [*VECTORS.astype(dtype), None]}))
    assert vectors.dtype == dtype
    np.testing.assert_array_equal(vectors, VECTORS)


def test_embedding_alphaearth_as_imagery_gets_a_warning(tmp_path, caplog):
    run(alphaearth(tmp_path / "a.tif", np.ones((64, 2, 2), "int8")), tmp_path / "features")
    assert "give them to `rsretrieval index`" in caplog.text


def test_a_manifest_with_lists_of_numbers_is_imagery_to_a_build(file):
    assert not holds_embeddings(write(file, {"name": ["a"], "bbox": [[0.0, 0.0, 1.0, 1.0]]}))
    both = write(file, {"path": ["a.png"], "embedding": [[0.0, 1.0]]})
    assert (holds_embeddings(both), holds_embeddings(both, has_encoder=True)) == (False, True)
