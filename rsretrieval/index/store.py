"""What the catalog uses of the index.

`IndexState` reads one committed state of a file. `build_index` and `editing` write, and each
change commits whole or not at all. An `Attachment` keeps the catalog's records in the same file.
"""

import logging
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval import _atomic
from rsretrieval._errors import (
    FormatError,
    InputError,
    NotFoundError,
    RSRetrievalError,
    StorageError,
    UsageError,
)
from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index._container import (
    HEADER_SIZE,
    MAGIC,
    Data,
    IndexFile,
    Json,
    SectionWriter,
    pack_json,
    section_cost,
)
from rsretrieval.index._core import Filter, Nearest, checked_kernel
from rsretrieval.index._layout import META_BYTES, RowNumbers, load_layout
from rsretrieval.index._space import (
    MAX_ROWS,
    Floats,
    LinearMap,
    Rows,
    Space,
    as_numbers,
    fill_blanks,
    not_finite,
    spans,
    validate_vectors,
)
from rsretrieval.index._state import (
    ADDED,
    ATTACHED,
    BLANK,
    MALFORMED,
    MAP,
    NUMBERS,
    REMOVED,
    IndexState,
    exact_neighbours,
    series_names,
)

__all__ = [
    "MAGIC",
    "Attachment",
    "BuildOptions",
    "Editor",
    "Filter",
    "IndexState",
    "LinearMap",
    "Nearest",
    "Space",
    "Streamed",
    "as_numbers",
    "build_index",
    "editing",
    "exact_neighbours",
    "not_finite",
    "spans",
]

logger = logging.getLogger(__name__)

_SLOW_ADDED = 1000  # rows; from about here, scanning them takes longer than a packed search
_SLOW_REMOVED = 0.2
_MERGED_BELOW = 1 << 17  # bytes; larger parts of a series are joined only when the file is copied
# The file is copied without its superseded bytes once they exceed both of these. Each copy is
# then paid for by that many appended bytes, so the work stays in proportion to the updates.
_LEAST_WASTE = 1 << 18
_WASTED_SHARE = 1 / 3


class Streamed(NamedTuple):
    """A section that is too large to hold in memory."""

    size: int
    chunks: Iterable[Data]


class Attachment(NamedTuple):
    """What the catalog keeps in the file. In an append, a section of None is dropped."""

    meta: Json
    sections: Mapping[str, Data | Streamed | None]


def build_index(
    vectors: ArrayLike,
    path: str | os.PathLike[str],
    options: BuildOptions,
    attachment: Attachment | None = None,
    linear_map: LinearMap | None = None,
) -> None:
    """Write a new index, in place of any that is at `path`."""
    checked_kernel()
    path = Path(path)
    rows, zeros = validate_vectors(vectors, options.metric, linear_map)
    meta: Json = {
        "options": options.to_json(),
        "dimension": rows.space.dimension,
        "exponent": rows.space.exponent,
        "built_rows": len(rows),
        # These two are as long as any real value, for the size that is set aside.
        "max_size": 2**64,
        "lineage": 2**32,
        "map": None if linear_map is None else {"rank": len(linear_map.gains)},
        "records": None if attachment is None else attachment.meta,
        "layout": None,
    }
    with ExitStack() as stack:
        # Keeps an update of the former index from committing over this one.
        with suppress(NotFoundError, StorageError):
            stack.enter_context(_locked(path))
        _warn_of_lost_updates(path)
        file = stack.enter_context(_atomic.atomic_write(path))
        out = SectionWriter(file, path)
        _attach(out, attachment)
        _write_map(out, rows.space)
        _extend_series(out, None, BLANK, zeros)
        reserved = HEADER_SIZE + len(pack_json(meta)) + META_BYTES
        reserved += sum(section_cost(name, part.size) for name, part in out.sections.items())
        options = replace(options, reserved=reserved)
        meta["layout"] = load_layout(options.layout).build(rows, out, options)
        _seal(file, out, meta | {"lineage": out.body_crc, "max_size": options.max_size})
        if options.max_size is not None and out.size > options.max_size:
            raise options.does_not_fit(out.size - reserved)


@contextmanager
def editing(known: IndexState) -> Iterator["Editor"]:
    """Hold the writers' lock of an open index, and give its newest state to change.

    The lock lasts to the end of the block, even where a change replaces the file. Keep the new
    state inside the block, or another thread's newer one could be overwritten with it.
    """
    with ExitStack() as lock:
        editor = Editor(known, lock)
        _atomic.clear_leftover(known.path)
        yield editor


