"""Adds scenes to a catalog, each at most once."""

from __future__ import annotations

import dataclasses
import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rsretrieval._atomic import storage_errors
from rsretrieval._errors import InputError, UsageError
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval.catalog._hits import Added
from rsretrieval.catalog._indexing import appended, sampled
from rsretrieval.catalog._origins import describe_place, is_at_hand
from rsretrieval.catalog._records._blocks import Block, blocks_of
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets import Dataset, Scene, Window, open_dataset
from rsretrieval.datasets.columns import is_scene_table
from rsretrieval.datasets.files import is_folder, is_url, local_file, redact
from rsretrieval.datasets.pixels import ReadOptions, reading_change
from rsretrieval.features.embeddings import (
    RECORD_SCHEMA,
    Features,
    holds_embeddings,
    open_features,
)
from rsretrieval.features.encoders import BoundEncoder, spec_differences
from rsretrieval.features.extraction import embed_batches
from rsretrieval.index.store import Editor

Batches = Iterator[tuple[pa.RecordBatch, NDArray[Any]]]

_CHUNK = 4096
_MOST_LOGGED = 5
_MOST_COMPARED = 32
_log = logging.getLogger(__name__)


class Addition:
    """One call of `Catalog.add`, under the writers' lock."""

    def __init__(self, snapshot: Snapshot, *, replace: bool, prefix: str) -> None:
        if not isinstance(prefix, str):
            raise UsageError(f"The prefix must be text, not {prefix!r}.")
        self._snapshot = snapshot
        self._replace = replace
        self._prefix = prefix
        self._origins = [dict(origin) for origin in snapshot.meta["origins"]]
        self._root: str | None = None  # with the next two, set by _settle_origin
        self._origin = 0
        self._lead = "."
        self._outgoing: dict[str, set[int]] = {}  # new id: the rows that it would replace
        self._renewed: dict[str, int] = {}  # new id: the row that holds the same image
        self._removed: set[int] = set()
        self._namesake: str | None = None
        self._labels_stated = False
        self._counts = dict.fromkeys(("added", "replaced", "present", "skipped"), 0)

    def run(
        self,
        editor: Editor,
        source: Any,
        encoder: Callable[[], BoundEncoder],
        strict: bool,
        options: dict[str, Any],
    ) -> Added:
        snapshot = self._snapshot
        options = {name: value for name, value in options.items() if value not in (None, ())}
        has_encoder = snapshot.meta["encoder"] is not None
        is_path = isinstance(source, str | os.PathLike) and not is_url(os.fspath(source))
        if is_path and holds_embeddings(Path(source), has_encoder=has_encoder):
            batches = self._stored(open_embeddings(source, snapshot, options))
        else:
            bound = encoder()
            dataset = open_imagery(source, snapshot, options)
            self._labels_stated = is_path and _is_manifest(Path(source), dataset)
            batches = self._embedded(dataset, bound, strict)
        with storage_errors(snapshot.path), tempfile.TemporaryFile(dir=snapshot.home) as spill:
            self._commit(editor, self._blocks(batches, spill), spill)
        added = Added(**self._counts)
        if added.skipped and not (added.added or added.replaced or added.present):
            raise InputError("No scene of the source could be used, so nothing was added.")
        if self._namesake is not None:
            _log.warning(
                "Some scenes were left out because another image has their id, such as %r. "
                "Use --replace to replace those, or --prefix to keep both.",
                self._namesake,
            )
        return added

    def _commit(self, editor: Editor, blocks: Iterator[Block], vectors: IO[bytes]) -> None:
        if (first := next(blocks, None)) is None:
            return
        blocks = sampled(chain([first], blocks), self._origins[self._origin])
        attachment = appended(self._snapshot, self._origins, blocks)
        vectors.flush()
        mapped = np.memmap(vectors, np.float32, "r").reshape(-1, self._snapshot.index.dimension)
        editor.append(add=mapped, remove=sorted(self._removed), attachment=attachment)

    def _blocks(self, batches: Batches, spill: IO[bytes]) -> Iterator[Block]:
        for records, vectors in batches:
            for name in records["id"].to_pylist():
                rows = self._outgoing.pop(name, set())
                self._removed |= rows
                self._counts["replaced" if rows else "added"] += 1
            spill.write(np.ascontiguousarray(vectors, np.float32).tobytes())
            yield from blocks_of(records, self._root, self._origin)

    def _stored(self, features: Features) -> Batches:
        made = features.provenance
        if made is None:
            folder = features.path if features.path.is_dir() else features.path.parent
            place = describe_place(folder, self._snapshot.home)
            self._use_origin({"root": None, "prefix": "", "read_options": {}, "folder": place})
        else:
            self._settle_origin(made.root, made.read_options)
        vectors, first = features.vectors(self._snapshot.home), 0
        for batch in features.records(self._snapshot.home):
            names = [self._renamed(name) for name in batch["id"].to_pylist()]
            windows = [Window(*w) if w else None for w in batch["window"].to_pylist()]
            # Others' paths name a product that many rows share, not the scene itself.
            paths = batch["path"].to_pylist() if made else [None] * len(names)
            wanted = self._wanted(list(zip(names, paths, windows, strict=True)))
            batch = batch.set_column(batch.schema.get_field_index("id"), "id", pa.array(names))
            yield batch.filter(wanted), vectors[first + np.flatnonzero(wanted)]
            first += len(names)

    def _embedded(self, dataset: Dataset, encoder: BoundEncoder, strict: bool) -> Batches:
        self._settle_origin(str(dataset.root), dataset.read_options.to_json())
        for unlisted in dataset.skipped:
            self._skip(InputError(str(unlisted)), strict)
        with Progress("Adding", len(dataset)) as progress:
            scenes = self._new_scenes(dataset, progress)
            with closing(embed_batches(scenes, encoder, dataset.read_options)) as batches:
                for batch in batches:
                    for scene in batch.skipped:
                        self._skip(scene.as_error(), strict and not scene.empty)
                    progress.advance(len(batch.scenes) + len(batch.skipped))
                    yield self._records(batch.scenes, dataset), batch.vectors

    def _records(self, scenes: list[Scene], dataset: Dataset) -> pa.RecordBatch:
        """An image that is embedded anew keeps what was known of it and its source does not say."""
        rows = []
        for scene in scenes:
            row = _record(scene)
            if (former := self._renewed.pop(scene.id, None)) is not None:
                known = _record(self._snapshot.records.scene(former))
                if not self._labels_stated and scene.label == Path(scene.path).parent.name:
                    row["label"] = known["label"]  # not a guess from the folder's name
                row = known | {name: value for name, value in row.items() if value is not None}
            rows.append(row)
        schema = pa.schema([*RECORD_SCHEMA, *dataset.attribute_schema])
        records = pa.RecordBatch.from_pylist(rows, schema)
        for name in sorted({name for row in rows for name in row} - set(schema.names)):
            records = records.append_column(name, pa.array([row.get(name) for row in rows]))
        return records

    def _new_scenes(self, dataset: Dataset, progress: Progress) -> Iterator[Scene]:
        label = self._folder_label(dataset)
        for start in range(0, len(dataset), _CHUNK):
            scenes = [
                dataclasses.replace(s, id=self._renamed(s.id), label=s.label or label)
                for s in dataset[start : start + _CHUNK]
            ]
            wanted = self._wanted([(scene.id, scene.path, scene.window) for scene in scenes])
            progress.advance(wanted.count(False))
            yield from (scene for scene, new in zip(scenes, wanted, strict=True) if new)

    def _folder_label(self, dataset: Dataset) -> str | None:
        """The class of images given without their class folder, as a new build would label them."""
        labels, name = self._snapshot.records.labels(), dataset.root.name
        samples = self._origins[0]["samples"]
        by_folder = self._lead != "." and any(Path(path).parent.name in labels for path in samples)
        plain = dataset.settings["dataset"] == "folder" and not dataset.attribute_schema.names
        return name if plain and (name in labels or by_folder) else None

    def _skip(self, error: InputError, strict: bool) -> None:
        if strict:
            raise InputError(f"{error} Nothing was added.") from error
        self._counts["skipped"] += 1
        if self._counts["skipped"] <= _MOST_LOGGED:
            _log.warning("Skipped: %s", error)
        elif self._counts["skipped"] == _MOST_LOGGED + 1:
            _log.warning("After %s, further ones are only counted.", counted(_MOST_LOGGED, "skip"))

    def _settle_origin(self, root: str, read_options: dict[str, Any]) -> None:
        """Imagery under a known root keeps that root, and so gets the ids that a build gives."""
        known, home = self._snapshot.origins, self._snapshot.home
        self._root, stored = root, describe_place(root, home)
        for number, origin in enumerate(self._origins):
            if origin["root"] is None or self._prefix not in ("", origin["prefix"]):
                continue
            above = os.path.realpath(known.root(number) or "")
            # A remote source has the root "/", which says nothing of local imagery.
            if root == above or (above != "/" and Path(root).is_relative_to(above)):
                self._root, self._lead = above, os.path.relpath(root, above)
                self._prefix, stored = origin["prefix"], origin["root"]
                break
        wanted = {"root": stored, "prefix": self._prefix, "read_options": read_options}
        self._use_origin(wanted, root=describe_place(self._root, home))

    def _use_origin(self, wanted: dict[str, Any], **if_new: Any) -> None:
        origins = self._origins
        alike = (n for n, origin in enumerate(origins) if origin | wanted == origin)
        self._origin = next(alike, len(origins))
        if self._origin == len(origins):
            origins.append(wanted | if_new | {"samples": []})

    def _renamed(self, name: str) -> str:
        stays = self._lead == "." or is_url(name)
        return self._prefix + (name if stays else os.path.normpath(Path(self._lead, name)))

    def _wanted(self, scenes: Sequence[tuple[str, str | None, Window | None]]) -> list[bool]:
        """Which to take. A scene is present if its id is, or its window of its image."""
        snapshot = self._snapshot
        by_id = snapshot.rows_of(name for name, _, _ in scenes)
        images = snapshot.cut_from(list({path for _, path, _ in scenes if path}))
        by_image = {(path, window): row for path, window, row in images}
        wanted = []
        for name, path, window in scenes:
            same_image = by_image.get((path or "", window))
            rows = {row for row in (by_id.get(name), same_image) if row is not None}
            wanted.append(self._replace or not rows)
            if rows and self._replace:
                self._outgoing[name] = rows
                if same_image is not None:
                    self._renewed[name] = same_image
            elif rows:
                self._counts["present"] += 1
                if same_image is None:
                    self._namesake = self._namesake or name
        return wanted


