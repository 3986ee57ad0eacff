"""The job on a real local Ray.

Ray looks up its own address and may probe for a cloud, so it runs in a network namespace that has
only loopback.
"""

import importlib.util
import json
import os
import shutil
import subprocess

import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.features._ray import Pool, plan_pool
from support.jobs import collection, python, read_all, run, stop_at, stored
from support.native import unavailable

PROGRAM = """
import fcntl, json, os, socket, struct, sys
from pathlib import Path

with socket.socket() as control:  # SIOCSIFFLAGS with IFF_UP: `ip link set lo up`
    fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 1))

from rsretrieval import RSRetrievalError
from support.jobs import *

source, output, log = map(Path, sys.argv[1:])

def note_and_die_once(batch):
    (log / f"{os.getpid()}-{batch}").touch()
    if batch == 3 and not (log.parent / "killed").exists():
        (log.parent / "killed").write_text(str(os.getpid()))
        die()

summary = run(source, output, model=Colour(note_and_die_once), ray=True, threads=1)
print(json.dumps([os.getpid(), summary.embedded, summary.unchanged, summary.bad]))
"""


@pytest.fixture
def isolated(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # Ray keeps files there.
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    if not importlib.util.find_spec("ray"):
        unavailable('needs Ray: pip install ".[ray]"')
    command = ["unshare", "-n" if os.geteuid() == 0 else "-rn"]
    if not shutil.which("unshare") or subprocess.run([*command, "true"]).returncode:
        unavailable("needs a network namespace (unshare -n), to keep Ray on loopback")
    return command


def test_ray_resumes_a_local_job_and_survives_a_killed_worker(isolated, source, output, tmp_path):
    colours = collection(source, 100)
    (source / "c" / "bad.png").write_text("no")
    with pytest.raises(KeyboardInterrupt):
        run(source, output, model=stop_at(2))
    log = tmp_path / "log"
    log.mkdir()
    process = python(PROGRAM, source, output, log, prefix=isolated, stdout=subprocess.PIPE)
    try:
        printed = process.communicate(timeout=300)[0]
    finally:
        process.terminate()
    driver, *counts = json.loads(printed.splitlines()[-1])

    assert counts == [92, 8, 1]
    assert stored(output) == colours
    run(source, tmp_path / "local")
    assert read_all(output)[0].equals(read_all(tmp_path / "local")[0])
    workers = {path.name.split("-")[0] for path in log.iterdir()}
    assert workers > {(tmp_path / "killed").read_text()}
    assert str(driver) not in workers
    assert len(workers) < len(list(log.iterdir())) / 2, "an actor's model serves many tasks"


@pytest.mark.parametrize(
    ("nodes", "options", "pool"),
    [
        ([{"CPU": 2}], {}, Pool("cpu", 1, 2)),
        ([{}, {"CPU": 16}, {"CPU": 8}], {}, Pool("cpu", 6, 4)),
        ([{"CPU": 16}], {"cores": 2}, Pool("cpu", 8, 2)),
        ([{"CPU": 64}, {"CPU": 8, "GPU": 4}], {}, Pool("gpu", 4, 2)),
        ([{"CPU": 8, "GPU": 1}], {"builtin": True}, Pool("builtin", 8, 1)),
        ([{}], {}, Pool("cpu", 1, 4)),
    ],
)
def test_actors_fit_the_cluster(nodes, options, pool):
    assert plan_pool(nodes, **{"builtin": False, "cores": None} | options) == pool


def test_actors_that_fit_no_node_are_refused():
    with pytest.raises(RSRetrievalError, match="largest has 2 cores"):
        plan_pool([{"CPU": 2}], builtin=False, cores=3)