class Editor:
    """Changes an index. `snapshot` is always its newest state."""

    def __init__(self, known: IndexState, lock: ExitStack) -> None:
        self.snapshot, self._path, self._lock = known, known.path, lock
        self._take_lock()

    def append(
        self,
        add: ArrayLike | None = None,
        remove: ArrayLike | None = None,
        attachment: Attachment | None = None,
    ) -> RowNumbers:
        """Commit additions, removals and records together. Returns the added rows' numbers."""
        old = self.snapshot
        gone = np.unique(old.positions_of([] if remove is None else remove))
        new = self._checked(np.empty((0, old.dimension)) if add is None else add)
        if len(new) and old.attached_meta is not None and attachment is None:
            raise UsageError(f"{self._path} holds scene records. Add to it through Catalog.add.")
        if len(new) or len(gone) or attachment is not None:
            with self._appending(attachment) as out:
                _extend_series(out, old.file, REMOVED, gone)
                if old.metric == "cosine":
                    _extend_series(out, old.file, BLANK, old.positions + fill_blanks(new))
                _extend_series(out, old.file, ADDED, new)
            self.snapshot = IndexState(self._path)
            self._drop_superseded()
            _suggest_compacting(old, self.snapshot)
        return np.arange(old.issued, old.issued + len(new), dtype=np.int64)

    def compact(self, attachment: Attachment | None = None, threads: int | None = None) -> None:
        """Rewrite the file without removed rows, and with the added ones in the layout."""
        old = self.snapshot
        old.verify()  # or damage would get new checksums
        options = BuildOptions.checked(**old.options.to_json(), threads=threads)
        alive = old.core.alive()
        kept = np.flatnonzero(alive)
        with self._replacing() as (file, out):
            for name in old.attached_names if attachment is None else ():
                _copy_section(out, old.file, ATTACHED + name, [ATTACHED + name])
            _attach(out, attachment)
            _write_map(out, old.space)
            _extend_series(out, None, BLANK, np.flatnonzero(np.isin(kept, old.blank_positions)))
            _write_numbering(out, old.core.rows_at(kept), old.issued)
            meta = _updated_meta(old, attachment)
            _seal(file, out, meta | {"layout": _rewrite_layout(old, alive, out, options)})
        if old.max_size is not None and out.size > old.max_size:
            logger.warning(
                "%s now has %s bytes, more than the max_size of %s that it was built for. "
                "Remove rows, or build it again from a source that has the added rows too.",
                *(self._path, f"{out.size:,}", f"{old.max_size:,}"),
            )

    def _take_lock(self) -> None:
        """Lock the file that is at the path now, and read its state."""
        self._lock.close()
        self._descriptor = self._lock.enter_context(_locked(self._path))
        if not self.snapshot.is_newest(self._descriptor):
            newest = IndexState(self._path)
            if newest.build_identity != self.snapshot.build_identity:
                raise StorageError(
                    f"{self._path} was rebuilt after it was opened, so its rows are others. "
                    "Open it again."
                )
            self.snapshot = newest

    def _checked(self, vectors: ArrayLike) -> Floats:
        given = as_numbers(vectors, "vectors")
        if given.ndim not in (1, 2):
            raise InputError(f"The vectors must have the shape (d,) or (n, d), not {given.shape}.")
        new = self.snapshot.space.inward(np.atleast_2d(given), "vector")
        if self.snapshot.positions + len(new) > MAX_ROWS:
            raise InputError(f"An index holds at most {MAX_ROWS:,} rows. Start another.")
        return new

    def _check_place(self) -> None:
        descriptor = self._descriptor
        if not (_atomic.is_at(descriptor, self._path) and self.snapshot.is_newest(descriptor)):
            raise StorageError(f"{self._path} was replaced meanwhile. Open it again.")

    @contextmanager
    def _appending(self, attachment: Attachment | None) -> Iterator[SectionWriter]:
        """Write after the committed end, which no reader looks past; then switch the header."""
        descriptor, old = self._descriptor, self.snapshot
        with _atomic.storage_errors(self._path):
            self._check_place()
            old.check_length()
            os.ftruncate(descriptor, old.file.size)  # what a killed append left
            try:
                with open(descriptor, "r+b", closefd=False) as file:
                    out = SectionWriter(file, self._path, after=old.file)
                    yield out
                    _attach(out, attachment)
                    header = out.finish(_updated_meta(old, attachment))
                _atomic.sync(descriptor)
            except BaseException:
                os.ftruncate(descriptor, old.file.size)
                raise
            os.pwrite(descriptor, header, 0)  # within one sector, so it lands whole
            _atomic.sync(descriptor)

    @contextmanager
    def _replacing(self) -> Iterator[tuple[BinaryIO, SectionWriter]]:
        """Write a new file and rename it. The lock stays with the former, so take the new one's."""
        with _atomic.atomic_write(self._path) as file:
            self._check_place()
            yield file, SectionWriter(file, self._path)
        self._take_lock()

    def _drop_superseded(self) -> None:
        """Copy the file without its earlier tables and replaced sections, if that is due."""
        old = self.snapshot.file
        needed = old.header.table_size + sum(section.size for section in old.sections.values())
        if old.size - needed <= max(_LEAST_WASTE, needed * _WASTED_SHARE):
            return
        sources = {name: [name] for name in old.sections}
        for series in (ADDED, REMOVED, BLANK):
            if parts := [sources.pop(name)[0] for name in series_names(old, series)]:
                sources[parts[0]] = parts
        # The update is committed, and must not be reported as failed for the sake of tidiness.
        try:
            if shutil.disk_usage(self._path).free > 2 * needed:
                with self._replacing() as (file, out):
                    out.require_version(old.header.version)
                    for name, parts in sources.items():
                        _copy_section(out, old, name, parts)
                    _seal(file, out, old.meta)
        except FormatError as error:
            logger.warning("%s", error)
        except OSError as error:
            logger.info("%s keeps its superseded bytes for now: %s", self._path, error)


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
    old: IndexState, alive: NDArray[np.bool_], out: SectionWriter, options: BuildOptions
) -> Json | None:
    if not alive.any():
        return None
    layout, keep = load_layout(options.layout), alive[: old.stored]
    positions = old.stored + np.flatnonzero(alive[old.stored :])
    gathered = out.scratch(np.float32, (len(positions), old.dimension))
    for span in spans(*gathered.shape):
        gathered[span] = old.stored_vectors(positions[span])
    added, meta = Rows.of_stored(gathered), old.file.meta["layout"]
    if not keep.any():
        return layout.build(added, out, options)
    try:
        return layout.compact(old.file, meta, old.stored_vectors, keep, added, out, options)
    except RSRetrievalError:
        raise
    except MALFORMED as error:
        raise old.damaged("its metadata does not describe its sections") from error


