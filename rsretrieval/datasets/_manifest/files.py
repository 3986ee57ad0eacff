"""Finds the files that a manifest names."""

import os
import re
import unicodedata
from pathlib import Path

from rsretrieval.datasets._band_files import scene_exists
from rsretrieval.datasets._dataset import absolute_path

_URL = re.compile(r"[a-zA-Z][\w+.-]+://|/vsi\w+/")
_WINDOWS_ROOT = re.compile(r"[a-zA-Z]:[\\/]|\\\\")


def locate(root: Path, written: str) -> str | None:
    """A path as a listing holds it, or None if it names no image."""
    if _URL.match(written):
        return None
    for path in _spellings(written):
        place = absolute_path(root, path)
        if scene_exists(place):
            return _below(root, place) or os.path.normpath(path)
    return None


def why_missing(written: str) -> str:
    if _URL.match(written):
        return "it is a URL; download or mount the imagery, and list local paths"
    if _WINDOWS_ROOT.match(written):
        return (
            "it is on a Windows drive or share; remove that part of the path, "
            "and give the folder that it stood for as --image-root"
        )
    return "there is no such file; paths start at the manifest's folder, or at --image-root"


def _spellings(written: str) -> list[str]:
    path = written.replace("\\", "/")
    if path.isascii():
        return [written] if path == written else [path, written]
    # macOS tools write an accent as a character of its own, and most others do not.
    return [path, written, *(unicodedata.normalize(form, path) for form in ("NFC", "NFD"))]


def _below(root: Path, place: str) -> str | None:
    prefix = f"{str(root).rstrip('/')}/"
    return place[len(prefix) :] if place.startswith(prefix) else None
