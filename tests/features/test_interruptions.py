"""Jobs that are killed, interrupted, out of disk, or not alone."""

import errno
import fcntl
import signal
import subprocess
from types import SimpleNamespace

import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.features._folder import _folder_writer
from rsretrieval.features.embeddings import open_features
from support.jobs import (
    Colour,
    collection,
    paint,
    part_bytes,
    python,
    read_all,
    run,
    stop_at,
    stored,
    wait_for,
)

PRELUDE = """
import os, sys
from pathlib import Path
from rsretrieval.features._folder import _folder_writer
from support.jobs import *
_folder_writer.PART_ROWS = 8
os.environ["RSR_ISOLATE"] = "0"
source, output = map(Path, sys.argv[1:3])
"""
# Dies just before its n-th rename: the instants at which the folder changes.
KILLED = """
replace, calls = Path.replace, []
def dying(self, target):
    calls.append(target)
    if len(calls) == int(sys.argv[3]):
        die()
    return replace(self, target)
Path.replace = dying
run(source, output)
"""


def assert_resumes(source, output, colours, done):
    with pytest.raises(RSRetrievalError, match="is unfinished"):
        open_features(output)
    before = part_bytes(output)
    assert len(stored(output)) == done
    assert run(source, output).embedded == len(colours) - done
    assert stored(output) == colours
    assert before.items() <= part_bytes(output).items()
    assert not list(output.rglob(".*"))
    assert len(read_all(output)[0]) == len(colours)


def test_kill_in_the_middle_of_a_part(source, output):
    colours = collection(source, 40)
    assert python(PRELUDE + KILLED, source, output, 4).wait() == -signal.SIGKILL
    assert list(output.glob(".*"))
    assert_resumes(source, output, colours, done=16)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("rename", [2, 3, 4, 5])
def test_kill_at_each_step_of_an_incremental_run(source, output, rename):
    colours = collection(source, 24)
    run(source, output)
    (source / "a/0000.png").unlink()
    del colours["a/0000.png"]
    for name in ("b/0001.png", "d/new.png"):
        colours[name] = [200, 200, 200]
        paint(source / name, colours[name])
    assert python(PRELUDE + KILLED, source, output, rename).wait() == -signal.SIGKILL
    assert len(stored(output)) >= 22
    with pytest.raises(RSRetrievalError, match="is unfinished"):
        open_features(output)
    run(source, output)
    assert stored(output) == colours


def test_ctrl_c_keeps_all_that_was_embedded(source, output):
    colours = collection(source, 30)
    with pytest.raises(KeyboardInterrupt):
        run(source, output, model=stop_at(3))
    assert_resumes(source, output, colours, done=12)


def test_sigterm_stops_the_command_like_ctrl_c(source, output):
    collection(source, 40)
    program = """
from rsretrieval.cli import main
from rsretrieval.features import _job, load_encoder
stopping = Colour(lambda batch: batch == 3 and os.kill(os.getpid(), signal.SIGTERM))
_job.load_encoder = lambda *_, **__: load_encoder(stopping)
main(["embed", str(source), "-o", str(output)])
"""
    process = python(PRELUDE + program, source, output, stderr=subprocess.PIPE)
    assert process.communicate()[1].splitlines()[-1] == "Error: Interrupted."
    assert process.returncode == 1
    assert len(stored(output)) == 12


def test_a_full_disk(source, output):
    colours = collection(source, 30)
    program = """
import resource
def fill(batch):
    if batch == 4:
        resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
run(source, output, model=Colour(fill))
"""
    process = python(PRELUDE + program, source, output, stderr=subprocess.PIPE)
    assert "StorageError: Cannot write" in process.communicate()[1].splitlines()[-1]
    assert not list(output.glob(".*"))
    assert_resumes(source, output, colours, done=16)


