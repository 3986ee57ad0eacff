"""The folder of files that can always be made again: ONNX copies and hashes of weights."""

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

from rsretrieval._atomic import atomic_write


def cache_folder() -> Path:
    if chosen := os.environ.get("RSR_CACHE"):
        return Path(chosen).expanduser()
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "rsretrieval"


def cache_path(section: str, *key: object) -> Path:
    digest = hashlib.sha256(ascii(key).encode()).hexdigest()
    return cache_folder() / section / digest[:32]


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def remembered_hash(path: Path) -> str:
    """The file's hash, computed again only when the file has changed."""
    status = path.stat()
    stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    note = cache_path("hashes", str(path.resolve()), stamp)
    with suppress(OSError, UnicodeError):
        if len(known := note.read_text()) == len("sha256:") + 64:
            return known
    digest = file_hash(path)
    with suppress(OSError), atomic_write(note) as file:
        file.write(digest.encode())
    return digest
