"""`learn=True`: a linear map from the labels that some of the scenes have."""

import logging
import re

import numpy as np
import pytest

from rsretrieval import Catalog, InputError
from support.catalogs import both_layouts, write_table
from support.commands import as_json, invoke, succeed
from support.scenery import write_scenery

ROWS, KINDS = 1200, 8


def collection(seed=0):
    """The kinds differ along a few directions, and noise along the others hides that."""
    random = np.random.default_rng(seed)
    kinds = np.arange(ROWS) % KINDS
    vectors = random.normal(size=(ROWS, 48)) * np.repeat([0.3, 1.0], [8, 40])
    vectors[np.arange(ROWS), kinds] += 1.5
    turn = np.linalg.qr(np.random.default_rng(9).normal(size=(48, 48)))[0]
    return (vectors @ turn + 0.2).astype(np.float32), kinds


VECTORS, KIND = collection()
LABELLED = np.random.default_rng(1).random(ROWS) < 0.3


def table(folder, labelled=LABELLED, kinds=KIND):
    labels = [
        f"kind {kind}" if known else None for kind, known in zip(kinds, labelled, strict=True)
    ]
    return write_table(folder / "table.parquet", VECTORS, label=labels)


def precision(catalog, queries, kinds):
    found = catalog.search_many(queries, where={"label": None})
    return np.mean([KIND[hits.rows] == kind for hits, kind in zip(found, kinds, strict=True)])


@both_layouts
def test_new_queries_get_better_hits_and_a_scene_still_finds_itself(tmp_path, layout, caplog):
    source = table(tmp_path)
    stored = source.read_bytes()
    plain = Catalog.build(source, tmp_path / "plain.rsr", layout=layout)
    with caplog.at_level(logging.INFO, "rsretrieval"):
        learned = Catalog.build(source, tmp_path / "learned.rsr", layout=layout, learn=True)
    assert re.search(r"held-out labels goes from 0\.\d+ to 0\.\d+, a gain of \+", caplog.text)
    assert precision(learned, *collection(2)) > precision(plain, *collection(2)) + 0.2
    assert [hits.rows[0] for hits in learned.search_many(VECTORS, 1)] == list(range(ROWS))
    assert source.read_bytes() == stored
    assert learned.info()["format_version"] == 2  # which the first release refuses


def test_the_map_outlasts_updates(tmp_path):
    catalog = Catalog.build(table(tmp_path), tmp_path / "x.rsr", learn=True)
    record, (more, kinds) = catalog.info()["learned"], collection(3)
    catalog.add(write_table(tmp_path / "more.parquet", more[:40]), prefix="new/")
    catalog.remove(["s0"])
    for _ in ("pending", "compacted"):
        assert catalog.info()["learned"] == record
        for row in (1, 22):
            best, *others = catalog.search(more[row], 6)
            assert best.id == f"new/s{row}" and best.distance < 0.1 * others[0].distance
            assert (
                np.mean([int(hit.id.rpartition("s")[2]) % KINDS == kinds[row] for hit in others])
                > 0.7
            )
        catalog.compact()


def test_kinds_without_labels_stay_apart(tmp_path):
    source, (queries, kinds) = table(tmp_path, LABELLED & (KIND < 5)), collection(2)
    plain, learned = (
        precision(
            Catalog.build(source, tmp_path / "x.rsr", learn=learn),
            queries[kinds >= 5],
            kinds[kinds >= 5],
        )
        for learn in (False, True)
    )
    assert learned > plain - 0.03


def test_labels_that_mean_nothing_are_declined(tmp_path, caplog):
    source = table(tmp_path, kinds=np.random.default_rng(5).permutation(KIND))
    info = Catalog.build(source, tmp_path / "x.rsr", learn=True).info()
    assert (info["learned"], info["learned_map"], info["metric"]) == (None, False, "euclidean")
    assert "declined" in caplog.text


