"""What the catalog uses of the index.

`IndexState` reads one committed state of a file. `build_index` and `editing` write, and each
change commits whole or not at all. An `Attachment` keeps the catalog's records in the same file.
"""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval import _atomic
from rsretrieval._errors import InputError, NotFoundError, StorageError, UsageError
from rsretrieval.index._build_options import LAYOUTS, METRICS, BuildOptions
from rsretrieval.index._changes import (
    ADDED,
    BLANK,
    REMOVED,
    extend_series,
    read_series,
    write_numbering,
)
from rsretrieval.index._container import (
    HEADER_SIZE,
    MAGIC,
    Data,
    Json,
    SectionWriter,
    pack_json,
    section_cost,
)
from rsretrieval.index._core import Nearest
from rsretrieval.index._layout import META_BYTES, RowNumbers, load_layout
from rsretrieval.index._space import (
    MAX_ROWS,
    Floats,
    Rows,
    Space,
    as_numbers,
    fill_blanks,
    not_finite,
    spans,
    validate_vectors,
)
from rsretrieval.index._state import ATTACHED, IndexState, Snapshot, checked_kernel

Searchable = IndexState
__all__ = [
    "ATTACHED",
    "LAYOUTS",
    "MAGIC",
    "METRICS",
    "Attachment",
    "BuildOptions",
    "Editor",
    "IndexState",
    "Nearest",
    "Searchable",
    "Space",
    "as_numbers",
    "build_index",
    "editing",
    "not_finite",
    "spans",
]

logger = logging.getLogger(__name__)

_SLOW_ADDED = 1000  # rows; from about here, scanning them takes as long as a packed search
_SLOW_REMOVED = 0.2


class Attachment(NamedTuple):
    """What the catalog keeps in the file. In an append, a section of None is dropped."""

    meta: Json
    sections: Mapping[str, Data | None]


def build_index(
    vectors: ArrayLike,
    path: str | os.PathLike[str],
    options: BuildOptions,
    attachment: Attachment | None = None,
) -> None:
    checked_kernel()
    path = Path(path)
    rows, zeros = validate_vectors(vectors, options.metric)
    meta = {
        "options": options.to_json(),
        "dimension": rows.space.dimension,
        "exponent": rows.space.exponent,
        "lineage": 2**32,  # as long as the real one, for the size that is set aside
        "records": None if attachment is None else attachment.meta,
        "layout": None,
    }
    with ExitStack() as stack:
        # Keeps an update of the former index from committing over this one.
        with suppress(NotFoundError, StorageError):
            stack.enter_context(_locked(path))
        file = stack.enter_context(_atomic.atomic_write(path))
        out = SectionWriter(file, path)
        _attach(out, attachment)
        if options.metric == "cosine":
            extend_series(out, BLANK, [], zeros)
        reserved = HEADER_SIZE + len(pack_json(meta)) + META_BYTES
        reserved += sum(section_cost(name, part.size) for name, part in out.sections.items())
        options = replace(options, reserved=reserved)
        meta["layout"] = load_layout(options.layout).build(rows, out, options)
        meta["lineage"] = out.body_crc
        _seal(file, out, meta)
        if options.max_size is not None and out.size > options.max_size:
            raise options.does_not_fit(out.size - reserved)


@contextmanager
def editing(known: Snapshot) -> Iterator["Editor"]:
    """Hold the writers' lock of an open index, and give its newest state to change."""
    path = known.file.path
    with _locked(path) as descriptor:
        snapshot = IndexState(path)
        if (snapshot.lineage, snapshot.space) != (known.lineage, known.space):
            raise StorageError(
                f"{path} was rebuilt after it was opened, so its rows are others. Open it again."
            )
        _atomic.clear_leftover(path)
        yield Editor(descriptor, snapshot)


