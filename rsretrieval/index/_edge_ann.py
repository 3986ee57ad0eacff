"""The public face of the index."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import UsageError
from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index._core import Filter
from rsretrieval.index._state import IndexState
from rsretrieval.index.store import Editor, build_index, editing


class EdgeANN:
    """An approximate nearest-neighbour index in one memory-mapped file.

    Get one from `build` or `open`. Threads may share it, and it can be pickled, as its path.
    A row keeps its number for good: numbers are never reused or shifted.
    """

    _path: Path
    _state: IndexState | None

    def __init__(self, *_: object) -> None:
        raise TypeError("Use EdgeANN.build(vectors, path) or EdgeANN.open(path).")

    @classmethod
    def build(
        cls,
        vectors: ArrayLike,
        path: str | os.PathLike[str],
        *,
        layout: str = "packed",
        metric: str = "euclidean",
        seed: int = 0,
        recall: float = 0.95,
        max_size: int | None = None,
        keep_vectors: bool = False,
        trees: int | None = None,
        leaf_size: int | None = None,
        candidates: int | None = None,
        threads: int | None = None,
    ) -> Self:
        """Index an (n, d) array or memory map, and return the index open.

        Args:
            layout: "packed" (compressed, estimated distances) or "forest" (the paper's).
            metric: "euclidean", "cosine", or for a forest "manhattan".
            seed: One seed gives the same file at any thread count.
            recall: The recall@10 that a search should reach by default.
            max_size: A limit on the whole file, in bytes.
            keep_vectors: Packed only. Also store the originals, for exact distances.
            trees: Forest only; 10 by default.
            leaf_size: The most rows in a leaf; 50 by default in a forest.
            candidates: Forest only. Anchor pairs optimised at each node; 4 by default, and 0
                takes a random pair.
            threads: All cores by default.
        """
        options = BuildOptions.checked(
            layout=layout,
            metric=metric,
            seed=seed,
            recall=recall,
            max_size=max_size,
            keep_vectors=keep_vectors,
            trees=trees,
            leaf_size=leaf_size,
            candidates=candidates,
            threads=threads,
        )
        build_index(vectors, path, options)
        return cls.open(path)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Open an index as it is now. Others' later changes show once it is opened again."""
        index = cls.__new__(cls)
        index._path = Path(path).absolute()
        index._state = IndexState(index._path)
        return index

    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        effort: int | None = None,
        recall: float | None = None,
        mask: ArrayLike | Filter | None = None,
        *,
        exact: bool = False,
        threads: int | None = None,
    ) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        """Rows and distances, nearest first, for a query of shape (d,) or a batch of (n, d).

        They have shape (m,) or (n, m), where m is the lesser of k and the eligible rows.

        Args:
            effort: Roughly the rows to examine. By default, what the build calibrated.
            recall: Take the effort from the build's recall curve instead.
            mask: One bool for each row number ever given; only true rows are returned. For many
                searches with one mask, give what `prepare_mask` returns.
            exact: Compare with every row. A packed index needs `keep_vectors` for that.
            threads: For a batch; all cores by default.
        """
        state = self._state or self._snapshot()
        return state.search_one(query, k, effort, recall, mask, exact, threads) or state.search(
            query, k, effort, recall, mask, exact=exact, threads=threads
        )

    def prepare_mask(self, mask: ArrayLike) -> Filter:
        """Turn a mask, or an array of row numbers, into a `mask` that costs nothing to reuse.

        It serves until this index is next changed through `add`, `remove` or `compact`.
        """
        return self._snapshot().filter(mask)

    def vectors(self, rows: ArrayLike) -> NDArray[np.float32]:
        """The stored vectors: of unit length under cosine, and decoded from a packed index."""
        return self._snapshot().vectors(rows)

    def add(self, vectors: ArrayLike) -> NDArray[np.int64]:
        """Append vectors to the file, and return their row numbers."""
        with self._edit() as edit:
            return edit.append(add=vectors)

    def remove(self, rows: ArrayLike) -> None:
        """Remove rows by number. If one of them is not in the index, none is removed."""
        with self._edit() as edit:
            edit.append(remove=rows)

    def compact(self, *, threads: int | None = None) -> None:
        """Rewrite the file with additions and removals folded in. Row numbers stay."""
        with self._edit() as edit:
            edit.compact(threads=threads)

    def verify(self) -> None:
        """Check every byte against the checksums, and raise an error that names any damage."""
        self._snapshot().verify()

    def info(self) -> dict[str, Any]:
        """Counts, bytes by section, the kernel in use and the recall curve, as JSON values."""
        return self._snapshot().info()

    def close(self) -> None:
        """Let go of the file. Searches that are under way finish first."""
        self._state = None

    def __len__(self) -> int:
        return self._snapshot().count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Callable[[Path], Self], tuple[Path]]:
        return type(self).open, (self._snapshot().path,)

    def __repr__(self) -> str:
        state = self._state
        detail = "closed" if state is None else f"{state.options.layout}, {state.count:,} rows"
        return f"<EdgeANN {str(self._path)!r}: {detail}>"

    def _snapshot(self) -> IndexState:
        if (state := self._state) is None:
            raise UsageError(f"The index {self._path} is closed. Open it again.")
        return state

    @contextmanager
    def _edit(self) -> Iterator[Editor]:
        with editing(self._snapshot()) as editor:
            try:
                yield editor
            finally:
                if self._state is not None:
                    self._state = editor.snapshot
