"""Records on their way into the file: blocks in memory, and what grows with the rows on disk."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval.catalog._records._chunks import BLOCK_ROWS, Numbers
from rsretrieval.catalog._records._kinds import Column, from_arrow
from rsretrieval.catalog._records._outlines import Vertices, split_wkb, vertex_count

# Every scene's own columns, which come first in this order. VERTICES is neither sort of chunk.
ID, PATH, WINDOW, ORIGIN, LABEL, SHAPE, VERTICES = CORE = tuple(
    Column(name, "core")
    for name in ("id", "path", "window", "origin", "label", "shape", "vertices")
)
_ARROW_CORE = ("id", "path", "window", "label", "geometry")
_IN_MEMORY = 1 << 18  # bytes

Values = Numbers | list[str | None]


@dataclass(frozen=True)
class Block:
    """A column that is absent has no value in any row."""

    rows: int
    columns: dict[Column, Values]
    vertices: Vertices

    def texts(self, column: Column) -> list[str | None]:
        values = self.columns.get(column)
        return values if isinstance(values, list) else [None] * self.rows

    def keeping(self, keep: NDArray[np.bool_]) -> Block:
        """With the other rows emptied. They stay, because row numbers never change."""
        flags = keep.tolist()
        columns: dict[Column, Values] = {
            column: Numbers(values.values, values.present & keep)
            if isinstance(values, Numbers)
            else [text if kept else None for text, kept in zip(values, flags, strict=True)]
            for column, values in self.columns.items()
        }
        counts = [vertex_count(shape) for shape in self.texts(SHAPE)]
        return Block(self.rows, columns, self.vertices[np.repeat(keep, counts)])

    def part(self, start: int, end: int) -> Block:
        span = slice(start, min(end, self.rows))
        columns: dict[Column, Values] = {
            column: Numbers(values.values[span], values.present[span])
            if isinstance(values, Numbers)
            else values[span]
            for column, values in self.columns.items()
        }
        first, last = (sum(map(vertex_count, self.texts(SHAPE)[:row])) for row in (start, end))
        return Block(span.stop - start, columns, self.vertices[first:last])

    def followed_by(self, other: Block) -> Block:
        columns: dict[Column, Values] = {}
        for column, example in (self.columns | other.columns).items():
            if isinstance(example, Numbers):
                parts = [block._numbers(column, example.values.dtype) for block in (self, other)]
                columns[column] = Numbers(
                    np.concatenate([part.values for part in parts]),
                    np.concatenate([part.present for part in parts]),
                )
            else:
                columns[column] = self.texts(column) + other.texts(column)
        vertices = np.concatenate([self.vertices, other.vertices])
        return Block(self.rows + other.rows, columns, vertices)

    def _numbers(self, column: Column, dtype: Any) -> Numbers:
        values = self.columns.get(column)
        if isinstance(values, Numbers):
            return values
        return Numbers(np.zeros(self.rows, dtype), np.zeros(self.rows, bool))


def whole_blocks(blocks: Iterable[Block]) -> Iterator[Block]:
    """The same rows, cut so that every block but the last is full."""
    held = None
    for block in blocks:
        held = block if held is None else held.followed_by(block)
        if held.rows == BLOCK_ROWS:
            yield held
            held = None
        elif held.rows > BLOCK_ROWS:
            yield held.part(0, BLOCK_ROWS)
            held = held.part(BLOCK_ROWS, held.rows)
    if held is not None:
        yield held


def blocks_of(batch: Any, root: str | None, origin: int) -> Iterator[Block]:
    """From an Arrow batch of id, path, window, label, geometry and attributes."""
    for start in range(0, len(batch), BLOCK_ROWS):
        yield _block(batch.slice(start, BLOCK_ROWS), root, origin)


def _block(batch: Any, root: str | None, origin: int) -> Block:
    ids, paths, corners, labels, geometries = (batch[name].to_pylist() for name in _ARROW_CORE)
    windows = [",".join(map(str, window)) if window else None for window in corners]
    if root is not None:
        paths = [_relative(*scene, root) for scene in zip(ids, paths, windows, strict=True)]
    shapes, vertices = split_wkb(geometries)
    columns: dict[Column, Values] = {
        ID: ids,
        PATH: paths,
        WINDOW: windows,
        ORIGIN: [str(origin) if origin else None] * len(ids),
        LABEL: labels,
        SHAPE: shapes,
    }
    for name, array in zip(batch.schema.names, batch.columns, strict=True):
        if name not in _ARROW_CORE:
            kind, values = from_arrow(array)
            columns[Column(name, kind)] = values
    return Block(len(ids), columns, vertices)


def _relative(name: str, path: str | None, window: str | None, root: str) -> str | None:
    if path is None:
        return None
    folder = root.rstrip("/") + "/"
    if path.startswith(folder):
        return path[len(folder) :]
    # A manifest's "../images/a.tif" moves with the manifest, and "/mnt/images/a.tif" does not.
    named = name.removesuffix(f"@{window}")
    return named if os.path.normpath(folder + named) == path else path


class Spill:
    """Bytes to append to. Once they are many, they lie in a nameless file in `folder`."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        # Beside the index, since the usual temporary folder is often in memory.
        file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(folder))  # noqa: SIM115
        self.file = stack.enter_context(file)

    def __len__(self) -> int:
        return self.file.tell()

    def append(self, data: bytes | NDArray[Any]) -> None:
        self.file.write(data if isinstance(data, bytes) else data.tobytes())

    def array(self, dtype: str = "u1") -> NDArray[Any]:
        """All that was appended, writable. It stays usable after the stack has closed."""
        if len(self) > _IN_MEMORY:
            self.file.flush()
            return np.asarray(np.memmap(self.file, dtype, "r+"))
        self.file.seek(0)
        return np.frombuffer(bytearray(self.file.read()), dtype)


def pieces(count: int, step: int = 1 << 16) -> list[slice]:
    """Slices that cover `count` items, small enough to work on in memory."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