def _record(scene: Scene) -> dict[str, Any]:
    own = {"id": scene.id, "path": scene.path, "window": scene.window, "label": scene.label}
    return {**scene.attributes, **own, "geometry": scene.footprint and scene.footprint.wkb}


def _is_manifest(source: Path, dataset: Dataset) -> bool:
    """Whether the source is a file that only names its images."""
    if not source.is_file() or is_scene_table(source):
        return False
    holder = local_file(dataset[0].path)
    return holder is None or not source.samefile(holder)


def open_embeddings(source: Any, snapshot: Snapshot, options: dict[str, Any]) -> Features:
    for name in options.keys() - {"allow_network", "tile", "stride"}:
        raise UsageError(f"{source} holds embeddings, so the option {name!r} does not apply.")
    tiling = {name: options[name] for name in ("tile", "stride") if name in options}
    features = open_features(source, **tiling)
    if features.tiling and "tile" not in tiling and (ours := snapshot.meta["dataset"]):
        inherited = {name: ours.get(name) for name in ("tile", "stride")}
        features = open_features(source, **inherited | tiling)
    spec, dimension = snapshot.meta["encoder"], snapshot.index.dimension
    if spec and features.provenance:
        if differences := spec_differences(spec, features.provenance.encoder):
            raise InputError(
                f"{source} was not embedded as the index was ({'; '.join(differences)}). "
                "Add its imagery instead."
            )
        made = features.provenance
        reading = ReadOptions.from_json(made.read_options)
        _warn_if_unlike(source, made.dataset, reading, snapshot)
        _check_rules(source, features, reading, snapshot)
    elif features.dimension != dimension:
        raise InputError(
            f"{source} holds vectors of dimension {features.dimension}, but the index has "
            f"dimension {dimension}. Use vectors from the encoder that made the index."
        )
    elif spec:
        _log.warning("%s names no encoder. Its vectors are taken as %s's.", source, spec["name"])
    return features


