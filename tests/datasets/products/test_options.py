"""Options stay with the files that they were meant for, and old indexes keep their reading."""

import numpy as np
import pytest

from rsretrieval import Catalog
from rsretrieval._errors import FormatError
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets.pixels import (
    RGB,
    ReadOptions,
    inherit_options,
    read_pixels,
    reading_change,
)
from rsretrieval.features import embed
from support import product_files as made
from support.pixel_files import assert_same, noise
from support.product_files import MSI, OLI, assert_ground, located, stack

RELEASED = ReadOptions.from_json({})


def shifted_stack(path):
    return located(path, stack(MSI.values()) + 1000, descriptions=list(MSI))


def indexed(tmp_path, **options):
    embed(tmp_path / "scenes", tmp_path / "features", model="builtin", progress=False, **options)
    return Catalog.build(tmp_path / "features", tmp_path / "x.rsr", layout="forest")


def test_an_offset_spares_the_files_that_describe_themselves(tmp_path, caplog):
    shifted_stack(tmp_path / "scenes/a.tif")
    stored = open_dataset(tmp_path / "scenes", offset=-1000).read_options.to_json()
    options = inherit_options(ReadOptions.from_json(stored), [])
    assert_ground(read_pixels(shifted_stack(tmp_path / "b.tif"), None, options), MSI.values())
    assert not caplog.text
    fractions = located(tmp_path / "c.tif", stack(RGB) / np.float32(10_000), descriptions=RGB)
    others = [made.colours(tmp_path / "d.png"), made.hls(tmp_path), made.landsat(tmp_path)]
    for path in (*others, fractions, made.sentinel2(tmp_path, offset=0)):
        assert_same(read_pixels(path, None, options), read_pixels(path))
        assert f"{path} is read as it describes itself, without --offset" in caplog.text


def test_in_a_mixed_source_an_offset_goes_to_the_products_that_have_one(tmp_path):
    made.sentinel2(tmp_path, "2021-06-01", offset=0)
    made.sentinel2(tmp_path)
    made.hls(tmp_path)
    dataset = open_dataset(tmp_path, offset=-1000)
    assert len(dataset) == 3
    for scene in dataset:
        assert_ground(dataset.read(scene), MSI.values())


def test_an_offset_that_overrules_a_product_is_obeyed_with_a_warning(tmp_path, caplog):
    dataset = open_dataset(made.sentinel2(tmp_path), offset=0)
    np.testing.assert_array_equal(dataset.read(dataset[0]).data[:1], made.ground("red") + 1000)
    assert "--offset 0 replaces" in caplog.text


def test_bands_do_not_silently_rename_a_querys_colours(tmp_path, caplog):
    for seed in range(3):
        located(tmp_path / f"scenes/{seed}.tif", noise(seed=seed, high=90 + 80 * seed)[::-1])
    picture = made.write_picture(tmp_path / "q.png", noise(seed=1, high=170))
    copy = located(tmp_path / "q.tif", noise(seed=1, high=170)[::-1])
    with indexed(tmp_path, bands="blue,green,red") as catalog:
        for query, warning in (picture, "without --bands"), (copy, "is marked as red, green"):
            (hit,) = catalog.search(query, k=1)
            assert (hit.id, round(hit.distance, 4)) == ("1.tif", 0)
            assert warning in caplog.text


def test_sister_sensors_share_an_index(tmp_path):
    made.hls(tmp_path / "scenes", "S30", 152)
    made.hls(tmp_path / "scenes", "S30", 157, place=1)
    made.hls(tmp_path / "scenes", "L30", 153, place=2)
    with indexed(tmp_path) as catalog:
        assert len(catalog) == 3
        for query, day in [
            (made.hls(tmp_path / "a", "L30", place=1), "157"),
            (made.hls(tmp_path / "b", "S30", place=2), "153"),
            (made.sentinel2(tmp_path / "c"), "152"),
        ]:
            (hit,) = catalog.search(query, k=1)
            assert (hit.id[19:22], round(hit.distance, 4)) == (day, 0)


def test_a_query_of_another_ground_size_gets_a_warning(tmp_path, caplog):
    for seed in range(3):
        located(tmp_path / f"scenes/{seed}.tif", noise(seed=seed))
    with indexed(tmp_path) as catalog:
        catalog.search(located(tmp_path / "near.tif", noise(), metres=20))
        assert "on the ground" not in caplog.text
        catalog.search(located(tmp_path / "far.tif", noise(), metres=0.5))
        assert "on the ground" in caplog.text


@pytest.mark.parametrize("at_hand", [True, False])
def test_a_released_index_reads_its_queries_as_it_read_its_scenes(tmp_path, at_hand):
    query = made.sentinel2(tmp_path / "query")
    samples = [str(query if at_hand else tmp_path / "gone" / query.name)]
    unshifted = read_pixels(query, None, inherit_options(RELEASED, samples))
    np.testing.assert_array_equal(unshifted.data[:1], made.ground("red") + 1000)
    options = inherit_options(ReadOptions.from_json({"offset": -1000}), samples)
    assert_ground(read_pixels(query, None, options), MSI.values())
    assert_ground(read_pixels(made.landsat(tmp_path), None, options), OLI.values(), atol=0.14)


def test_a_released_index_of_corrected_stacks_corrects_a_product_once(tmp_path):
    samples = [str(shifted_stack(tmp_path / "a.tif"))]
    options = inherit_options(ReadOptions.from_json({"offset": -1000}), samples)
    assert_ground(read_pixels(made.sentinel2(tmp_path), None, options), MSI.values())


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (made.sentinel2, "offset"),
        (lambda folder: made.sentinel2(folder, offset=0), None),
        (made.landsat, None),
        (lambda folder: made.landsat(folder, level=1), "metadata"),
        (made.hls, None),
        (lambda folder: made.colours(folder / "a.jpg"), None),
        (lambda folder: made.photo(folder / "a.jpg"), "EXIF"),
        (lambda folder: located(folder / "a.tif", noise(4)), "named"),
        (lambda f: located(f / "a.tif", stack("abcd"), descriptions=[*RGB, "QA60"]), "quality"),
    ],
)
def test_what_is_read_differently_than_by_the_release(tmp_path, write, reason):
    change = reading_change(str(write(tmp_path)), RELEASED, ReadOptions())
    assert reason in change if reason else change is None


def test_newer_rules_are_refused():
    assert RELEASED.to_json().keys() == ReadOptions().to_json().keys() - {"rules"}
    with pytest.raises(FormatError, match="newer release"):
        ReadOptions.from_json({"rules": 3})
