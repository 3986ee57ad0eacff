"""One committed state of a catalog. It never changes, so any thread may use it."""

from __future__ import annotations

import copy
import json
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import FormatError, InputError, RSRetrievalError
from rsretrieval.catalog._conditions import Mask
from rsretrieval.catalog._filters import Filter, date_columns
from rsretrieval.catalog._origins import Origins, is_at_hand, is_origin, is_place, places
from rsretrieval.catalog._records import Records
from rsretrieval.catalog._records._blocks import pieces
from rsretrieval.catalog._records._chunks import decoding
from rsretrieval.catalog._records._segments import Recent
from rsretrieval.catalog._records._spatial import Rows
from rsretrieval.datasets.files import NetworkError, is_url, network_allowed
from rsretrieval.datasets.pixels import Pixels, ReadOptions, read_pixels, thumbnail
from rsretrieval.features.encoders import describe_spec
from rsretrieval.index.store import IndexState

if TYPE_CHECKING:
    from PIL.Image import Image

    from rsretrieval.datasets.scene import Scene, Window

RECORDS_VERSION = 2
ENCODER_SECTION = "encoder"

_CACHED_FILTERS = 4
_NO_ENCODER = "none: the embeddings were made elsewhere"
_log = logging.getLogger(__name__)


def new_meta() -> dict[str, Any]:
    """The catalog's JSON for an index without scenes. docs/records.md explains each key."""
    return {
        "version": RECORDS_VERSION,
        "encoder": None,
        "dataset": None,
        "features": None,
        "origins": [{"root": None, "samples": [], "prefix": "", "read_options": {}}],
        "attributes": [],
        "segments": [],
    }


class Selection:
    """The scenes that pass a filter. Only `mask` costs in proportion to the whole index."""

    def __init__(self, index: IndexState, rows: Rows) -> None:
        self._index = index
        self.rows = rows[index.is_live(rows)]
        self.rows.flags.writeable = False

    @cached_property
    def scope(self) -> Any:
        """For the `mask` of the index's search."""
        return self._index.filter(self.rows)

    @property
    def mask(self) -> Mask:
        mask = np.zeros(self._index.issued, bool)
        mask[self.rows] = True
        return mask

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, row: int) -> bool:
        place = self.rows.searchsorted(row)
        return bool(place < len(self.rows) and self.rows[place] == row)


