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
from support.jobs import collection, paint, python, read_all, run, stop_at, stored
from support.native import unavailable

PRELUDE = """
import fcntl, json, os, socket, struct, sys
from pathlib import Path

with socket.socket() as control:  # SIOCSIFFLAGS with IFF_UP: `ip link set lo up`
    fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 1))

from support.jobs import *

source, output, log = map(Path, sys.argv[1:])
"""
# One worker dies by chance, and every worker dies of the scene whose colour is 66.
LOCAL = """
def note_and_die_once(batch):
    (log / f"{os.getpid()}-{batch}").touch()
    if batch == 3 and not (log.parent / "killed").exists():
        (log.parent / "killed").write_text(str(os.getpid()))
        die()

class Fragile(Colour):
    def prepare(self, pixels):
        if pixels.data[2, 0, 0] == 66:
            die()
        return super().prepare(pixels)

summary = run(source, output, model=Fragile(note_and_die_once), ray=True, threads=1)
print(json.dumps([os.getpid(), summary.embedded, summary.unchanged, summary.bad]))
"""
# A head without cores, and two workers that each declare a GPU. Midway, one node is killed.
CLUSTER = """
import ray
from ray.cluster_utils import Cluster

small = {"object_store_memory": 80 << 20, "include_dashboard": False}
cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, **small})
try:
    nodes = [cluster.add_node(num_cpus=1, num_gpus=1, **small) for _ in range(2)]
    raylets = {node.node_id: node.all_processes["raylet"][0].process.pid for node in nodes}

    def note_and_kill_a_node(batch):
        node = ray.get_runtime_context().get_node_id()
        (log / f"{node}-{len(ray.get_gpu_ids())}").touch()
        if batch == 5 and not (log.parent / "killed").exists():
            (log.parent / "killed").write_text(node)
            os.kill(raylets[node], signal.SIGKILL)
            die()

    def gpus_of_a_run(output, **options):
        run(source, output, model=Colour(note_and_kill_a_node), ray=cluster.address, **options)
        notes = [path.name for path in log.iterdir()]
        for name in notes:
            (log / name).unlink()
        return sorted(int(name[-1]) for name in notes)

    on_gpus = gpus_of_a_run(output)
    print(json.dumps([on_gpus, gpus_of_a_run(output.with_name("on-cpu"), device="cpu")]))
finally:
    cluster.shutdown()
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


def on_ray(program, isolated, source, output):
    """What the program prints last, and the folder for its notes."""
    log = output.with_name("log")
    log.mkdir()
    process = python(
        PRELUDE + program, source, output, log, prefix=isolated, stdout=subprocess.PIPE
    )
    try:
        printed = process.communicate(timeout=600)[0]
    finally:
        process.terminate()
    assert process.returncode == 0
    return json.loads(printed.splitlines()[-1]), log


def test_ray_resumes_a_local_job_and_survives_killed_workers(isolated, source, output, tmp_path):
    colours = collection(source, 180)
    (source / "c" / "bad.png").write_text("no")
    paint(source / "c" / "deadly.png", (0, 0, 66))
    with pytest.raises(KeyboardInterrupt):
        run(source, output, model=stop_at(2))
    (driver, *counts), log = on_ray(LOCAL, isolated, source, output)

    assert counts == [172, 8, 2]
    assert "deadly.png,bad,It crashed each" in (tmp_path / "features.skipped.csv").read_text()
    (source / "c" / "deadly.png").unlink()
    assert stored(output) == colours
    run(source, tmp_path / "local")
    assert read_all(output)[0].equals(read_all(tmp_path / "local")[0])
    workers = {path.name.split("-")[0] for path in log.iterdir()}
    assert workers > {(tmp_path / "killed").read_text()}
    assert str(driver) not in workers
    assert len(workers) < len(list(log.iterdir())) / 2, "an actor's model serves many tasks"


def test_a_cluster_with_gpus_that_loses_a_node_gives_the_rows_of_a_plain_run(
    isolated, source, output, tmp_path
):
    colours = collection(source, 200)
    (on_gpus, on_cpu), _ = on_ray(CLUSTER, isolated, source, output)
    assert (tmp_path / "killed").exists()
    assert (on_gpus, on_cpu) == ([1, 1], [0])  # the GPUs held on each node that did any work
    run(source, tmp_path / "plain")
    for folder in (output, tmp_path / "on-cpu"):
        assert stored(folder) == colours
        assert read_all(folder)[0].equals(read_all(tmp_path / "plain")[0])
        assert run(source, folder, full_check=True).embedded == 0


@pytest.mark.parametrize(
    ("nodes", "options", "pool"),
    [
        ([{"CPU": 2}], {}, Pool("cpu", 1, 2)),
        ([{}, {"CPU": 16}, {"CPU": 8}], {}, Pool("cpu", 6, 4)),
        ([{"CPU": 16}], {"cores": 2}, Pool("cpu", 8, 2)),
        ([{"CPU": 64}, {"CPU": 8, "GPU": 4}], {}, Pool("gpu", 4, 2)),
        ([{"CPU": 8, "GPU": 1}], {"light": True}, Pool("light", 8, 1)),
        ([{"CPU": 8, "GPU": 1}], {"use_gpus": False}, Pool("cpu", 2, 4)),
        ([{}], {}, Pool("cpu", 1, 4)),
    ],
)
def test_actors_fit_the_cluster(nodes, options, pool):
    assert plan_pool(nodes, **{"light": False, "use_gpus": True, "cores": None} | options) == pool


def test_actors_that_fit_no_node_are_refused():
    with pytest.raises(RSRetrievalError, match="largest has 2 cores"):
        plan_pool([{"CPU": 2}], light=False, use_gpus=True, cores=3)
