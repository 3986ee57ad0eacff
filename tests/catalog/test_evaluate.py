import re

import numpy as np
import pytest

from rsretrieval import Catalog
from rsretrieval.catalog._evaluation import precisions
from rsretrieval.index import EdgeANN
from support.catalogs import both_layouts, vectors, write_table
from support.commands import as_json, invoke, refusal, succeed
from support.pixel_files import noise, write_picture


def indexed(folder, embeddings, labels=None, **options):
    write_table(folder / "e.parquet", embeddings, **({"label": labels} if labels else {}))
    Catalog.build(folder / "e.parquet", folder / "x.rsr", **options).close()
    return folder / "x.rsr"


def compressed(folder, embeddings, labels=None):
    """Without a limit, so few rows would be stored whole."""
    return indexed(folder, embeddings, labels, max_size=embeddings.nbytes // 2)


def on_a_line(*places):
    return np.array([[place, 0] for place in places], np.float32)


@pytest.mark.parametrize(
    ("relevant", "expected"),
    [([1, 1], (1, 1)), ([0, 0], (0, 0)), ([0, 1, 0, 1], (0.5, 0.5)), ([1, 0, 1], (2 / 3, 5 / 6))],
)
def test_precision_and_average_precision(relevant, expected):
    assert precisions(np.array(relevant, bool)) == pytest.approx(expected)


def test_scores_worked_by_hand(tmp_path):
    # The labels of each one's two nearest: ab, ab, aa, bb, ab.
    path = indexed(tmp_path, on_a_line(0, 1, 3, 7, 12), list("aabab"), layout="forest")
    result = as_json("evaluate", path, "-k", 2)
    assert result["classes"] == {
        "a": pytest.approx({"queries": 3, "precision": 1 / 3, "map": 2 / 3}),
        "b": pytest.approx({"queries": 2, "precision": 0.25, "map": 0.25}),
    }
    assert result["overall"] == pytest.approx({"queries": 5, "precision": 0.3, "map": 0.5})
    assert result["recall"] == 1
    table = succeed("evaluate", path, "-k", 2).stdout
    assert re.search(r"^overall +5 +0\.300 +0\.500$", table, re.MULTILINE)


@both_layouts
def test_a_scene_is_never_its_own_hit_even_among_copies(tmp_path, layout):
    twins = np.repeat(vectors(20), 2, axis=0)
    result = as_json("evaluate", indexed(tmp_path, twins, ["a", "b"] * 20, layout=layout), "-k", 1)
    assert (result["overall"]["precision"], result["recall"]) == (0, 1)


def test_unlabelled_scenes_and_lone_labels_are_not_queries(tmp_path):
    labels = ["a", None, None, "a", "lone"]
    result = as_json("evaluate", indexed(tmp_path, on_a_line(0, 1, 2, 3, 50), labels), "-k", 1)
    assert result["classes"] == {"a": {"queries": 2, "precision": 1, "map": 1}}


@pytest.mark.parametrize(
    ("layout", "metric"),
    [("packed", "euclidean"), ("packed", "cosine"), ("forest", "cosine"), ("forest", "manhattan")],
)
def test_recall_equals_that_against_brute_force(tmp_path, layout, metric):
    data = vectors(400, 24)
    path = indexed(tmp_path, data, layout=layout, metric=metric, leaf_size=8)
    points = data / np.linalg.norm(data, axis=1, keepdims=True) if metric == "cosine" else data
    apart = np.linalg.norm(points[:, None] - points, 1 if metric == "manhattan" else 2, axis=2)
    truth = apart.argsort(axis=1)[:, 1:11]
    with EdgeANN.open(path) as index:
        rows, _ = index.search(data, 11, effort=30)
    expected = np.mean([np.isin(truth[n], r[r != n][:10]) for n, r in enumerate(rows)])

    result = as_json("evaluate", path, "--effort", 30)
    assert result["recall"] == pytest.approx(expected, abs=0.001)
    assert result["recall"] < 0.999
    assert (result["overall"], result["recall_queries"]) == (None, 400)


def test_ties_and_zero_vectors_cost_no_recall(tmp_path):
    data = np.vstack([np.ones((60, 8)), np.zeros((20, 8)), vectors(20)]).astype(np.float32)
    path = indexed(tmp_path, data, layout="forest", metric="cosine")
    assert as_json("evaluate", path, "--exact")["recall"] == 1


def test_a_packed_index_needs_its_own_embeddings_for_recall(tmp_path):
    path = compressed(tmp_path, vectors(300, 64), ["a", "b"] * 150)
    moved = (tmp_path / "e.parquet").rename(tmp_path / "moved.parquet")
    assert "--features" in succeed("evaluate", path).stderr
    assert as_json("evaluate", path)["recall"] is None
    assert as_json("evaluate", path, "--features", moved)["recall"] > 0.7

    wrong = tmp_path / "e.parquet"
    write_table(wrong, vectors(300, 5))
    assert "dimension is 5" in refusal("evaluate", path, "--features", wrong)
    write_table(wrong, vectors(300, 64, seed=1))
    assert "other vectors" in refusal("evaluate", path, "--features", wrong)
    assert as_json("evaluate", path)["recall"] is None


def test_nothing_to_measure_is_an_error(tmp_path):
    path = compressed(tmp_path, vectors(300, 64))
    (tmp_path / "e.parquet").unlink()
    assert "--features" in refusal("evaluate", path, status=2)


def test_embeddings_are_matched_by_id_after_changes(tmp_path):
    data = vectors(320, 64)
    path = compressed(tmp_path, data[:300], ["a", "b"] * 150)
    write_table(tmp_path / "more.parquet", data[300:], id=[f"new{n}" for n in range(20)])
    with Catalog.open(path) as catalog:
        catalog.add(tmp_path / "more.parquet")
        catalog.remove([f"s{n}" for n in range(10)])
        catalog.compact()
    write_table(tmp_path / "e.parquet", data[299::-1], id=[f"s{n}" for n in range(299, -1, -1)])
    result = as_json("evaluate", path)
    assert (result["overall"]["queries"], result["recall_queries"]) == (290, 290)
    assert result["recall"] > 0.7
    assert "leaves out 20 scenes" in invoke("evaluate", path).stderr


def test_tiles_of_the_same_image_can_be_left_out(tmp_path):
    # Each image is most like one of the other class.
    for name, low in {"a/1": 0, "b/1": 20, "a/2": 200, "b/2": 220}.items():
        (tmp_path / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        tile = noise(3, 16, 16, low, low + 30, seed=low)
        write_picture(tmp_path / f"images/{name}.png", np.tile(tile, 2))
    path = tmp_path / "x.rsr"
    succeed("build", tmp_path / "images", "-o", path, "--model", "builtin", "--tile", 16)
    assert as_json("evaluate", path, "-k", 1)["overall"]["precision"] == 1
    assert as_json("evaluate", path, "-k", 1, "--exclude-source")["overall"]["precision"] == 0