class Snapshot:
    def __init__(self, index: IndexState, root: str | None, allow_network: bool = False) -> None:
        self.index = index
        self.path = index.path
        self.home = self.path.resolve().parent
        self.meta = _checked_meta(index)
        self.origins = Origins(self.meta["origins"], self.home, root)
        if root is not None:
            self.origins.root(0)  # warns of a wrong one, also if no path is ever read
        self.records = Records(index, self.meta, self.origins)
        self._allow_network = allow_network
        self._selections = Recent(_CACHED_FILTERS)
        self._warned: set[str] = set()

    @property
    def features(self) -> Path | None:
        """The embeddings that the index was built from, if they are still to be found."""
        known = places(self.meta["features"], self.home) if self.meta["features"] else []
        return next(filter(Path.exists, map(Path, known)), None)

    def info(self) -> dict[str, Any]:
        spec = self.meta["encoder"]
        described = {
            "scenes": self.index.count,
            "encoder": spec,
            "encoder_description": describe_spec(spec) if spec else _NO_ENCODER,
            "dataset": self.meta["dataset"],
            "root": self.origins.root(0),
            "read_options": self.meta["origins"][0]["read_options"],
            "labels": self.records.labels(),
            "columns": self.records.column_names(),
            "date_columns": list(dict.fromkeys(c.name for c in date_columns(self.records))),
            "learned": self.meta.get("learned"),
        }
        return self.index.info() | copy.deepcopy(described)

    # Which rows

    @cached_property
    def live(self) -> Mask:
        """For each row number ever given, whether that scene is still in the index."""
        live = self.index.live_rows()
        live.flags.writeable = False
        return live

    def is_live(self, rows: ArrayLike) -> Mask:
        return self.index.is_live(np.asarray(rows, np.int64))

    def select(self, wanted: Filter) -> Selection | None:
        """None if nothing is asked."""
        if not wanted:
            return None
        return self._selections.get(
            wanted, lambda: Selection(self.index, wanted.rows(self.records))
        )

    def scenes(self, wanted: Filter) -> Iterator[Scene]:
        """The records of the scenes that pass, in row order."""
        if (selection := self.select(wanted)) is not None:
            runs = (selection.rows[span] for span in pieces(len(selection), 4096))
        else:
            spans = (np.arange(s.start, s.stop) for s in pieces(len(self.records), 4096))
            runs = (rows[self.is_live(rows)] for rows in spans)
        return (scene for rows in runs for scene in self.records.scenes(rows))

    def rows_of(self, ids: Iterable[str]) -> dict[str, int]:
        """The rows of those of the ids that are in the index."""
        found = list(self.records.rows_by_id(ids))
        if self.index.count == self.index.issued:
            return dict(found)
        live = self.is_live([row for _, row in found]).tolist()
        return {name: row for (name, row), is_live in zip(found, live, strict=True) if is_live}

    def row_of(self, name: str) -> int:
        row = self.rows_of([name]).get(name)
        if row is None:
            raise self.no_such_scene(name)
        return row

    def cut_from(self, images: list[str]) -> list[tuple[str, Window | None, int]]:
        """The image, window and row of the scenes that were cut from these images."""
        found = list(self.records.rows_by_path(images))
        live = self.is_live([row for _, _, row in found]).tolist()
        return [scene for scene, is_live in zip(found, live, strict=True) if is_live]

    def no_such_scene(self, name: str) -> InputError:
        """The error for an unknown id, with an id that shows what they look like."""
        images = [str(Path(root, name).absolute()) for root in (self.origins.root(0) or ".", ".")]
        rows = [row for _, _, row in self.cut_from(images)] if "\0" not in name else []
        rows += [int(self.live.argmax())] if self.index.count and not rows else []
        hint = f"Its ids look like {self.records.ids(rows[:1])[0]!r}." if rows else "It is empty."
        return InputError(f"There is no scene {name!r} in {self.path}. {hint}")

    def vectors(self, ids: Iterable[str]) -> NDArray[np.float32]:
        known = self.rows_of(names := list(ids))
        rows = [known[name] if name in known else self.row_of(name) for name in names]
        return self.index.vectors(np.array(rows, np.int64))

    # Their imagery. An index may come from anyone, so nothing else reads a record's path.

    def read_options(self, row: int) -> ReadOptions:
        return self.origins.read_options(self.records.origin(row))

    def thumbnail(self, row: int, side: int, window: Window | None = None) -> Image | None:
        """None where the imagery is not at hand."""
        pixels = self.pixels(row, side, window)
        return None if pixels is None else thumbnail(pixels, side=side)

    def pixels(self, row: int, side: int | None, window: Window | None = None) -> Pixels | None:
        """A scene, or another window of its image. None where that is not at hand."""
        (path, own_window), origin = self.records.image(row), self.records.origin(row)
        imported = self.origins.stored[origin]["root"] is None
        if path and imported:
            path = None if is_url(path) else self._confined(path, origin)
        if not path:
            return None
        try:
            with network_allowed(self._allow_network):
                if not is_at_hand(path):
                    return None
                options = replace(self.origins.read_options(origin), min_valid=0)
                return read_pixels(path, window or own_window, options, side, plain=imported)
        except NetworkError:
            self._warn_once("Some scenes are remote. Give --allow-network to fetch their pictures.")
        except (RSRetrievalError, OSError) as error:
            _log.debug("No picture of row %s: %s", row, error)
        return None

    def _confined(self, path: str, origin: int) -> str | None:
        """Others' paths must lead to a file under --root, or else beside their embeddings."""
        described = self.origins.stored[origin].get("folder") or self.meta["features"]
        known = places(described, self.home) if described else []
        folders = [place if Path(place).is_dir() else str(Path(place).parent) for place in known]
        for root in folders if (given := self.origins.root(origin)) is None else [given]:
            for real in map(_real, (Path(root, path), Path(path))):
                if real.is_relative_to(_real(Path(root))) and is_at_hand(str(real)):
                    return str(real)
        if is_at_hand(path):
            self._warn_once(
                "Some paths of the imported embeddings lead out of the root, so they get no "
                "picture. If you trust them, give the folder that holds the images as --root."
            )
        return None

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s", message)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(str(path).replace("\0", "\N{REPLACEMENT CHARACTER}")))


def _is_learning_record(record: Any) -> bool:
    counts, shares = ("rows", "scenes", "labels", "k"), ("before", "after")
    return record is None or (
        all(type(record[key]) is int for key in counts)
        and all(type(record[key]) is float for key in shares)
    )


def _checked_meta(index: IndexState) -> dict[str, Any]:
    meta = index.attached_meta
    if meta is None:
        return new_meta() | {"segments": [{"rows": index.issued}]}
    version = meta.get("version")
    if isinstance(version, int) and version > RECORDS_VERSION:
        raise FormatError(
            f"The scene records of {index.path} have version {version}, newer than the "
            f"version {RECORDS_VERSION} that this release reads. Upgrade rsretrieval."
        )
    with decoding:
        if version == RECORDS_VERSION:
            stored = index.attached(ENCODER_SECTION, np.uint8, check=True)
            meta = meta | {"encoder": json.loads(stored.tobytes())}
        whole = (
            version in (1, RECORDS_VERSION)
            and meta.keys() >= new_meta().keys()
            and all(isinstance(meta[key], dict | None) for key in ("encoder", "dataset"))
            and (meta["encoder"] is None or describe_spec(meta["encoder"]) != "")
            and (meta["features"] is None or is_place(meta["features"]))
            and _is_learning_record(meta.get("learned"))
            and len(meta["origins"]) > 0
            and all(map(is_origin, meta["origins"]))
        )
    if not whole:
        raise index.damaged("its scene records do not describe its rows")
    return meta
