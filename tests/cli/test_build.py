import re
import shlex
import shutil

import numpy as np
import pytest

from rsretrieval.cli._notations import Size
from support.catalogs import vectors, write_table
from support.commands import as_json, found, invoke, refusal, succeed
from support.scenery import write_scenery

BUILTIN = ("--model", "builtin")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def suggested(result):
    return shlex.split(result.stderr.splitlines()[-1].removeprefix("Next: rsretrieval search "))


def test_build_reports_and_suggests_a_search_that_works(imagery, tmp_path):
    result = succeed("build", imagery, "-o", "new folder/it's.rsr", *BUILTIN)
    assert re.search(r"Indexed 18 scenes in [\d.]+ kB .*recall@10 (0\.9|1\.0)", result.stdout)
    assert list((tmp_path / "new folder/it's.features").glob("*.parquet"))
    assert found(*suggested(result))[0] == "forest/0.png"
    assert "18 unchanged" in succeed("build", imagery, "-o", "new folder/it's.rsr", *BUILTIN).stdout


def test_one_bad_image_is_skipped_counted_and_listed(imagery, tmp_path):
    shutil.copytree(imagery / "sea", "images")
    (tmp_path / "images/broken.jpg").write_bytes(b"not a picture")
    result = succeed("build", "images", "-o", "x.rsr", *BUILTIN)
    assert "1 skipped" in result.stdout
    assert "broken.jpg" in result.stderr
    assert as_json("info", "x.rsr")["scenes"] == 6


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["-o", "x.rsr", "--metric", "manhattan"], 2, "forest"),
        (["-o", "x.rsr", "--trees", "5"], 2, "forest"),
        (["-o", "x.rsr", "--recall", "95"], 2, "0.95"),
        (["-o", "x.rsr", "--max-size", "big"], 2, "50MB"),
        (["-o", "x.rsr", "--features", "x.rsr"], 2, "different names"),
        (["-o", "notes.txt"], 2, "not an index"),
        (["-o", "notes.txt/x.rsr"], 1, "Cannot write"),
        (["-o", "."], 1, "a folder"),
    ],
)
def test_build_refuses_before_it_embeds(arguments, status, cause, imagery, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert cause in refusal("build", imagery, *arguments, *BUILTIN, status=status)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.txt", "mine")]


def test_bad_input_leaves_the_earlier_index_whole(index, tmp_path):
    shutil.copy(index, "x.rsr")
    (tmp_path / "empty").mkdir()
    np.save("nan.npy", np.where(np.arange(40).reshape(5, 8) == 27, np.nan, vectors(5)))
    np.save("many.npy", vectors(500))
    assert "missing" in refusal("build", "missing", "-o", "x.rsr")
    assert "empty" in refusal("build", "empty", "-o", "x.rsr")
    assert "NaN" in refusal("index", "nan.npy", "-o", "x.rsr")
    assert "least possible" in refusal("index", "many.npy", "-o", "x.rsr", "--max-size", "100")
    assert (tmp_path / "x.rsr").read_bytes() == index.read_bytes()


def test_index_options_reach_the_index():
    np.save("v.npy", vectors(300))
    forest = ["--layout", "forest", "--metric", "manhattan", "--trees", 3, "--leaf-size", 9]
    result = succeed("index", "v.npy", "-o", "f.rsr", *forest, "--candidates", 2, "--seed", 7)
    info = as_json("info", "f.rsr")
    assert (info["layout"], info["metric"]) == ("forest", "manhattan")
    given = {"trees": 3, "leaf_size": 9, "candidates": 2, "seed": 7}
    assert given.items() <= info["options"].items()
    assert found(*suggested(result))[0] == "0"

    succeed("index", "v.npy", "-o", "p.rsr", "--keep-vectors", "--recall", 0.99)
    assert as_json("info", "p.rsr")["recall"] >= 0.99
    assert found("p.rsr", "--id", 5, "--exact")[0] == "5"


def test_a_flag_overrides_the_config(imagery, tmp_path):
    lines = [f"source = '{imagery}'", "index = 'c.rsr'", "features = 'kept'", "model = 'builtin'"]
    lines += ["layout = 'forest'", "trees = 2", "max_size = '5MB'", "keep_vectors = false"]
    (tmp_path / "c.toml").write_text("\n".join(lines))
    succeed("build", "--config", "c.toml", "--trees", 4)
    assert as_json("info", "c.rsr")["options"]["trees"] == 4
    assert (tmp_path / "kept").is_dir()
    succeed("index", "--config", "c.toml")
    assert as_json("info", "c.rsr")["options"]["trees"] == 2


def test_the_last_shard_writes_the_index(imagery, tmp_path):
    succeed("build", imagery, "-o", "x.rsr", *BUILTIN, "--shard", "0/2")
    assert not (tmp_path / "x.rsr").exists()
    succeed("build", imagery, "-o", "x.rsr", *BUILTIN, "--shard", "1/2")
    assert as_json("info", "x.rsr")["scenes"] == 18


@pytest.mark.parametrize(
    ("text", "size"),
    [("50MB", 50_000_000), ("1.5 gb", 1_500_000_000), ("64MiB", 1 << 26), ("9k", 9000), (70, 70)],
)
def test_sizes(text, size):
    assert Size().convert(text, None, None) == size


@pytest.mark.parametrize("text", ["", "0", "-5MB", "1,5MB", "5 parsecs", "5iB"])
def test_what_is_no_size(text):
    assert "not a size" in invoke("index", "v.npy", "-o", "x.rsr", "--max-size", text).stderr


@pytest.mark.parametrize("where", ["flags", "config"])
def test_globs_choose_the_files(tmp_path, where):
    write_scenery(tmp_path / "images", 12)
    (tmp_path / "job.toml").write_text('include = ["*/00*", "*/011.png"]\nexclude = "fields/*"')
    options = {
        "flags": ["--include", "*/00*", "--include", "*/011.png", "--exclude", "fields/*"],
        "config": ["--config", tmp_path / "job.toml"],
    }
    index = tmp_path / "a.rsr"
    succeed("build", tmp_path / "images", "-o", index, "--model", "builtin", *options[where])
    expected = [f"stripes/{number:03}.png" for number in range(1, 12, 2)]
    assert sorted(found(index, "--id", "stripes/001.png")) == expected


def test_embeddings_given_to_build_are_indexed_as_they_are(tmp_path):
    succeed("build", write_table(tmp_path / "a.parquet", vectors(9)), "-o", tmp_path / "a.rsr")
    assert found(tmp_path / "a.rsr", "--id", "s4")[0] == "s4"
    assert not (tmp_path / "a.features").exists()