def _check_rules(source: Any, features: Features, theirs: ReadOptions, snapshot: Snapshot) -> None:
    """Releases read some products differently, and their embeddings cannot be compared."""
    ours = snapshot.origins.read_options(0)
    if ours.rules == theirs.rules or (batch := next(features.records(snapshot.home), None)) is None:
        return
    alike = dataclasses.replace(theirs, rules=ours.rules)
    older, newer = sorted((theirs, alike), key=lambda options: options.rules)
    for path in list(dict.fromkeys(batch["path"].to_pylist()))[:_MOST_COMPARED]:
        if path and is_at_hand(path) and (change := reading_change(path, older, newer)):
            raise InputError(
                f"{source} and the index come from releases that read {path} differently "
                f"({change}). Add its imagery instead."
            )


def open_imagery(source: Any, snapshot: Snapshot, options: dict[str, Any]) -> Dataset:
    if isinstance(source, Dataset):
        for name in options.keys() - {"allow_network"}:
            raise UsageError(f"A Dataset is listed already. Give {name!r} to open_dataset.")
        return _listed_already(source.root, source, snapshot)
    if not isinstance(source, str | os.PathLike):
        raise UsageError(
            f"The source must be a path or a Dataset, not a {type(source).__name__}. "
            "Save vectors as a .npy file."
        )
    source = os.fspath(source)
    if not is_url(source) and Path(source).is_file() and is_scene_table(Path(source)):
        table = open_dataset(source, **options)
        if not table.read_options.given():
            table = dataclasses.replace(table, read_options=_options_at(str(table.root), snapshot))
        return _listed_already(source, table, snapshot)
    settings = snapshot.meta["dataset"] or {}
    options = {"read_options": _options_at(source, snapshot)} | options
    inherited = {name: settings.get(name) for name in ("tile", "stride") if "tile" not in options}
    if (layout := settings.get("dataset", "folder")) != "folder" and is_folder(
        os.path.realpath(source)
    ):
        try:
            return open_dataset(source, **inherited | {"dataset": layout} | options)
        except InputError:
            if "dataset" in options:
                raise
            _log.info(
                "%s is not laid out as %s, so it is read as a plain folder.", redact(source), layout
            )
    try:
        return open_dataset(source, **inherited | options)
    except UsageError:
        if not any(inherited.values()):
            raise
        return open_dataset(source, **options)  # a manifest that lists its own tiles


