import errno
import os
import subprocess
import sys
from pathlib import Path

import click
import pytest

import rsretrieval.cli
from rsretrieval import Catalog
from rsretrieval._errors import InputError
from rsretrieval.cli import main
from support.commands import invoke, refusal, succeed

COMMANDS = main.list_commands(click.Context(main))


def modules_after(*arguments):
    """The packages that a fresh process has imported by the end of a command."""
    program = (
        "import sys; from rsretrieval.cli import main; main(standalone_mode=False); "
        "print(*{name.split('.')[0] for name in sys.modules}, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.decode().split())


def test_help_lists_every_command_module():
    modules = Path(rsretrieval.cli.__file__).parent.glob("_*.py")
    defined = {path.stem[1:] for path in modules if "\ndef command(" in path.read_text()}
    assert set(COMMANDS) == defined
    listed = succeed("--help").stdout
    assert all(f"\n  {name} " in listed for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name):
    assert succeed(name, "-h").stdout.startswith(f"Usage: rsretrieval {name} ")


def test_help_imports_no_command():
    assert not modules_after("--help") & {"numpy", "PIL"}


@pytest.mark.parametrize("index", ["packed"], indirect=True)
def test_a_search_imports_nothing_heavy(index, imagery):
    heavy = {"torch", "onnxruntime", "pyarrow", "rasterio", "tqdm", "pandas"}
    assert not modules_after("search", index, imagery / "sea/0.png") & heavy


def test_misuse_is_one_line():
    assert "Did you mean 'search'?" in refusal("serch", status=2)
    assert "rsretrieval build --help" in refusal("build", "images", status=2)
    assert "--nope" in refusal("info", "--nope", status=2)
    assert "--nope" in refusal("--nope", status=2)


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (InputError("a\nb\x1b[2J"), "a\\nb\\x1b[2J"),
        (OSError(errno.EIO, "Input/output error", "x.rsr"), "x.rsr: Input/output error."),
        (MemoryError(), "Out of memory."),
        (KeyboardInterrupt(), "Interrupted."),
        (KeyError("k"), "Unexpected KeyError: 'k'."),
    ],
)
def test_every_failure_is_one_line(error, line, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(Catalog, "open", fail)
    result = invoke("info", "x.rsr")
    assert result.exit_code == 1
    assert result.stderr.startswith(f"Error: {line}")
    assert result.stderr.count("\n") == 1

    monkeypatch.setenv("RSR_DEBUG", "1")
    assert "Traceback" in invoke("info", "x.rsr").stderr


@pytest.mark.parametrize("index", ["forest"], indirect=True)
def test_a_closed_pipe_ends_quietly(index):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "rsretrieval", "search", index, "--id", "sea/0.png"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_stdout_is_one_line():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "rsretrieval", "--help"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"Error: No space left on device.\n")
