"""Output that appears whole or not at all, and the locks that keep writers apart."""

import errno
import fcntl
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rsretrieval._errors import RSRetrievalError, StorageError

_SUFFIX = ".rsr-tmp"
_LONGEST_NAME = 200  # bytes; leaves room for the suffix within the usual limit of 255
_UNSUPPORTED = {errno.EINVAL, errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
_REMEDIES = {
    errno.ENOSPC: "Free some space or choose another disk.",
    errno.EDQUOT: "Free some space or choose another disk.",
    errno.EFBIG: "Choose a disk that takes larger files.",
}


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a seekable, readable file that replaces `path` if the block ends without an error.

    Missing folders are made. A target has one temporary name, locked while in use, so writers
    of one path take turns, and each clears away what a killed one left.
    """
    with storage_errors(path):
        mode = _mode_to_keep(Path(path))
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = _temporary_name(target)
        descriptor = _create_locked(temporary)
        try:
            with open(descriptor, "r+b", closefd=False) as file:
                yield file
            if mode is not None:
                with suppress(OSError):  # FAT has no modes
                    os.fchmod(descriptor, mode)
            sync(descriptor)
            if not is_at(descriptor, temporary):
                raise StorageError(f"Another program is writing {path}. Try again once it is done.")
            temporary.replace(target)
            _sync_folder(target.parent)
        finally:
            if is_at(descriptor, temporary):
                temporary.unlink()
            release(descriptor)


def sweep(folder: str | os.PathLike[str]) -> None:
    """Delete what killed writers left in a folder whose file names do not come round again."""
    for temporary in Path(folder).glob(f".*{_SUFFIX}"):
        with suppress(OSError):
            _remove_abandoned(temporary, wait=False)


def clear_leftover(path: str | os.PathLike[str]) -> None:
    """Delete what a killed writer of `path` left."""
    with suppress(OSError):
        _remove_abandoned(_temporary_name(Path(os.path.realpath(path))), wait=False)


@contextmanager
def storage_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the system's refusal of a write into a StorageError that names `path`."""
    try:
        yield
    except RSRetrievalError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Check that the place exists and is writable.")
        raise StorageError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error


def lock(descriptor: int, *, wait: bool = True) -> bool:
    """Take a file's exclusive lock. False if the file system has none; BlockingIOError if held."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return False
    return True


def release(descriptor: int) -> None:
    """Unlock and close. Closing alone would leave the lock with a forked child or a mapping."""
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


def is_at(descriptor: int, path: Path) -> bool:
    """Whether `path` still names the open file."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def sync(descriptor: int) -> None:
    """Put a file's content on the medium."""
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):  # macOS's fsync stops at the drive's cache
        with suppress(OSError):
            fcntl.fcntl(descriptor, full_sync)
            return
    os.fsync(descriptor)


def _mode_to_keep(target: Path) -> int | None:
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "not a regular file"
        raise StorageError(f"Cannot write {target}: it is {kind}. Give the name of a file.")
    return stat.S_IMODE(mode)


def _temporary_name(target: Path) -> Path:
    name = os.fsencode(target.name)
    stem = target.name if len(name) <= _LONGEST_NAME else hashlib.sha256(name).hexdigest()
    return target.with_name(f".{stem}{_SUFFIX}")


def _create_locked(temporary: Path) -> int:
    while True:
        try:
            descriptor = os.open(temporary, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            with suppress(FileNotFoundError):
                _remove_abandoned(temporary, wait=True)
            continue
        lock(descriptor)
        # Until it was locked, another writer could take it for abandoned.
        if is_at(descriptor, temporary):
            return descriptor
        release(descriptor)


def _remove_abandoned(temporary: Path, *, wait: bool) -> None:
    access = os.O_RDWR if os.access(temporary, os.W_OK) else os.O_RDONLY  # NFS locks need RDWR
    descriptor = os.open(temporary, access | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        # Without locks only a writer of this very name may assume that the file is abandoned.
        if (lock(descriptor, wait=wait) or wait) and is_at(descriptor, temporary):
            temporary.unlink()
    finally:
        release(descriptor)


def _sync_folder(folder: Path) -> None:
    # The file is in place by now, and some file systems cannot sync a folder.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
