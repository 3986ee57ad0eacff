"""Writes a catalog's records: those of a build, of an addition, and all anew for a compaction."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rsretrieval._atomic import storage_errors
from rsretrieval._errors import UsageError
from rsretrieval.catalog._learning import learn_map
from rsretrieval.catalog._origins import describe_place
from rsretrieval.catalog._records import section_name
from rsretrieval.catalog._records._blocks import CORE, PATH, Block, Spill, blocks_of
from rsretrieval.catalog._records._kinds import Column
from rsretrieval.catalog._records._version2 import write_segment
from rsretrieval.catalog._snapshot import ENCODER_SECTION, RECORDS_VERSION, Snapshot, new_meta
from rsretrieval.datasets.files import is_url
from rsretrieval.index.store import Attachment, BuildOptions, build_index

_SAMPLES = 3
_MERGED_BELOW = 4096  # rows


def build_catalog(source: Path, path: Path, options: dict[str, Any]) -> None:
    from rsretrieval.features.embeddings import open_features  # it needs Arrow

    tiling = {name: options.pop(name, None) for name in ("tile", "stride")}
    learn = options.pop("learn", None)
    BuildOptions.checked(**options)  # before any long read
    features = open_features(source, **tiling)
    if path.exists() and path.samefile(features.path):
        raise UsageError(f"The index would replace its own source, {path}. Choose another name.")
    with storage_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    home = path.resolve().parent
    meta: dict[str, Any] = new_meta() | {"features": describe_place(features.path, home)}
    metric, linear_map = options["metric"] or features.metric, None
    if learn and (learned := learn_map(features, metric, home)):
        linear_map, metric, meta["learned"] = learned
    checked = BuildOptions.checked(**options | {"metric": metric})
    root, origin = None, meta["origins"][0]
    if (made := features.provenance) is not None:
        root = made.root
        meta |= {"encoder": made.encoder, "dataset": made.dataset}
        origin |= {"root": describe_place(root, home), "read_options": made.read_options}
    elif features.tiling:
        meta["dataset"] = dict(features.tiling)
    blocks = (block for batch in features.records(home) for block in blocks_of(batch, root, 0))
    attachment = _with_segment(meta, sampled(blocks, origin), path)
    build_index(features.vectors(home), path, checked, attachment, linear_map)


def compacted(snapshot: Snapshot) -> Attachment:
    """All records as one segment, without those of removed scenes."""
    blocks = (
        block.load().keeping(snapshot.is_live(block.first + np.arange(block.rows)))
        for block in snapshot.records.blocks()
    )
    return _with_segment(snapshot.meta | {"segments": []}, blocks, snapshot.path)


def appended(snapshot: Snapshot, origins: list[Any], blocks: Iterator[Block]) -> Attachment:
    """The records with these blocks at their end.

    Small segments merge like the digits of a binary counter. So n small additions leave about
    log n segments, and rewrite each record about log n times.
    """
    held, rows = list[Block](), 0
    while rows < _MERGED_BELOW and (block := next(blocks, None)) is not None:
        held.append(block)
        rows += block.rows
    segments = snapshot.records.segments
    kept = len(segments)
    while kept and segments[kept - 1].rows <= rows < _MERGED_BELOW:
        kept -= 1
        rows += segments[kept].rows
    merged = (block.load() for segment in segments[kept:] for block in segment.blocks())
    meta = snapshot.meta | {"origins": origins, "segments": snapshot.meta["segments"][:kept]}
    new = _with_segment(meta, chain(merged, held, blocks), snapshot.path)
    dropped = dict.fromkeys(map(section_name, range(kept, len(segments))))
    sections = dropped | dict(new.sections)
    if ENCODER_SECTION in snapshot.index.attached_names:
        del sections[ENCODER_SECTION]
    return Attachment(new.meta, sections)


def _with_segment(meta: dict[str, Any], blocks: Iterable[Block], path: Path) -> Attachment:
    """The records of `meta` followed by these blocks, which wait in a nameless file."""
    columns = [*CORE, *(Column(*pair) for pair in meta["attributes"])]
    first, home = sum(entry["rows"] for entry in meta["segments"]), path.resolve().parent
    with storage_errors(path), ExitStack() as stack:
        out = stack.enter_context(tempfile.TemporaryFile(dir=home))
        entry = write_segment(blocks, first, columns, out, lambda: Spill(home, stack))
        out.flush()
        data = np.memmap(out, np.uint8, "r")
    table = meta | {
        "version": RECORDS_VERSION,
        "attributes": [list(column) for column in columns[len(CORE) :]],
        "segments": [*meta["segments"], entry],
    }
    # The table is written again at each commit, and an encoder's measurements can be large.
    encoder = json.dumps(table.pop("encoder"), separators=(",", ":")).encode()
    return Attachment(table, {ENCODER_SECTION: encoder, section_name(len(meta["segments"])): data})


def sampled(blocks: Iterable[Block], origin: dict[str, Any]) -> Iterator[Block]:
    """Note a few paths in the origin as they pass, so that one deleted file cannot hide it."""
    paths: list[str] = []
    for block in blocks:
        ends = block.texts(PATH)
        for ordered in (ends, reversed(ends)):
            movable = (path for path in ordered if path and path[0] != "/" and not is_url(path))
            paths += filter(None, [next(movable, None)])
        yield block
    spread = paths[:: max(1, len(paths) // _SAMPLES)][: _SAMPLES - 1] + paths[-1:]
    origin["samples"] = list(dict.fromkeys([*origin["samples"], *spread]))[:_SAMPLES]
