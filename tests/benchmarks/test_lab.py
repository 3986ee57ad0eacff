import json
import os
import sys
from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks.ann import rivals, sets, suite
from benchmarks.ann.budgets import Emulation, outcome
from benchmarks.ann.lab import Lab
from benchmarks.ann.methods import FOREST, Forest
from benchmarks.ann.worker import call
from benchmarks.common.report import Target

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and posix_fadvise")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work") / "set"
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2020, 8)) @ rng.normal(size=(8, 512))
    with sets.new_set(folder, 2000, rows[:20]) as base:
        base[:] = rows[20:]
    return Lab(sets.VectorSet.open(folder))


def test_an_index_is_built_once_until_its_code_changes(lab, monkeypatch):
    first = lab.built(FOREST)
    assert first["bytes"] > 2000 * 512 * 4
    assert lab.built(FOREST) == first
    monkeypatch.setattr(Forest, "version", lambda self: "changed")
    assert lab.built(FOREST)["build_seconds"] != first["build_seconds"]


def test_budgets_leave_a_method_out_pinch_it_or_leave_it_alone(lab):
    record = {**lab.swept(FOREST), "private_mb": 2}
    cells = Emulation(0.02).curves(lab, FOREST, record, [1, 3, 100])
    if "tmpfs" in cells["3"].get("failure", ""):
        pytest.skip(cells["3"]["failure"])
    assert outcome(cells["1"]) == "does not fit"
    assert cells["3"]["file_mb"] == 1
    assert all(point["read_mb"] > 0.1 for point in cells["3"]["points"])
    assert cells["3"]["points"][-1]["recall"] >= 0.95
    assert cells["100"] == cells["none"]


def test_a_method_that_is_absent_or_fails_is_reported(lab):
    @dataclass(frozen=True)
    class Absent(rivals.Hnswlib):
        module = package = "no_such_library"

    assert lab.swept(Absent("absent")) == {"failure": "no_such_library is not installed"}
    assert "trees" in lab.swept(Forest("treeless", trees=0))["failure"]


def test_a_crash_stays_in_its_process():
    with pytest.raises(RuntimeError, match="status 137"):
        call(eval, "__import__('os').kill(__import__('os').getpid(), 9)")
    assert call(os.getpid)[0] != os.getpid()


def test_parts_add_to_the_results_and_a_failed_one_is_listed(lab, tmp_path):
    def present(figures, folder):
        return suite.Summary([], [Target("Answer", figures["answer"], at_most=42)])

    parts = {
        "good": suite.Part("Good", lambda lab, options: {"answer": 42}, present),
        "bad": suite.Part("Bad", lambda lab, options: 1 / 0, present),
    }

    def run(part):
        parser = suite.parser_for("suite", None, list(parts))
        options = parser.parse_args(["--work", str(tmp_path), "--only", part])
        suite.start(options)
        return suite.run("suite", parts, lab, options)

    assert (run("good"), run("bad")) == (0, 1)
    results = json.loads((tmp_path / "results/suite.json").read_text())
    assert list(results["parts"]) == ["good", "bad"]
    assert results["targets"][0]["verdict"] == "met"
    assert "| bad | ZeroDivisionError" in (tmp_path / "results/suite.md").read_text()


@pytest.mark.parametrize("name", ["ANNOY", "HNSWLIB", "FAISS_SQ8_MAPPED", "USEARCH", "LORANN"])
def test_a_peer_finds_the_neighbours_at_the_top_of_its_ladder(lab, tmp_path, name):
    method = getattr(rivals, name)
    if not method.installed:
        pytest.skip(f"needs {method.package}")
    path, ladder = tmp_path / "index", method.ladders(lab.data.rows)[-1]
    method.build(np.asarray(lab.data.base), path)
    search = method.open(path)({**ladder.fixed, ladder.knob: ladder.last})
    assert sets.recall(lab.data, [search(query) for query in lab.data.queries]) > 0.95
