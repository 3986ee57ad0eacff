"""Folders that release 0.1 wrote, when a job of this release runs on them."""

import dataclasses
import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import open_dataset
from rsretrieval.features.embeddings import open_features
from support.jobs import collection, paint, part_bytes, run, stored
from support.pixel_files import UTM, reflectance, write_raster
from support.product_files import sentinel2

pytestmark = pytest.mark.usefixtures("small_parts")


def run_as_released(source, output, **options):
    """Embed under the first rules of reading, and take from the folder what version 2 added."""
    dataset = open_dataset(source)
    reading = dataclasses.replace(dataset.read_options, rules=1)
    run(dataclasses.replace(dataset, read_options=reading), output, **options)

    def as_version_1(text):
        record = json.loads(text) | {"version": 1}
        record["read_options"].pop("rules", None)
        return json.dumps(record | ({"source": "0" * 32} if "source" in record else {}))

    for part in output.glob("*.parquet"):
        table = pq.read_table(part).drop_columns(["_checksum", "_rules"])
        own = {b"rsretrieval": as_version_1(table.schema.metadata[b"rsretrieval"])}
        pq.write_table(table.replace_schema_metadata(table.schema.metadata | own), part)
    ledger = output / "_job/ledger.json"
    ledger.write_text(as_version_1(ledger.read_text()))


def test_an_unchanged_folder_is_not_rewritten_until_something_changes(source, output, tmp_path):
    colours = collection(source, 20)
    (source / "bad.png").write_text("no")
    run_as_released(source, output)
    before = part_bytes(output)
    for _ in range(2):
        assert (run(source, output).unchanged, part_bytes(output)) == (20, before)
    assert open_features(output).provenance.read_options["rules"] == 2

    paint(source / "new.png", (1, 2, 3))
    assert run(source, output).embedded == 1
    assert stored(output) == colours | {"new.png": [1, 2, 3]}
    copy = shutil.copytree(source, tmp_path / "copy", copy_function=shutil.copy)
    assert run(copy, output).embedded == 0


def test_a_full_check_embeds_what_it_has_no_checksum_for(source, output, caplog):
    collection(source, 5)
    run_as_released(source, output)
    assert [run(source, output, full_check=True).embedded for _ in range(2)] == [5, 0]
    assert "no checksum is stored" in caplog.text


@pytest.mark.parametrize("shards", [1, 3])
def test_only_the_scenes_that_are_now_read_differently_are_embedded_again(
    source, output, caplog, shards
):
    old, new = sentinel2(source, "2021-06-01", offset=0).name, sentinel2(source).name
    run_as_released(source, output)
    before = stored(output)
    assert before[new] == pytest.approx(np.add(before[old], 1000))
    for expected in (1, 0):
        assert (
            sum(run(source, output, shard=(n, shards)).embedded for n in range(shards)) == expected
        )
    assert stored(output) == {old: before[old], new: pytest.approx(before[old])}
    assert "1 scene again, since the scale and offset" in caplog.text


def test_all_is_embedded_again_if_the_bands_are_now_others(source, output, caplog):
    names = "B2 B3 B4 B8 B11 B12 SCL QA60".split()  # noqa: SIM905
    for number in range(3):
        write_raster(
            source / f"{number}.tif", reflectance(8, seed=number), descriptions=names, **UTM
        )
    run_as_released(source, output, model="builtin")
    assert len(open_features(output).provenance.encoder["bands"]) == 8
    with pytest.raises(RSRetrievalError, match="builtin, not colour"):
        run(source, output)
    summary = run(source, output, model=None)
    assert (summary.embedded, summary.bad, summary.encoder) == (3, 0, "builtin")
    assert len(open_features(output).provenance.encoder["bands"]) == 6
    assert "quality and thermal bands are now left out" in caplog.text
    assert "bands: [red, green, blue, nir, swir1, swir2], not [" in caplog.text


def test_rows_of_files_that_are_no_longer_scenes_make_way(source, output, caplog):
    stem = "20230601_093015_42_2480_3B"
    mask = write_raster(source / f"{stem}_udm2_clip.tif", reflectance(8).astype("uint8"), **UTM)
    (source / "m.csv").write_text(f"path\n{mask.name}")
    run_as_released(source / "m.csv", output, model="builtin")
    (source / "m.csv").unlink()
    write_raster(source / f"{stem}_AnalyticMS_SR_8b_clip.tif", reflectance(8), **UTM)
    assert run(source, output, model=None).embedded == 1
    assert list(stored(output)) == [f"{stem}_AnalyticMS_SR_8b_clip.tif"]
    assert "no longer takes for scenes" in caplog.text
