import errno
import fcntl
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from rsretrieval._atomic import atomic_write, sweep
from rsretrieval._errors import StorageError
from support.index_isolation import exit_code, start


def write(path, data):
    with atomic_write(path) as file:
        file.write(data)


def die_writing(path):
    with atomic_write(path):
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("name", ["out", "new/folder/out", "é" * 127])
def test_output_appears_only_when_whole(tmp_path, name):
    target = tmp_path / name
    with atomic_write(target) as file:
        file.write(b"whole")
        assert not target.exists()
    assert target.read_bytes() == b"whole"
    assert list(target.parent.iterdir()) == [target]


def test_a_failure_keeps_the_former_file(path):
    write(path, b"former")
    with pytest.raises(StorageError, match=r"index\.rsr: No space.*Free"), atomic_write(path):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert path.read_bytes() == b"former"
    assert list(path.parent.iterdir()) == [path]


def test_links_and_modes_are_kept(path):
    write(path, b"former")
    path.chmod(0o640)
    link = path.with_name("link")
    link.symlink_to(path)
    write(link, b"new")
    assert link.is_symlink() and path.read_bytes() == b"new"
    assert path.stat().st_mode & 0o777 == 0o640


def test_only_regular_files_are_replaced(path):
    os.mkfifo(path)
    with pytest.raises(StorageError, match="not a regular file"):
        write(path, b"new")
    assert path.is_fifo()


def test_writers_of_one_path_take_turns(path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda turn: write(path, bytes([turn]) * 50_000), range(24)))
    assert len(set(path.read_bytes())) == 1
    assert list(path.parent.iterdir()) == [path]


def test_sweep_takes_what_the_dead_left_and_spares_the_living(tmp_path, path):
    assert exit_code(start(die_writing, tmp_path / "dead")) == -signal.SIGKILL
    with atomic_write(path):
        assert len(list(tmp_path.iterdir())) == 2
        sweep(tmp_path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_system_without_locks(path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    assert exit_code(start(die_writing, path)) == -signal.SIGKILL
    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(StorageError, match="Another program"), atomic_write(path):
        write(path, b"second")
    assert path.read_bytes() == b"second"
    assert list(path.parent.iterdir()) == [path]
