"""info, verify, add, remove and compact."""

import re
import shutil

import pytest
from PIL import Image

from support.commands import as_json, found, refusal, succeed


@pytest.fixture
def copy(index, tmp_path):
    return shutil.copy(index, tmp_path / "copy.rsr")


def test_info_accounts_for_every_byte(index):
    info, text = as_json("info", index), succeed("info", index).stdout
    assert sum(info["sections"].values()) == info["bytes"] == index.stat().st_size
    for line in ("scenes +18", "encoder +builtin", f"kernel +{info['kernel']}", "labels +forest, "):
        assert re.search(f"^{line}", text, re.MULTILINE)
    for name, size in info["sections"].items():
        assert re.search(f"^{name} +{size:,} ", text, re.MULTILINE)


def test_verify_finds_a_flipped_bit(copy):
    assert "intact" in succeed("verify", copy).stdout
    data = bytearray(copy.read_bytes())
    data[len(data) // 2] ^= 1
    copy.write_bytes(data)
    assert "damaged" in refusal("verify", copy)


def test_add_remove_compact(copy, imagery, tmp_path):
    new = tmp_path / "snow.png"
    Image.open(imagery / "sand/0.png").point(lambda value: value + 40).save(new)
    assert "Added 1 scene." in succeed("add", copy, new).stdout
    assert "Added 0 scenes (1 indexed already)" in succeed("add", copy, new).stdout
    assert "(1 replaced)" in succeed("add", copy, new, "--replace").stdout
    assert "has 17 scenes" in succeed("remove", copy, "sea/0.png", "sea/1.png").stdout
    assert "not yet compacted" in succeed("info", copy).stdout

    assert "17 scenes" in succeed("compact", copy).stdout
    assert "not yet compacted" not in succeed("info", copy).stdout
    ids = found(copy, new, "-k", 99)
    assert (ids[0], len(ids)) == ("snow.png", 17)
    assert not {"sea/0.png", "sea/1.png"} & set(ids)


def test_removing_an_unknown_id_removes_nothing(copy, index):
    assert "'nope'" in refusal("remove", copy, "sea/0.png", "nope")
    assert copy.read_bytes() == index.read_bytes()


def test_an_emptied_index_still_answers(copy):
    succeed("remove", copy, *found(copy, "--id", "sea/0.png", "-k", 99))
    succeed("compact", copy)
    assert re.search("^scenes +0$", succeed("info", copy).stdout, re.MULTILINE)
    assert "fewer than two" in refusal("evaluate", copy)


@pytest.mark.parametrize("command", ["info", "verify", "compact", "duplicates", "evaluate"])
def test_what_is_no_index(command, imagery, tmp_path):
    assert "missing.rsr" in refusal(command, tmp_path / "missing.rsr")
    assert "manifest.csv is not an" in refusal(command, imagery / "manifest.csv")
    assert str(tmp_path) in refusal(command, tmp_path)