class Editor:
    def __init__(self, descriptor: int, snapshot: IndexState) -> None:
        self._descriptor = descriptor
        self._path = snapshot.file.path
        self.snapshot = snapshot

    def append(
        self,
        add: ArrayLike | None = None,
        remove: ArrayLike | None = None,
        attachment: Attachment | None = None,
    ) -> RowNumbers:
        """Commit additions, removals and records together. Returns the added rows' numbers."""
        old = self.snapshot
        gone = np.unique(old.positions_of([] if remove is None else remove))
        new = self._checked(np.empty((0, old.space.dimension)) if add is None else add)
        if len(new) and old.attached_meta is not None and attachment is None:
            raise UsageError(f"{self._path} holds scene records. Add to it through Catalog.add.")
        if len(new) or len(gone) or attachment is not None:
            with self._appending(attachment) as out:
                extend_series(out, REMOVED, read_series(old.file, REMOVED, np.int64), gone)
                if old.space.metric == "cosine":
                    zeros = old.positions + fill_blanks(new)
                    extend_series(out, BLANK, read_series(old.file, BLANK, np.int64), zeros)
                extend_series(out, ADDED, old.added, new)
            self.snapshot = IndexState(self._path)
            _hint(self.snapshot)
        return np.arange(old.issued, old.issued + len(new), dtype=np.int64)

    def compact(self, attachment: Attachment | None = None, threads: int | None = None) -> None:
        """Rewrite the file without removed rows, and with the added ones in the layout.

        This gives up the lock, which stays with the former file: make it the edit's last step.
        """
        old = self.snapshot
        old.file.verify()  # or damage would get new checksums
        options = BuildOptions.checked(**old.options.to_json(), threads=threads)
        if attachment is None and old.attached_meta is not None:
            sections = {name: old.attached(name, np.uint8) for name in old.attached_names}
            attachment = Attachment(old.attached_meta, sections)
        kept = np.arange(old.positions) if old.alive is None else np.flatnonzero(old.alive)
        with _atomic.atomic_write(self._path) as file:
            if not _atomic.is_at(self._descriptor, self._path):
                raise StorageError(f"{self._path} was replaced meanwhile. Open it again.")
            out = SectionWriter(file, self._path)
            _attach(out, attachment)
            extend_series(out, BLANK, [], np.flatnonzero(np.isin(kept, old.blank)))
            write_numbering(out, old.numbering.rows_at(kept), old.issued)
            meta = _with_records(old, attachment)
            _seal(file, out, meta | {"layout": _rewrite_layout(old, kept, out, options)})
        self.snapshot = IndexState(self._path)

    def _checked(self, vectors: ArrayLike) -> Floats:
        given = as_numbers(vectors, "vectors")
        if given.ndim not in (1, 2):
            raise InputError(f"The vectors must have the shape (d,) or (n, d), not {given.shape}.")
        new = self.snapshot.space.inward(np.atleast_2d(given), "vector")
        if self.snapshot.positions + len(new) > MAX_ROWS:
            raise InputError(f"An index holds at most {MAX_ROWS:,} rows. Start another.")
        return new

    @contextmanager
    def _appending(self, attachment: Attachment | None) -> Iterator[SectionWriter]:
        """Write after the committed end, which no reader looks past; then switch the header."""
        descriptor, old = self._descriptor, self.snapshot
        with _atomic.storage_errors(self._path):
            if not _atomic.is_at(descriptor, self._path):
                raise StorageError(f"{self._path} was replaced meanwhile. Open it again.")
            os.ftruncate(descriptor, old.file.size)  # what a killed append left
            try:
                with open(descriptor, "r+b", closefd=False) as file:
                    out = SectionWriter(file, self._path, after=old.file)
                    yield out
                    _attach(out, attachment)
                    header = out.finish(_with_records(old, attachment))
                _atomic.sync(descriptor)
            except BaseException:
                os.ftruncate(descriptor, old.file.size)
                raise
            os.pwrite(descriptor, header, 0)  # within one sector, so it lands whole
            _atomic.sync(descriptor)


@contextmanager
def _locked(path: Path) -> Iterator[int]:
    """Lock the file that is at `path` once the wait is over; a compaction replaces it."""
    while True:
        with _atomic.storage_errors(path):
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
            except FileNotFoundError as error:
                raise NotFoundError(f"There is no longer an index at {path}.") from error
        try:
            try:
                _atomic.lock(descriptor, wait=False)
            except BlockingIOError:
                logger.info("Waiting for another writer of %s.", path)
                _atomic.lock(descriptor)
            if _atomic.is_at(descriptor, path):
                yield descriptor
                return
        finally:
            _atomic.release(descriptor)


def _rewrite_layout(
    old: Snapshot, kept: RowNumbers, out: SectionWriter, options: BuildOptions
) -> Json | None:
    if not len(kept):
        return None
    alive = np.ones(old.positions, bool) if old.alive is None else old.alive
    added = _gather_added(old, alive[old.stored :], out)
    if old.reader is None or kept[0] >= old.stored:
        return load_layout(options.layout).build(added, out, options)
    return old.reader.compact(alive[: old.stored], added, out, options)


def _gather_added(old: Snapshot, keep: NDArray[np.bool_], out: SectionWriter) -> Rows:
    gathered = out.scratch(np.float32, (int(np.count_nonzero(keep)), old.space.dimension))
    read = written = 0
    for part in old.added:
        for chunk in Rows.of_stored(part).chunks():
            kept = chunk[keep[read : read + len(chunk)]]
            if not np.isfinite(kept).all():
                raise old.file.damaged("a stored vector is not finite")
            gathered[written : written + len(kept)] = kept
            read, written = read + len(chunk), written + len(kept)
    return Rows.of_stored(gathered)


def _attach(out: SectionWriter, attachment: Attachment | None) -> None:
    for name, data in attachment.sections.items() if attachment else ():
        if data is None:
            out.sections.pop(ATTACHED + name, None)
        else:
            out.write(ATTACHED + name, data)


def _with_records(old: Snapshot, attachment: Attachment | None) -> Json:
    return old.file.meta if attachment is None else old.file.meta | {"records": attachment.meta}


def _seal(file: BinaryIO, out: SectionWriter, meta: Json) -> None:
    header = out.finish(meta)
    file.seek(0)
    file.write(header)


def _hint(snapshot: Snapshot) -> None:
    added, removed = snapshot.positions - snapshot.stored, snapshot.positions - snapshot.count
    if added > _SLOW_ADDED or removed > max(_SLOW_ADDED, _SLOW_REMOVED * snapshot.positions):
        logger.warning(
            "%s holds %s added and %s removed rows, which slow each search. Compact it.",
            *(snapshot.file.path, f"{added:,}", f"{removed:,}"),
        )
