"""What a layout provides. Updates, row numbers, metrics and threads are handled above it.

A layout sees dense rows 0..n-1, n >= 1, of finite float32 values, scaled so that their squares
neither overflow nor vanish. Under cosine they have unit length and the layout
works with Euclidean distance. It names its sections "<layout>/<name>".
"""

import importlib
from collections.abc import Callable
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._file import IndexFile
from rsretrieval.index._format import Json
from rsretrieval.index._options import BuildOptions
from rsretrieval.index._rows import Rows
from rsretrieval.index._space import Floats
from rsretrieval.index._writer import SectionWriter

RowNumbers = NDArray[np.int64]
Mask = NDArray[np.uint8]
Found = tuple[RowNumbers, Floats]
Shortcut = Callable[[Floats], Found | None]

META_BYTES = 2048  # set aside for a layout's JSON under max_size


class Reader(Protocol):
    """Searches a stored layout, from any number of threads at once.

    The file is untrusted: content that cannot be right raises `file.damaged(...)`.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The rows stored, and their dimension."""

    @property
    def exact_vectors(self) -> Floats | None:
        """The originals in row order, if they are stored."""

    def search(
        self, queries: Floats, k: int, effort: int, mask: Mask | None, eligible: int
    ) -> Found:
        """Two new (n, k) arrays, nearest first. One thread, without the GIL.

        `queries` is C-contiguous (n, d); `mask` has a byte for each row, of which `eligible`
        are not zero; 1 <= k <= eligible; and k <= effort <= the rows stored.
        """

    def shortcut(self, k: int, effort: int) -> Shortcut | None:
        """A quicker search() for one unchecked query and no mask, if the layout has one.

        It gives arrays of shape (k,), or None for a query that needs converting or checking.
        """

    def vectors(self, rows: RowNumbers) -> Floats:
        """A new array of those rows, decoded if need be. The row numbers are in range."""

    def compact(
        self, keep: NDArray[np.bool_], added: Rows, out: SectionWriter, options: BuildOptions
    ) -> Json:
        """Write the kept rows (at least one) in order, then `added` (perhaps none), as build()."""


class Layout(Protocol):
    """The module of a layout."""

    def build(self, rows: Rows, out: SectionWriter, options: BuildOptions) -> Json:
        """Write the sections and return the JSON that Reader will get.

        It holds "curve", recall@10 as [[effort, recall], ...] by rising effort, and "effort",
        the default. `options.budget` bounds the sections.
        """

    def Reader(self, file: IndexFile, meta: Json) -> Reader:
        """Map the sections. A KeyError, TypeError or ValueError is reported as damage."""


def load_layout(name: str) -> Layout:
    return cast(Layout, importlib.import_module(f"rsretrieval.index._{name}"))
