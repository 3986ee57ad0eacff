import shutil
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from rsretrieval import Catalog
from rsretrieval.cli import _build, main
from rsretrieval.datasets import open_dataset
from support import trees

CONFIGS = Path(__file__).parents[2] / "configs"
BASE = 'source = "../images"\nscenes = "out/scenes.parquet"\n'


def run(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


@pytest.fixture
def config(tmp_path):
    trees.pictures(tmp_path / "images", ["a/1.png", "b/2.png"])
    (tmp_path / "configs").mkdir()
    return tmp_path / "configs/my.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_start_at_the_file_and_a_flag_wins(config, encoding):
    config.write_text(BASE + "tile = 8\nbands = [3, 2, 1]\nmin-valid = 0\nseed = 3\n", encoding)
    table = config.parent / "out/scenes.parquet"
    assert run("prepare", "--config", config).exit_code == 0
    dataset = open_dataset(table)
    assert (len(dataset), dataset.read_options.min_valid) == (8, 0)
    assert dataset.read_options.bands == ("3", "2", "1")
    assert run("prepare", "--tile", 16, config.parents[1] / "images/a", "--config", config).stdout
    assert [scene.id for scene in open_dataset(table)] == ["1.png"]


def test_values_mean_what_their_flags_do(config):
    def parsed(*arguments):
        return _build.command.make_context("build", list(map(str, arguments))).params

    config.write_text(
        'source = "a"\nindex = "x.rsr"\nray = true\nstrict = true\nkeep_vectors = true\n'
        'max_size = "5MB"\nshard = "1/4"\nweights = "w.pt"\n'
    )
    flags = ["--ray", "--keep-vectors", "--max-size=5MB", "--shard=1/4"]
    paths = [
        config.parent / "a",
        "-o",
        config.parent / "x.rsr",
        "--weights",
        config.parent / "w.pt",
    ]
    assert parsed("--config", config) == parsed(*paths, *flags, "--strict")
    assert parsed("--no-strict", "--config", config) == parsed(*paths, *flags)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tiles = 8", "unknown key 'tiles'. Did you mean 'tile'?"),
        ("MODLE = 'builtin'", "Did you mean 'model'?"),
        ("output = 'x'", "scenes, features or index"),
        ("[options]\ntile = 8", "no sections"),
        ("[index]\nseed = 8", "index must be a string in quotes, not a section"),
        ("tile = '8'", "tile must be a whole number, not '8'"),
        ("tile = true", "tile must be a whole number"),
        ("recall = 'high'", "recall must be a number"),
        ("strict = 'yes'", "strict must be true or false"),
        ("years = [2018.5]", "years must hold strings or whole numbers"),
        ("dataset = 'hi-ucd'", "dataset: 'hi-ucd' is not one of"),
        ("min_valid = 1\nmin-valid = 0", "gives min_valid twice"),
        ('weights = "models\\new.pt"', "Write it with /"),
        ("weights = 'C:\\new.pt'", "Windows drive"),
        ("tile 8", "not valid TOML"),
        ("version = 2", "config of version 2"),
        ("version = '1'", "version must be a whole number"),
        ("# caf\xe9", "line 3: the text is not UTF-8"),
    ],
)
def test_a_bad_config_names_the_cause(config, line, message):
    config.write_text(BASE + line, "latin-1")
    result = run("prepare", "--config", config)
    assert result.exit_code == (1 if line == "version = 2" else 2)
    assert message in result.stderr
    assert config.name in result.stderr


@pytest.mark.parametrize(
    ("name", "model", "make", "scenes"),
    [
        ("millionaid", "prithvi-100m", lambda root: trees.pictures(root, trees.MILLIONAID), 3),
        ("hiucd", "prithvi-100m", trees.hiucd, 16),
        ("gun", "prithvi-100m", lambda root: trees.pictures(root, trees.GUN), 3),
        (
            "eurosat",
            "lite",
            lambda root: trees.pictures(root, ["Forest/1.jpg", "River/2.jpg"]),
            2,
        ),
    ],
)
def test_each_shipped_config_serves_all_four_commands(tmp_path, name, model, make, scenes):
    config = shutil.copytree(CONFIGS, tmp_path / "configs") / f"{name}.toml"
    entries = tomllib.loads(config.read_text())
    assert entries["model"] == model
    make((config.parent / entries["source"]).resolve())
    index = tmp_path / f"index/{name}.rsr"
    for command in (
        ["prepare"],
        ["embed", "--model=builtin"],
        ["index", "--layout=forest"],
        ["build", "--model=builtin", "--layout=forest"],
    ):
        index.unlink(missing_ok=True)
        result = run(*command, "--config", config)
        assert result.exit_code == 0, result.output
        assert index.exists() == (command[0] in ("index", "build"))
    assert len(open_dataset(tmp_path / f"datasets/{name}.parquet")) == scenes
    assert [path.name for path in (tmp_path / "features").iterdir() if path.is_dir()] == [name]
    assert list(index.parent.iterdir()) == [index]
    assert len(Catalog.open(index)) == scenes
