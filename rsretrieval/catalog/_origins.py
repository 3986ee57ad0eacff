"""Where the imagery is. Records hold paths relative to an origin, so that it can move."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsretrieval._errors import FormatError, InputError
from rsretrieval.datasets.files import is_url, join
from rsretrieval.datasets.pixels import ReadOptions, inherit_options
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


class Origins:
    """The sources of an index's scenes: that of the build, then those of additions.

    Each is JSON: `root` (a described place, or null for others' embeddings), `samples` (a few of
    its paths, by which the root is recognised), the `prefix` of its ids, and `read_options`.
    Others' embeddings that were added also have the `folder` that held them.
    """

    def __init__(self, stored: Sequence[dict[str, Any]], home: Path, given: str | None) -> None:
        self.stored = stored
        self._home = home
        self._given = given
        self._roots: dict[int, str | None] = {}
        # Kept, since options remember which warnings they have given.
        self._options: dict[int, ReadOptions] = {}
        self._inherited: dict[int, ReadOptions] = {}

    def __len__(self) -> int:
        return len(self.stored)

    def read_options(self, origin: int) -> ReadOptions:
        """How its own scenes were read."""
        if origin not in self._options:
            try:
                self._options[origin] = ReadOptions.from_json(self.stored[origin]["read_options"])
            except (AttributeError, TypeError) as error:
                raise FormatError(
                    "The index's read options are damaged. Build it again."
                ) from error
        return self._options[origin]

    def options_for_others(self, origin: int) -> ReadOptions:
        """How a query or an addition is read: each option holds only for files of its kind."""
        if origin not in self._inherited:
            samples = [path for path in self.samples(origin) if not is_url(path)]
            self._inherited[origin] = inherit_options(self.read_options(origin), samples)
        return self._inherited[origin]

    def root(self, origin: int) -> str | None:
        if origin not in self._roots:
            self._roots[origin] = self._find(origin)
        return self._roots[origin]

    def locate(self, origin: int, path: str) -> str:
        """Where a stored path is now."""
        return path if (root := self.root(origin)) is None else join(root, path)

    def samples(self, origin: int) -> list[str]:
        """Where a few of its images are."""
        return [self.locate(origin, path) for path in self.stored[origin]["samples"]]

    def spellings(self, paths: Sequence[str]) -> dict[tuple[int, str], str]:
        """Each (origin, stored path) that would mean one of these absolute paths."""
        real = {path: path if is_url(path) else os.path.realpath(path) for path in paths}
        found = {}
        for origin in range(len(self)):
            root = self.root(origin)
            real_root = root and os.path.realpath(root)
            for path, real_path in real.items():
                found[origin, path] = found[origin, real_path] = path
                if root is not None and not is_url(path):
                    found[origin, os.path.relpath(path, root)] = path
                    if (real_path, real_root) != (path, root):
                        found[origin, os.path.relpath(real_path, real_root)] = path
        return found

    def _find(self, origin: int) -> str | None:
        described = self.stored[origin]["root"]
        if self._given is not None and origin == 0:
            if self.stored[0]["samples"] and not self._holds(self._given, 0):
                # The root may be an archive, which people think of as lying in their folder.
                inner = described and join(self._given, Path(described["absolute"]).name)
                if inner and Path(inner).is_file() and self._holds(inner, 0):
                    return str(inner)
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
        paths = (join(root, path) for path in self.stored[origin]["samples"])
        return any(not is_url(path) and is_at_hand(path) for path in paths)


def is_at_hand(path: str) -> bool:
    try:
        return scene_exists(path)
    except (InputError, OSError, ValueError):  # refused, unreadable, or no name of a file
        return False


def is_place(described: Any) -> bool:
    return all(_is_path(described[key]) for key in ("absolute", "relative"))


def is_origin(stored: Any) -> bool:
    """Whether stored JSON has the form that `Origins` relies on."""
    return (
        all(place is None or is_place(place) for place in (stored["root"], stored.get("folder")))
        and all(isinstance(text, str) for text in [*stored["samples"], stored["prefix"]])
        and isinstance(stored["read_options"], dict)
        and isinstance(stored["read_options"].get("meant_for", {}), dict)
    )


def _is_path(text: Any) -> bool:
    return isinstance(text, str) and text != "" and "\0" not in text
