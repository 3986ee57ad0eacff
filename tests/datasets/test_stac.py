import json
import logging
import pickle
import subprocess
import sys
import traceback
import uuid

import numpy as np
import pytest
import rasterio.shutil
from click.testing import CliRunner

from rsretrieval import Catalog, InputError, RSRetrievalError
from rsretrieval.cli import main
from rsretrieval.datasets import files, open_dataset, prepare
from support.stac_server import (
    KEYS,
    file_server,
    stored_bands,
    write_catalog,
    write_item,
    write_json,
)
from support.trees import geotiff, picture

TOKEN = "sig=s3cr3t/s3cr3t"


@pytest.fixture
def home(tmp_path):
    """A name of its own, since GDAL and the gate remember URLs and ports are used again."""
    return tmp_path / "served" / uuid.uuid4().hex


@pytest.fixture
def server(home, monkeypatch):
    monkeypatch.setenv("RSR_HTTP_RETRIES", "1")
    monkeypatch.setenv("RSR_HTTP_TIMEOUT", "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with file_server(home.parent) as running:
        running.url += f"/{home.name}"
        running.fail = lambda name, *faults: running.faults[f"{home.name}/{name}"].extend(faults)
        yield running


def remote_item(server, home, local, query="", side=32):
    """An item on disk whose assets are on the server."""
    item = write_item(home / "a", href=lambda name: f"{server.url}/a/{name}{query}", side=side)
    return write_json(local / "mine" / "a.json", item)


def in_item_order(pixels):
    return pixels.data[[pixels.bands.index(band) for band in KEYS]]


def assert_reflectance(dataset, scene, number=1, side=32):
    pixels = dataset.read(scene)
    assert (len(pixels.bands), pixels.units) == (4, "reflectance")
    np.testing.assert_allclose(
        in_item_order(pixels), stored_bands(number, side) - 1000.0, atol=0.01
    )


@pytest.fixture
def catalog(home):
    for number, name in enumerate("ab", 1):
        write_item(home / "2023" / name, number)
    items = ["./a/item.json", "b/item.json"]
    write_catalog(home / "2023/catalog.json", item=items, child=["../catalog.json"])
    return write_catalog(home / "catalog.json", child=["./2023/catalog.json"], root=["x://nowhere"])


@pytest.mark.parametrize("named", ["catalog", "folder"])
def test_a_static_catalog_gives_dated_scenes_in_reflectance(catalog, named):
    dataset = open_dataset(catalog if named == "catalog" else catalog.parent)
    assert [(s.id, s.label) for s in dataset] == [(f"2023/{n}/item.json", None) for n in "ab"]
    assert str(dataset[1].attributes["date"]) == "2023-06-02"
    assert dataset[1].attributes["cloud_cover"] == 2
    assert dataset[0].footprint.bbox == (15.0, 45.1, 15.1, 45.2)
    assert dataset.recognised.startswith("2 STAC items, 4 bands, 2023-06-01 to 2023-06-02; 2 masks")
    assert_reflectance(dataset, dataset[1], 2)
    assert len(open_dataset(catalog, tile=16, exclude="a")) == 4


def test_a_saved_search_and_stac_1_1_bands(home):
    items = [write_item(home / n, i, href=lambda f, n=n: f"{n}/{f}") for i, n in enumerate("ab", 1)]
    items[1]["id"] = "b/2"
    for asset in list(items[1]["assets"].values())[:4]:
        (band,), _ = asset.pop("eo:bands"), asset.pop("raster:bands")
        asset["bands"] = [{"name": band["name"], "eo:common_name": band["common_name"]}]
        asset.update({"raster:scale": 0.0001, "raster:offset": -0.1, "nodata": 0})
    broken = {"type": "Feature", "id": "c", "assets": {}}
    search = {"type": "FeatureCollection", "features": [*items, broken]}
    dataset = open_dataset(write_json(home / "search.json", search))
    assert [scene.id for scene in dataset] == ["search.json/a", "search.json/b%2F2"]
    assert "not a valid STAC item" in dataset.skipped[0].reason
    assert_reflectance(dataset, dataset[1], 2)
    assert [scene.path for scene in open_dataset(dataset[0].path)] == [dataset[0].path]


def test_a_band_that_is_offered_twice_and_a_true_colour_asset_are_passed_over(home):
    item = write_item(home / "a")
    assets = item["assets"]
    (home / "a/red.jp2").touch()
    assets["red-jp2"] = assets["red"] | {"href": "red.jp2"}
    assets["visual"] |= {
        "roles": ["data"],
        "eo:bands": [{"name": n} for n in ("B04", "B03", "B02")],
    }
    item["assets"] = {"red-jp2": assets["red-jp2"]} | assets
    dataset = open_dataset(write_json(home / "a/item.json", item))
    assert sorted(dataset.read(dataset[0]).bands) == ["blue", "green", "nir", "red"]
    assert "1 further asset, 1 mask and 1 preview passed over" in dataset.recognised


def test_an_item_with_only_a_picture_is_that_picture(home):
    item = write_item(home / "a")
    picture(home / "a/ortho.png")
    item["assets"] = {"visual": {"href": "ortho.png", "roles": ["visual"]}}
    dataset = open_dataset(write_json(home / "a/item.json", item))
    assert dataset.read(dataset[0]).bands == ("red", "green", "blue")


def test_downloaded_assets_are_read_in_place_of_their_addresses(server, home):
    write_item(home / "a", href=lambda name: f"{server.url}/elsewhere/{name}")
    for source in home, home / "a/item.json":
        dataset = open_dataset(source)
        assert_reflectance(dataset, dataset[0])
    assert server.requests == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"type": "Feature', "not JSON, or is cut off"),
        ('{"type": "FeatureCollection", "features": []}', "holds no STAC items"),
        ('{"type": "FeatureCollection", "features": [{"type": "Feature"}]}', "is not a STAC"),
        ('{"stac_version": "1.0.0", "links": [{"rel": "search", "href": "s"}]}', "STAC API"),
        ('{"stac_version": "1.0.0", "links": [{"rel": "item", "href": "s.json"}]}', "not there"),
    ],
)
def test_what_is_no_usable_stac_names_the_cause(tmp_path, content, message):
    (tmp_path / "a.json").write_text(content)
    with pytest.raises(RSRetrievalError, match=message):
        open_dataset(tmp_path / "a.json")


