"""Where the imagery is. Records hold paths relative to an origin, so that it can move."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsretrieval.datasets.files import join as join_path
from rsretrieval.datasets.pixels import ReadOptions
from rsretrieval.datasets.scene import scene_exists

_log = logging.getLogger(__name__)


def describe_place(place: str | Path, home: Path) -> dict[str, str]:
    """A path, both as it is and as seen from `home`, the index's folder."""
    relative = os.path.relpath(os.path.realpath(place), home)
    return {"absolute": os.path.normpath(Path(place).absolute()), "relative": relative}


def places(described: dict[str, str], home: Path) -> list[str]:
    """Where that path may be now. A copy that came along with the index goes first."""
    near, recorded = os.path.normpath(home / described["relative"]), described["absolute"]
    return [recorded] if os.path.realpath(recorded) == near else [near, recorded]


def join(root: str | None, path: str) -> str:
    return path if root is None else join_path(root, path)


class Origins:
    """The sources of an index's scenes: that of the build, then those of additions.

    Each is JSON: `root` (a described place, or null for others' embeddings), `samples` (a few of
    its paths, by which the root is recognised), the `prefix` of its ids, and `read_options`.
    """

    def __init__(self, stored: Sequence[dict[str, Any]], home: Path, given: str | None) -> None:
        self.stored = stored
        self._home = home
        self._given = given
        self._roots: dict[int, str | None] = {}

    def __len__(self) -> int:
        return len(self.stored)

    def read_options(self, origin: int) -> ReadOptions:
        return ReadOptions.from_json(self.stored[origin]["read_options"])

    def root(self, origin: int) -> str | None:
        if origin not in self._roots:
            self._roots[origin] = self._find(origin)
        return self._roots[origin]

    def spellings(self, paths: Sequence[str]) -> dict[tuple[int, str], str]:
        """Each (origin, stored path) that would mean one of these absolute paths."""
        real = {path: os.path.realpath(path) for path in paths}
        found = {}
        for origin in range(len(self)):
            root = self.root(origin)
            real_root = root and os.path.realpath(root)
            for path, real_path in real.items():
                found[origin, path] = found[origin, real_path] = path
                if root is not None:
                    found[origin, os.path.relpath(path, root)] = path
                    if (real_path, real_root) != (path, root):
                        found[origin, os.path.relpath(real_path, real_root)] = path
        return found

    def _find(self, origin: int) -> str | None:
        described = self.stored[origin]["root"]
        if self._given is not None and origin == 0:
            if self.stored[0]["samples"] and not self._holds(self._given, 0):
                _log.warning(
                    "%s is not under the root %s. Give the folder that the scene ids start from.",
                    self.stored[0]["samples"][0],
                    self._given,
                )
            return self._given
        if described is None:
            return self._given
        candidates = places(described, self._home)
        if self._given is not None:
            # Added imagery may have moved along with the rest, or been gathered in with it.
            first = self.stored[0]["root"] or described
            along = os.path.relpath(described["absolute"], first["absolute"])
            inside = Path(described["absolute"]).name
            candidates = [join(self._given, along), join(self._given, inside), *candidates]
        held = (root for root in candidates if self._holds(root, origin))
        return next(held, str(described["absolute"]))

    def _holds(self, root: str, origin: int) -> bool:
        return any(scene_exists(join(root, path)) for path in self.stored[origin]["samples"])
