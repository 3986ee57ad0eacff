"""Searches a stored forest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._file import IndexFile
from rsretrieval.index._forest import _core
from rsretrieval.index._forest._build import LISTS, NODES, VECTORS, write_forest
from rsretrieval.index._format import Json
from rsretrieval.index._layout import Found, Mask, RowNumbers
from rsretrieval.index._options import BuildOptions, whole_number
from rsretrieval.index._rows import Rows, spans
from rsretrieval.index._space import Floats
from rsretrieval.index._writer import SectionWriter


class Reader:
    def __init__(self, file: IndexFile, meta: Json) -> None:
        count, dimension, trees, leaf_size = (
            whole_number(name, meta[name], 1)
            for name in ("rows", "dimension", "trees", "leaf_size")
        )
        self._file, self._trees = file, trees
        self.shape = (count, dimension)
        self.exact_vectors: Floats = file.array(VECTORS, np.float32, self.shape)
        nodes = file.array(NODES, np.uint32, (trees, _core.node_slots(count, leaf_size), 3))
        lists = file.array(LISTS, np.uint8, (trees, _core.list_bytes(count)))
        self._forest = _core.Forest(self.exact_vectors, nodes, lists, leaf_size, meta["manhattan"])

    def search(
        self, queries: Floats, k: int, effort: int, mask: Mask | None, eligible: int
    ) -> Found:
        try:
            return self._forest.search(queries, k, effort, mask, eligible)
        except _core.Damaged as error:
            raise self._file.damaged(str(error)) from None

    def shortcut(self, k: int, effort: int) -> None:
        """A forest search takes too long to gain from one."""

    def vectors(self, rows: RowNumbers) -> Floats:
        return self.exact_vectors[rows]

    def compact(
        self, keep: NDArray[np.bool_], added: Rows, out: SectionWriter, options: BuildOptions
    ) -> Json:
        def chunks() -> Iterator[Floats]:
            row_bytes = self.exact_vectors[0].nbytes
            for span in spans(*self.shape):
                part = self.exact_vectors[span]
                self._file.prefetch(VECTORS, span.start * row_bytes, part.nbytes)
                yield part[keep[span]]
            yield from added.chunks()

        shape = (int(np.count_nonzero(keep)) + len(added), self.shape[1])
        return write_forest(chunks(), shape, out, replace(options, trees=self._trees))