def test_a_remote_catalog_is_built_without_showing_or_storing_its_signature(
    server, catalog, tmp_path
):
    server.token, index = TOKEN, tmp_path / "out/a.rsr"
    index.parent.mkdir()
    source = f"{server.url}/catalog.json?{TOKEN}"
    server.fail("2023/b/red.tif", *[500] * 99)
    arguments = ["build", source, "-o", str(index), "--model", "builtin", "--tile", "16"]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    assert "2 STAC items" in result.output
    prepare(source, tmp_path / "out/scenes.parquet", check="none")
    with Catalog.open(index) as built:
        scenes = list(built.scenes())
    assert {scene.path for scene in scenes} == {f"{server.url}/2023/a/item.json"}
    assert len(scenes) == 4
    assert "s3cr3t" not in result.output + repr(scenes) + repr(list(open_dataset(source)))
    stored = [file for file in index.parent.rglob("*") if file.is_file()]
    assert not [file for file in stored if b"s3cr3t" in file.read_bytes()]


def test_a_tile_of_a_remote_cog_costs_a_part_of_the_file(server, home, tmp_path):
    values = np.random.default_rng(0).integers(1, 256, (3, 1024, 1024), np.uint8)
    home.mkdir(parents=True)
    tiling = {"driver": "COG", "blocksize": 128, "overviews": "NONE", "compress": "NONE"}
    rasterio.shutil.copy(geotiff(tmp_path / "a.tif", values), home / "a.tif", **tiling)
    item = write_item(tmp_path / "a") | {"assets": {"image": {"href": f"{server.url}/a.tif"}}}
    dataset = open_dataset(write_json(tmp_path / "a.json", item), tile=128, units="picture")
    assert np.array_equal(dataset.read(dataset[-1]).data, values[:, -128:, -128:])
    assert server.sent < values.size / 4


@pytest.mark.parametrize("fault", [503, "truncated", "slow"])
@pytest.mark.parametrize("target", ["a/item.json", "header", "pixels"])
def test_a_fault_that_passes_is_retried(server, home, fault, target):
    write_item(home / "a", side=256)
    server.spare_headers = target == "pixels"
    server.fail(target if "." in target else "a/red.tif", fault)
    dataset = open_dataset(f"{server.url}/a/item.json")
    assert_reflectance(dataset, dataset[0], side=256)
    assert not any(server.faults.values())


@pytest.mark.parametrize("fault", [403, 503, "truncated", "slow"])
def test_a_fault_that_lasts_is_an_error_without_the_signature(
    server, home, tmp_path, caplog, fault
):
    caplog.set_level(logging.DEBUG)
    dataset = open_dataset(remote_item(server, home, tmp_path, f"?{TOKEN}", side=256))
    server.spare_headers = True
    server.fail("a/red.tif", *[fault] * 99)
    with pytest.raises(InputError, match=r"red\.tif") as raised:
        dataset.read(dataset[0])
    assert "s3cr3t" not in "".join(traceback.format_exception(raised.value)) + caplog.text
    assert server.requests.count(f"{home.name}/a/red.tif") <= 12
    server.faults.clear()
    assert_reflectance(dataset, dataset[0], side=256)