@pytest.mark.parametrize("seconds_a_batch", [1, 14, 29, 50])
def test_a_part_is_committed_at_least_every_minute(source, output, monkeypatch, seconds_a_batch):
    collection(source, 4 * (130 // seconds_a_batch + 1))
    clock, commits = SimpleNamespace(now=0), [0]
    monkeypatch.setattr(_folder_writer, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def tick(_):
        if len(list(output.glob("*.parquet"))) == len(commits):
            commits.append(clock.now)
        clock.now += seconds_a_batch
        assert clock.now - commits[-1] <= 60

    run(source, output, model=Colour(tick))
    assert 2 <= len(commits) - 1 <= 5


def test_a_source_that_vanishes_midway_leaves_the_job_unfinished(source, output, tmp_path):
    colours = collection(source, 90)
    vanishing = Colour(lambda batch: batch == 1 and source.rename(tmp_path / "away"))
    with pytest.raises(RSRetrievalError, match="source has vanished"):
        run(source, output, model=vanishing, threads=2)
    (tmp_path / "away").rename(source)
    assert_resumes(source, output, colours, done=len(stored(output)))


@pytest.mark.parametrize(
    ("first", "second"), [(None, None), (None, (0, 2)), ((0, 2), (2, 2)), ((0, 2), (1, 3))]
)
def test_a_job_that_would_overlap_another_is_refused(source, output, first, second):
    collection(source, 12)

    def intrude(_):
        with pytest.raises(RSRetrievalError, match=r"Another job.* is writing"):
            run(source, output, shard=second)

    encoder = Colour(intrude)
    assert run(source, output, shard=first, model=encoder).embedded == len(stored(output))
    assert encoder.batches


def test_a_shard_with_other_settings_is_refused_before_any_part_exists(source, output):
    collection(source, 12)

    def intrude(_):
        with pytest.raises(RSRetrievalError, match="colour, not builtin"):
            run(source, output, shard=(1, 2), model="builtin")

    assert run(source, output, shard=(0, 2), model=Colour(intrude)).embedded


def test_shards_at_once_also_over_parts_that_they_share(source, output, tmp_path, small_parts):
    colours = collection(source, 60)
    run(source, output)
    for number, name in enumerate(list(colours)):
        if number % 5 == 0:
            (source / name).unlink()
            del colours[name]
        elif number % 2:
            colours[name] = [number, 99, 99]
            paint(source / name, colours[name])
    program = """
gate = Path(sys.argv[4])
(gate / sys.argv[3]).touch()
wait_for(lambda: len(list(gate.iterdir())) == 3)
print(run(source, output, shard=(int(sys.argv[3]), 3)).embedded)
"""
    gate = tmp_path / "gate"
    gate.mkdir()
    shards = [
        python(PRELUDE + program, source, output, number, gate, stdout=subprocess.PIPE)
        for number in (1, 2, 3)
    ]
    wait_for(lambda: all(shard.poll() is not None for shard in shards))
    assert sum(int(shard.communicate()[0]) for shard in shards) == 24
    assert stored(output) == colours
    assert len(read_all(output)[0]) == 48


def test_a_missing_or_outdated_shard_is_named(source, output):
    colours = collection(source, 30)
    assert not any(run(source, output, shard=(number, 3)).finished for number in (0, 2))
    with pytest.raises(RSRetrievalError, match="shard 1/3 did not finish"):
        open_features(output)
    assert run(source, output, shard=(1, 3)).finished
    assert run(source, output, shard=(2, 3)).finished
    assert stored(output) == colours

    paint(source / "a/0000.png", (1, 1, 1))
    run(source, output, shard=(1, 3))
    with pytest.raises(RSRetrievalError, match="shard 0/3, 2/3 did not finish"):
        open_features(output)
    assert run(source, output).finished


def test_more_shards_than_scenes(source, output):
    colours = collection(source, 2)
    assert [run(source, output, shard=(n, 5)).finished for n in range(5)] == [False] * 4 + [True]
    assert stored(output) == colours


def test_without_locks_one_job_is_warned_and_shards_are_refused(
    source, output, monkeypatch, caplog
):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    collection(source, 3)
    monkeypatch.setattr(fcntl, "flock", unsupported)
    assert run(source, output).finished
    assert "has no locks" in caplog.text
    with pytest.raises(RSRetrievalError, match="--shard needs"):
        run(source, output, shard=(0, 2))
