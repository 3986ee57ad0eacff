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


@pytest.mark.parametrize(
    ("labelled", "cause"),
    [(KIND < 0, "no labels"), (KIND == 3, "only one label"), (np.arange(ROWS) < 20, "too few")],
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