def _listed_already(source: object, dataset: Dataset, snapshot: Snapshot) -> Dataset:
    """It keeps its options, but is read by the rules of the release that built the index."""
    _warn_if_unlike(source, dataset.settings, dataset.read_options, snapshot)
    rules = snapshot.origins.read_options(0).rules
    options = dataclasses.replace(dataset.read_options, rules=rules)
    return dataclasses.replace(dataset, read_options=options)


def _options_at(source: str, snapshot: Snapshot) -> ReadOptions:
    """How the indexed imagery at that place was read, or else that of the build."""
    origins = snapshot.origins
    if is_url(source):
        return origins.options_for_others(0)
    place = Path(os.path.realpath(source))
    for _, _, row in snapshot.cut_from([str(place)]):
        return snapshot.read_options(row)

    def nearness(origin: int) -> int:
        """The depth of the deepest folder that holds the place and all of the origin's samples."""
        root, samples = origins.root(origin), origins.stored[origin]["samples"]
        if root is None or not place.is_relative_to(root := os.path.realpath(root)):
            return -1
        folders = [Path(root, name).parent for name in samples] or [Path(root)]
        shared = Path(os.path.commonpath(folders))
        return len((shared if place.is_relative_to(shared) else Path(root)).parts)

    return origins.options_for_others(max(range(len(origins)), key=nearness))


def _warn_if_unlike(
    source: object, settings: Mapping[str, Any], reading: ReadOptions, snapshot: Snapshot
) -> None:
    """For a source that was listed or embedded already, and so cannot take the index's options."""
    ours = snapshot.origins.read_options(0).given() | (snapshot.meta["dataset"] or {})
    theirs = {**reading.given(), **settings}
    names = ("tile", "stride", "sensor", "bands", "units", "scale", "offset")
    if unlike := [f"--{name}" for name in names if theirs.get(name) != ours.get(name)]:
        _log.warning(
            "%s was prepared with another %s than the indexed imagery. If that is not meant, "
            "remove its scenes and add the imagery itself.",
            *(source, ", ".join(unlike)),
        )
