"""One committed state of a catalog. It never changes, so any thread may use it."""

from __future__ import annotations

import copy
import logging
from collections.abc import Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rsretrieval._errors import FormatError, InputError, RSRetrievalError
from rsretrieval.catalog._conditions import Mask
from rsretrieval.catalog._filters import Filter, date_columns
from rsretrieval.catalog._origins import Origins, places
from rsretrieval.catalog._records import Records
from rsretrieval.catalog._records._kinds import NUMBER_KINDS, TEXT_KINDS
from rsretrieval.catalog._records._stored_blocks import Recent
from rsretrieval.datasets.pixels import ReadOptions, thumbnail
from rsretrieval.datasets.scene import scene_exists
from rsretrieval.features.encoders import describe_spec
from rsretrieval.index.store import ATTACHED, Searchable

if TYPE_CHECKING:
    from PIL.Image import Image

RECORDS_VERSION = 1

_CACHED_MASKS = 4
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


class Snapshot:
    def __init__(self, index: Searchable, root: str | None) -> None:
        self.index = index
        self.path = index.file.path
        self.home = self.path.resolve().parent
        self.meta = _checked_meta(index)
        self.origins = Origins(self.meta["origins"], self.home, root)
        self.records = Records(self.meta, partial(index.attached, dtype=np.uint8), self.origins)
        self._masks = Recent(_CACHED_MASKS)

    @property
    def features(self) -> Path | None:
        """The embeddings that the index was built from, if they are still to be found."""
        known = places(self.meta["features"], self.home) if self.meta["features"] else []
        return next(filter(Path.exists, map(Path, known)), None)

    @cached_property
    def live(self) -> Mask:
        """For each row number ever given, whether that scene is still in the index."""
        live = self.index.live_rows()
        live.flags.writeable = False
        return live

    def mask(self, wanted: Filter) -> Mask | None:
        """The rows that pass, removed ones perhaps among them; None if nothing is asked."""
        return self._masks.get(wanted, lambda: wanted.mask(self.records)) if wanted else None

    def rows_of(self, ids: Iterable[str]) -> dict[str, int]:
        """The rows of those of the ids that are in the index."""
        return {name: row for name, row in self.records.rows_by_id(ids) if self.live[row]}

    def row_of(self, name: str) -> int:
        row = self.rows_of([name]).get(name)
        if row is None:
            raise self.no_such_scene(name)
        return row

    def no_such_scene(self, name: str) -> InputError:
        """The error for an unknown id, with an id that shows what they look like."""
        image = [
            str(Path(self.origins.root(0) or ".", name).absolute()),
            str(Path(name).absolute()),
        ]
        rows = [row for _, _, row in self.records.rows_by_path(image) if self.live[row]]
        rows += [int(self.live.argmax())] if self.index.count else []
        hint = f"Its ids look like {self.records.scene(rows[0]).id!r}." if rows else "It is empty."
        return InputError(f"There is no scene {name!r} in {self.path}. {hint}")

    def read_options(self, row: int) -> ReadOptions:
        return self.origins.read_options(self.records.origin(row))

    def thumbnail(self, row: int, side: int) -> Image | None:
        """None where the imagery is not at hand."""
        scene = self.records.scene(row)
        if not scene.path or not scene_exists(scene.path):  # others' embeddings may name a URL
            return None
        try:
            return thumbnail(scene.path, scene.window, self.read_options(row), side)
        except RSRetrievalError as error:
            _log.debug("No thumbnail of %s: %s", scene.id, error)
            return None

    def info(self) -> dict[str, Any]:
        info = self.index.info()
        sections: dict[str, int] = {}
        for name, size in info["sections"].items():
            key = "records" if name.startswith(ATTACHED) else name
            sections[key] = sections.get(key, 0) + size
        spec = self.meta["encoder"]
        described = {
            "scenes": self.index.count,
            "sections": sections,
            "encoder": self.meta["encoder"],
            "encoder_description": describe_spec(spec) if spec else _NO_ENCODER,
            "dataset": self.meta["dataset"],
            "root": self.origins.root(0),
            "read_options": self.meta["origins"][0]["read_options"],
            "date_columns": [column.name for column in date_columns(self.records)],
            "labels": self.records.labels(),
            "columns": self.records.column_names(),
        }
        return info | copy.deepcopy(described)


def _checked_meta(index: Searchable) -> dict[str, Any]:
    meta = index.attached_meta
    if meta is None:
        return new_meta() | {"segments": [{"rows": index.issued}]}
    version = meta.get("version")
    if isinstance(version, int) and version > RECORDS_VERSION:
        raise FormatError(
            f"The scene records of {index.file.path} have version {version}, newer than the "
            f"version {RECORDS_VERSION} that this release reads. Upgrade rsretrieval."
        )
    try:
        whole = (
            version == RECORDS_VERSION
            and meta.keys() >= new_meta().keys()
            and sum(counts["rows"] for counts in meta["segments"]) == index.issued
            and all(kind in NUMBER_KINDS or kind in TEXT_KINDS for _, kind in meta["attributes"])
        )
    except (LookupError, TypeError, ValueError):
        whole = False
    if not whole:
        raise index.file.damaged("its scene records do not describe its rows")
    return meta