def tiles(folder, vectors, images, kinds):
    return write_table(
        folder / "tiles.parquet",
        vectors.astype(np.float32),
        path=[f"{image}.tif" for image in images],
        window=[[8 * row, 0, 8, 8] for row in range(len(images))],
        label=[f"kind {kind}" for kind in kinds],
    )


def test_telling_the_tiles_of_images_apart_is_no_gain(tmp_path, caplog):
    random, images = np.random.default_rng(0), np.arange(ROWS) % 32
    vectors = random.normal(size=(ROWS, 96)) * np.repeat([0.2, 1.0], [64, 32])
    vectors[:, :64] += 0.2 * random.normal(size=(32, 64))[images]
    source = tiles(tmp_path, vectors, images, images % 4)
    assert Catalog.build(source, tmp_path / "x.rsr", learn=True).info()["learned"] is None
    assert "declined" in caplog.text


@pytest.mark.parametrize(("images", "warns"), [(np.arange(ROWS) % 96, False), (0 * KIND, True)])
def test_tiles_teach_what_their_labels_mean(tmp_path, caplog, images, warns):
    source = tiles(tmp_path, VECTORS, images, KIND)
    record = Catalog.build(source, tmp_path / "x.rsr", learn=True).info()["learned"]
    assert record["after"] > record["before"] + 0.2
    assert ("may not hold for new images" in caplog.text) == warns


def test_evaluate_remembers_that_replaced_scenes_were_learned_from(tmp_path, caplog):
    catalog = Catalog.build(table(tmp_path), tmp_path / "x.rsr", learn=True)
    catalog.add(tmp_path / "table.parquet", replace=True)
    assert catalog.evaluate().learned_queries == LABELLED.sum()
    assert f"up to {LABELLED.sum()} of these" in caplog.text


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_evaluate_takes_huge_values_through_the_map(tmp_path, metric):
    source = write_table(tmp_path / "x.parquet", VECTORS * np.float32(1e20), label=KIND)
    catalog = Catalog.build(source, tmp_path / "x.rsr", metric=metric, learn=True)
    assert catalog.evaluate().recall > 0.9


def test_lists_of_labels_are_named_as_the_cause(tmp_path):
    source = write_table(tmp_path / "x.parquet", VECTORS, label=[["a", "b"]] * ROWS)
    with pytest.raises(InputError, match="a label must be one value"):
        Catalog.build(source, tmp_path / "x.rsr", learn=True)


@pytest.mark.parametrize(
    ("labelled", "cause"),
    [
        (KIND < 0, "no labels"),
        (KIND == 3, "only one label"),
        (np.arange(ROWS) < 20, "too few"),
        ((KIND == 3) | (np.arange(ROWS) == 5), "'kind 5', has 1 scene"),
    ],
)
def test_too_few_labels_are_an_error(tmp_path, labelled, cause):
    with pytest.raises(InputError, match=f"{cause}.*leave out --learn"):
        Catalog.build(table(tmp_path, labelled), tmp_path / "x.rsr", learn=True)
    assert not (tmp_path / "x.rsr").exists()


def test_the_commands_learn_and_evaluate_says_so(tmp_path):
    index = tmp_path / "x.rsr"
    assert "a gain of +" in succeed("index", table(tmp_path), "-o", index, "--learn").stderr
    assert "held-out precision" in succeed("info", index).stdout
    evaluated = succeed("evaluate", index)
    assert "too high" in evaluated.stdout and "too high" in evaluated.stderr
    assert as_json("evaluate", index)["learned_queries"] == LABELLED.sum()


def test_build_takes_learn(tmp_path):
    write_scenery(tmp_path / "images", 6)
    build = "build", tmp_path / "images", "-o", tmp_path / "x.rsr", "--model", "builtin"
    result = invoke(*build, "--learn")
    assert result.exit_code == 1 and "too few" in result.stderr
    assert "6 unchanged" in succeed(*build).output  # the embeddings were kept