def _extend_series(
    out: SectionWriter, old: IndexFile | None, series: str, new: NDArray[Any]
) -> None:
    """Append `new` to a series of sections.

    Small parts merge like the digits of a binary counter, so that many small updates neither
    lengthen the table nor rewrite the same rows more than a few times.
    """
    if not len(new):
        return
    names = series_names(old, series) if old else []
    while old and names and old.sections[names[-1]].size <= new.nbytes < _MERGED_BELOW:
        del out.sections[names[-1]]
        new = np.concatenate(
            [old.array(names.pop(), new.dtype, (-1, *new.shape[1:]), check=True), new]
        )
    out.write(f"{series}/{len(names)}", new)


def _write_numbering(out: SectionWriter, rows: RowNumbers, issued: int) -> None:
    """Record that positions 0, 1, ... have the numbers `rows`, and that `issued` comes next."""
    skipped = np.append(rows, issued) - np.arange(len(rows) + 1)
    if skipped[-1]:
        starts = np.flatnonzero(np.diff(skipped, prepend=-1))
        out.write(NUMBERS, np.stack([starts, skipped[starts]], axis=1).astype(np.int64))


def _write_map(out: SectionWriter, space: Space) -> None:
    if space.linear_map is not None:
        out.require_version(2)
        for name, values in space.linear_map._asdict().items():
            out.write(MAP + name, values)


def _copy_section(out: SectionWriter, old: IndexFile, name: str, parts: list[str]) -> None:
    size = sum(old.sections[part].size for part in parts)
    out.stream(name, chain.from_iterable(map(old.chunks, parts)), size)


def _attach(out: SectionWriter, attachment: Attachment | None) -> None:
    for name, data in attachment.sections.items() if attachment else ():
        if data is None:
            out.sections.pop(ATTACHED + name, None)
        elif isinstance(data, Streamed):
            out.stream(ATTACHED + name, data.chunks, data.size)
        else:
            out.write(ATTACHED + name, data)


def _updated_meta(old: IndexState, attachment: Attachment | None) -> Json:
    meta = old.file.meta | {"built_rows": old.built_rows}
    return meta if attachment is None else meta | {"records": attachment.meta}


def _seal(file: BinaryIO, out: SectionWriter, meta: Json) -> None:
    header = out.finish(meta)
    file.seek(0)
    file.write(header)


def _warn_of_lost_updates(path: Path) -> None:
    with suppress(RSRetrievalError):  # there may be no index yet
        old = IndexState(path)
        added, removed = old.issued - old.built_rows, old.issued - old.count
        if added or removed:
            logger.warning(
                "Building replaces %s, and discards what add and remove changed in it: %s added "
                "and %s removed. Make those changes again in the new index.",
                *(path, f"{added:,}", f"{removed:,}"),
            )


def _suggest_compacting(old: IndexState, new: IndexState) -> None:
    """Once the updates cost time, and again each time that they double."""

    def burden(state: IndexState) -> int:
        slow = max(_SLOW_ADDED, _SLOW_REMOVED * state.positions)
        added, removed = state.positions - state.stored, state.positions - state.count
        return int(max((added - 1) / _SLOW_ADDED, (removed - 1) / slow, 0)).bit_length()

    if burden(new) > burden(old):
        logger.warning(
            "%s holds %s added and %s removed rows, which slow each search. Compact it.",
            *(new.path, f"{new.positions - new.stored:,}", f"{new.positions - new.count:,}"),
        )