@pytest.mark.parametrize(
    ("faults", "message"),
    [([403], "Sign it again"), ([404], "HTTP 404"), ([500, 502], r"failed 2 times \(HTTP 502\)")],
)
def test_a_source_that_does_not_answer(server, home, faults, message):
    write_item(home / "a")
    server.fail("a/item.json", *faults)
    with pytest.raises(RSRetrievalError, match=message) as raised:
        open_dataset(f"{server.url}/a/item.json?{TOKEN}".replace("://", "://me:s3cr3t@"))
    assert "s3cr3t" not in str(raised.value)
    assert len(server.requests) == len(faults)


def test_one_raster_by_its_url(server, home):
    values = stored_bands(1)[:3]
    for name in "a b.tif", "c.tif":
        geotiff(home / name, values)
    dataset = open_dataset(f"{server.url}/a b.tif?{TOKEN}", tile=16)
    assert dataset[0].id == f"{server.url}/a b.tif@0,0,16,16"
    assert np.array_equal(dataset.read(dataset[0]).data, values[:, :16, :16])
    server.fail("c.tif", "no ranges")
    with pytest.raises(InputError, match="does not serve byte ranges"):
        open_dataset(f"{server.url}/c.tif")


def test_a_server_cannot_name_local_files(server, home, tmp_path):
    write_item(home / "a", href=lambda name: (home / "a" / name).as_uri())
    with pytest.raises(InputError, match="no web address"):
        open_dataset(f"{server.url}/a/item.json")


def test_only_what_the_user_names_or_allows_is_fetched(server, home, tmp_path):
    item = remote_item(server, home, tmp_path)
    with pytest.raises(InputError, match=r"on the network.*--allow-network"):
        open_dataset(item.parent)
    manifest = tmp_path / "list.csv"
    manifest.write_text(f"path\nmine/a.json\n{server.url}/a/visual.tif?{TOKEN}\n")
    listed = open_dataset(manifest)
    assert "--allow-network" in listed.skipped[0].reason
    assert "s3cr3t" not in str(listed.skipped)
    with pytest.raises(InputError, match="--allow-network"):
        listed.read(listed[0])
    assert server.requests == []
    allowed = open_dataset(manifest, allow_network=True)
    assert_reflectance(allowed, allowed[0])
    assert allowed[1].id == f"{server.url}/a/visual.tif"
    assert allowed.read(allowed[1]).data.shape == (3, 32, 32)
    for scene in allowed:  # An index that was opened without the permission shuts the gate again.
        with files.network_allowed(False), pytest.raises(InputError, match="--allow-network"):
            allowed.read(scene)


def test_another_process_reads_a_dataset_or_table_but_not_a_bare_path(server, home, tmp_path):
    server.token = TOKEN
    item = remote_item(server, home, tmp_path, f"?{TOKEN}")
    prepare(item, tmp_path / "scenes.parquet", check="none")
    write_item(home / "b", 2)
    signed = open_dataset(f"{server.url}/b/item.json?{TOKEN}")
    program = """
import pickle, sys
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets.pixels import read_pixels
try:
    read_pixels(sys.argv[1])
except ValueError as error:
    print(type(error).__name__)
for dataset in open_dataset(sys.argv[2]), pickle.load(sys.stdin.buffer):
    print(dataset.read(dataset[0]).data.shape)
"""
    command = [sys.executable, "-c", program, item, tmp_path / "scenes.parquet"]
    printed = subprocess.check_output(command, input=pickle.dumps(signed)).decode()
    assert printed.splitlines() == ["NetworkError", "(4, 32, 32)", "(4, 32, 32)"]


def test_new_signatures_embed_nothing_again_but_new_band_fields_do(server, home, tmp_path):
    from rsretrieval.features import embed

    def embedded():
        return embed(item, tmp_path / "features", model="builtin", progress=False).embedded

    item = remote_item(server, home, tmp_path, "?sig=old")
    assert embedded() == 1
    item.write_text(item.read_text().replace("sig=old", "sig=newer"))
    assert embedded() == 0
    content = json.loads(item.read_text())
    content["assets"]["red"]["raster:bands"][0]["offset"] = 0
    write_json(item, content)
    assert embedded() == 1


def test_a_fault_at_one_tile_does_not_spoil_the_next(server, home):
    values = np.random.default_rng(0).integers(1, 256, (3, 512, 256), np.uint8)
    geotiff(home / "a.tif", values)
    dataset = open_dataset(f"{server.url}/a.tif", tile=256, units="picture")
    dataset.read(dataset[0])
    server.fail("a.tif", *[503] * 99)
    with pytest.raises(InputError, match=r"a\.tif"):
        dataset.read(dataset[1])
    server.faults.clear()
    assert np.array_equal(dataset.read(dataset[1]).data, values[:, 256:])
