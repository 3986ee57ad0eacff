"""Writes a catalog's records: those of a build, and all of them anew for a compaction."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._atomic import storage_errors
from rsretrieval._errors import InputError, UsageError
from rsretrieval.catalog._origins import describe_place
from rsretrieval.catalog._records import section_name
from rsretrieval.catalog._records._blocks import CORE, PATH, Block, blocks_of
from rsretrieval.catalog._records._kinds import Column
from rsretrieval.catalog._records._segments import write_segment
from rsretrieval.catalog._snapshot import Snapshot, new_meta
from rsretrieval.index.store import Attachment, BuildOptions, build_index

_SAMPLES = 3


def build_catalog(source: Path, path: Path, options: dict[str, Any]) -> None:
    from rsretrieval.features.embeddings import open_features

    BuildOptions.checked(**options)  # before any long read
    features = open_features(source)
    if path.exists() and path.samefile(features.path):
        raise UsageError(f"The index would replace its own source, {path}. Choose another name.")
    if not len(features):
        raise InputError(f"{source} holds no embeddings, so there is nothing to index.")
    checked = BuildOptions.checked(**options | {"metric": options["metric"] or features.metric})
    with storage_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    home = path.resolve().parent
    meta: dict[str, Any] = new_meta() | {"features": describe_place(features.path, home)}
    root, origin = None, meta["origins"][0]
    if (made := features.provenance) is not None:
        root = made.root
        meta |= {"encoder": made.encoder, "dataset": made.dataset}
        origin |= {"root": describe_place(root, home), "read_options": made.read_options}
    blocks = (block for batch in features.records(home) for block in blocks_of(batch, root, 0))
    attachment = with_segment(meta, sampled(blocks, origin), path)
    build_index(features.vectors(home), path, checked, attachment)


def compacted(snapshot: Snapshot) -> Attachment:
    """All records as one segment, without those of removed scenes."""
    blocks = (
        block.load().keeping(snapshot.live[block.span]) for block in snapshot.records.blocks()
    )
    return with_segment(snapshot.meta | {"segments": []}, blocks, snapshot.path)


def with_segment(meta: dict[str, Any], blocks: Iterable[Block], path: Path) -> Attachment:
    """The records of `meta` followed by these blocks, which wait in a nameless file."""
    columns = [*CORE, *(Column(*pair) for pair in meta["attributes"])]
    with storage_errors(path), tempfile.TemporaryFile(dir=path.resolve().parent) as spill:
        counts = write_segment(blocks, columns, spill)
        spill.flush()
        data: NDArray[np.uint8] = np.memmap(spill, np.uint8, "r")
    segments = [*meta["segments"], counts]
    attributes = [list(column) for column in columns[len(CORE) :]]
    sections = {section_name(len(segments) - 1): data}
    return Attachment(meta | {"attributes": attributes, "segments": segments}, sections)


def sampled(blocks: Iterable[Block], origin: dict[str, Any]) -> Iterator[Block]:
    """Note a few paths in the origin as they pass, so that one deleted file cannot hide it."""
    paths: list[str] = []
    for block in blocks:
        movable = [path for path in block.texts(PATH) if path and not path.startswith("/")]
        paths += movable[:1] + movable[-1:]
        yield block
    spread = paths[:: max(1, len(paths) // _SAMPLES)][: _SAMPLES - 1] + paths[-1:]
    origin["samples"] = list(dict.fromkeys([*origin["samples"], *spread]))[:_SAMPLES]
