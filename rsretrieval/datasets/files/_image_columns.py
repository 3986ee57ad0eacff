"""Parquet files whose cells hold images, as Hugging Face writes them, seen as archives.

The image of row 17 is the member `000017_<its file name>`. A file with several image columns has
a folder for each.
"""

import bisect
import itertools
import os
import re
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from rsretrieval._errors import InputError
from rsretrieval.datasets.files._archives import Archive, Member, inflates, inflation_limit
from rsretrieval.datasets.files._streams import Bytes, DiskFile, as_file

_IMAGE_COLUMN = re.compile(r"(?:image|img)(?:_?(?:bytes|data))?|jpe?g|png|tiff?|webp", re.I)
_MASK_COLUMN = re.compile(r"mask|label|annotation|segment|thumb|preview|(?:^|_)(?:gt|seg)", re.I)
_BATCH_BYTES = 4 * 2**20
_KEPT_BYTES = 64 * 2**20
_OPEN_GROUPS = 4


def holds_bytes(kind: pa.DataType) -> bool:
    """Whether a column is struct<bytes, path>."""
    names = {field.name: field.type for field in kind} if pa.types.is_struct(kind) else {}
    return "bytes" in names and "binary" in str(names["bytes"])


def image_columns(schema: pa.Schema) -> list[str]:
    """The columns that hold imagery. Those of masks count only if there is no other."""
    columns = [
        field.name
        for field in schema
        if holds_bytes(field.type)
        or (str(field.type).endswith("binary") and _IMAGE_COLUMN.fullmatch(field.name))
    ]
    return [name for name in columns if not _MASK_COLUMN.search(name)] or columns


@dataclass(frozen=True)
class _Cell:
    data: bytes

    @property
    def size(self) -> int:
        return len(self.data)

    def read(self, offset: int, count: int) -> bytes:
        return self.data[offset : offset + count]


class ParquetImages(Archive):
    """A member's `offset` is its row and its `method` is its column. Its size is not known."""

    def _read_index(self) -> None:
        self._metadata = None
        with self.opened() as file:
            self._metadata, self.schema = file.metadata, file.schema_arrow
            self.columns = image_columns(self.schema)
            groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
            self._starts = [0, *itertools.accumulate(group.num_rows for group in groups)]
            self._group_bytes = [group.total_byte_size for group in groups]
            if not self.columns:
                return
            limit = min(self.limit, inflation_limit(self.content.size))
            if sum(self._group_bytes) > limit:
                raise InputError(f"{self.path} is refused: {inflates(limit)}")
            for number, column in enumerate(self.columns):
                folder = f"{_safe_name(column)}/" if len(self.columns) > 1 else ""
                for row, name in enumerate(self._file_names(file, column)):
                    ending = f"_{_safe_name(name)}" if name else ""
                    self.members[f"{folder}{row:06}{ending}"] = Member(row, 0, method=number)

    def _file_names(self, file: pq.ParquetFile, column: str) -> list[Any]:
        kind = self.schema.field(column).type
        if not holds_bytes(kind) or kind.get_field_index("path") < 0:
            return [None] * self._starts[-1]
        return list(file.read([f"{column}.path"]).flatten().column(0).to_pylist())

    @contextmanager
    def opened(self) -> Iterator[pq.ParquetFile]:
        on_disk = self.content.path if isinstance(self.content, DiskFile) else None
        try:
            # Unbuffered, Arrow would read a whole column chunk, which can be gigabytes.
            with pq.ParquetFile(
                on_disk or as_file(self.content),
                metadata=self._metadata,
                buffer_size=2**20,
                pre_buffer=False,
                page_checksum_verification=True,
            ) as file:
                yield file
        except InputError:
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{self.path} is damaged, or is not Parquet ({cause}). Copy it again."
            ) from error

    def bytes_of(self, member: Member) -> Bytes:
        group = bisect.bisect_right(self._starts, member.offset) - 1
        rows = self._starts[group + 1] - self._starts[group]
        batch_rows = max(_BATCH_BYTES * rows // max(self._group_bytes[group], 1), 1)
        number, position = divmod(member.offset - self._starts[group], min(batch_rows, rows))
        run = _Run(self, self.columns[member.method], group, min(batch_rows, rows))
        cell = _batches.get(run, number)[position].as_py()
        data = cell["bytes"] if isinstance(cell, dict) else cell
        if not data:
            raise InputError(f"{self.path} has no image bytes in row {member.offset}.")
        return _Cell(data)


def _safe_name(name: object) -> str:
    return re.sub(r"[\0-\x1f]", "_", re.split(r"[/\\]", str(name))[-1]).lstrip(".")


@dataclass(frozen=True)
class _Run:
    """One column of one row group, which can only be decoded from its start."""

    images: ParquetImages
    column: str
    group: int
    batch_rows: int

    def batches(self) -> Iterator[tuple[int, pa.Array]]:
        with self.images.opened() as file:
            read = file.iter_batches(self.batch_rows, [self.group], [self.column], False)
            yield from enumerate(batch.column(0) for batch in read)


class _Batches:
    """The batches that were decoded last, and the readers that can go on from them."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._kept: OrderedDict[tuple[_Run, int], pa.Array] = OrderedDict()
        self._readers: dict[_Run, tuple[int, Iterator[tuple[int, pa.Array]]]] = {}

    def get(self, run: _Run, number: int) -> pa.Array:
        with self._lock:
            if (run, number) not in self._kept:
                self._decode(run, number)
            self._kept.move_to_end((run, number))
            held = sum(batch.nbytes for batch in self._kept.values())
            while len(self._kept) > 1 and held > _KEPT_BYTES:
                held -= self._kept.popitem(last=False)[1].nbytes
            return self._kept[run, number]

    def _decode(self, run: _Run, number: int) -> None:
        following, reader = self._readers.pop(run, (0, None))
        if reader is None or following > number:
            reader = run.batches()
        batch = next((batch for reached, batch in reader if reached == number), None)
        if batch is None:
            raise InputError(f"{run.images.path} has fewer rows than it declares. Copy it again.")
        self._kept[run, number] = batch
        self._readers[run] = number + 1, reader
        if len(self._readers) > _OPEN_GROUPS:
            del self._readers[next(iter(self._readers))]


_batches = _Batches()
os.register_at_fork(after_in_child=_batches.reset)
