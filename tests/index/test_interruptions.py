"""Writers that are killed, interrupted, out of disk or not allowed to write."""

import itertools
import os
import resource
import signal
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import StorageError
from rsretrieval._threads import ordered_map
from rsretrieval.index import EdgeANN
from rsretrieval.index._container import SectionWriter
from rsretrieval.index._trees import Tree
from support.index_isolation import exit_code, isolated, start
from support.vectors import clustered

VECTORS = clustered(400, 8)
CHANGES = {
    "build": lambda index, build: build(VECTORS[:90]),
    "add": lambda index, build: index.add(VECTORS[100:]),
    "remove": lambda index, build: index.remove(range(1, 40)),
    "compact": lambda index, build: index.compact(),
}


@pytest.fixture(params=CHANGES)
def change(request, build, path):
    index = build(VECTORS[:60])
    index.add(VECTORS[60:70])
    index.remove([0])
    return lambda: CHANGES[request.param](EdgeANN.open(path), build)


def state(path):
    with EdgeANN.open(path) as index:
        index.verify()
        return index.info()["added"], index.search(VECTORS[0], 1000)[0].tolist()


def die_at_step(step, change):
    """Count the steps that reach the disk, and die before or after one of them."""
    steps = itertools.count()

    def mortal(function):
        def call(*args):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*args)

        return call

    def append(self, data, append=SectionWriter._append):
        append(self, data)
        self._file.flush()

    SectionWriter._append = mortal(append)
    for name in ("fsync", "pwrite", "ftruncate", "close"):
        setattr(os, name, mortal(getattr(os, name)))
    change()


def test_a_kill_at_any_step_leaves_the_old_state_or_the_new(change, path):
    content, old = path.read_bytes(), state(path)
    change()
    finished, new = path.read_bytes(), state(path)
    seen = []
    for step in itertools.count():
        path.write_bytes(content)
        code = exit_code(start(die_at_step, step, change))
        seen.append([old, new].index(state(path)))
        if code == 0:
            break
        assert code == -signal.SIGKILL
        if seen[-1] == 0:
            change()
        assert path.read_bytes() == finished
        assert list(path.parent.iterdir()) == [path]
    assert seen == sorted(seen) and seen.count(0) >= 3 and seen.count(1) >= 2


def test_an_update_clears_what_a_killed_build_left(build, path):
    index = build(VECTORS)
    assert exit_code(start(die_at_step, 3, lambda: build(VECTORS[:9]))) == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2
    index.remove([0])
    assert list(path.parent.iterdir()) == [path]


def test_the_header_is_written_only_once_the_data_is_on_the_disk(build, monkeypatch):
    index, calls = build(VECTORS[:9]), []
    monkeypatch.setattr("rsretrieval._atomic.sync", lambda _: calls.append("sync"))
    monkeypatch.setattr(os, "pwrite", lambda *args, w=os.pwrite: calls.append(w(*args)))
    index.add(VECTORS)
    assert calls == ["sync", 64, "sync"]


def test_a_full_disk_leaves_the_index_whole_and_no_litter(change, path):
    content = path.read_bytes()

    def out_of_room(room):
        _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
        try:
            with pytest.raises(StorageError, match="Cannot write"):
                change()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))  # to report a failure

    change()
    needed = path.stat().st_size
    path.write_bytes(content)
    for room in (100, needed - 200, needed - 1):
        assert exit_code(start(out_of_room, room)) == 0
        assert path.read_bytes() == content
        assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("can_allocate", [True, False])
@isolated
def test_large_scratch_claims_its_room_first_and_has_no_name(path, can_allocate):
    if not can_allocate:  # as on macOS
        vars(os).pop("posix_fallocate", None)
    with atomic_write(path) as file:
        scratch = SectionWriter(file, path).scratch(np.uint16, (4100, 4100))
    scratch[-1, -1] = 7
    assert scratch.sum() == 7 and not scratch.flags.owndata
    assert list(path.parent.iterdir()) == [path]
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 24,) * 2)
    with pytest.raises(StorageError, match="Cannot write"), atomic_write(path) as file:
        SectionWriter(file, path).scratch(np.uint16, (4100, 4100))


@pytest.mark.parametrize("threads", [1, 2])
@isolated
def test_ctrl_c_stops_a_build_and_leaves_the_former_index(build, layout, path, threads):
    build(VECTORS)
    content, running = path.read_bytes(), threading.active_count()
    vectors = np.random.default_rng(0).random((300_000, 32), np.float32)
    options = {"trees": 10_000} if layout == "forest" else {}  # hours of work

    def open_and_interrupt(*args, begin=SectionWriter.__init__):
        begin(*args)
        signal.setitimer(signal.ITIMER_PROF, 0.2)

    SectionWriter.__init__ = open_and_interrupt
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        build(vectors, threads=threads, **options)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]
    assert threading.active_count() <= running


@pytest.mark.parametrize("threads", [1, 2])
@isolated
def test_ctrl_c_stops_a_batch(build, threads):
    index = build(VECTORS[:9, :4], exact=True)
    index.add(np.random.default_rng(0).random((50_000, 4)))
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    queries = np.zeros((10_000_000, 4), np.float32)  # many minutes of work
    signal.setitimer(signal.ITIMER_PROF, 0.1)
    with pytest.raises(KeyboardInterrupt):
        index.search(queries, 1, exact=True, threads=threads)


def test_an_interrupted_map_aborts_the_running_calls_and_drops_the_rest():
    stop, begun = threading.Event(), []

    def work(item):
        begun.append(item)
        if item == 0:
            raise KeyboardInterrupt
        assert stop.wait(60)

    with pytest.raises(KeyboardInterrupt):
        list(ordered_map(work, range(1000), 2, abort=stop.set))
    assert stop.is_set() and len(begun) <= 5


def test_a_tree_stops_growing_when_told():
    tree = Tree(VECTORS, 5, 4, 0, np.ones(1, np.uint8))
    tree.grow(0, 0, len(VECTORS), True)
    assert not tree.nodes.any()


def test_a_read_only_folder_can_be_searched_and_refuses_changes(build):
    def as_a_user(path):
        if os.geteuid() == 0:  # no folder is read-only to root
            os.setuid(65534)
        index = EdgeANN.open(path)
        assert index.search(VECTORS[5], 1)[0] == 5
        index.verify()
        for change in CHANGES.values():
            with pytest.raises(StorageError, match="Permission denied"):
                change(index, lambda vectors: build(vectors, path=path))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "index.rsr"
        build(VECTORS, path=path).verify()
        path.chmod(0o444)
        path.parent.chmod(0o555)
        assert exit_code(start(as_a_user, path)) == 0
