from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._space import Floats

def node_slots(rows: int, leaf_size: int) -> int: ...
def list_bytes(rows: int) -> int: ...
def scan_from(rows: int) -> int: ...

class Tree:
    nodes: NDArray[np.uint32]
    order: NDArray[np.uint32]
    def __init__(
        self, vectors: Floats, leaf_size: int, candidates: int, seed: int, stop: NDArray[np.uint8]
    ) -> None: ...
    def grow(self, node: int, start: int, stop: int, whole: bool) -> None: ...
    def split_from(self, pairs: Sequence[tuple[int, int]]) -> tuple[int, int, float]: ...
    def packed_order(self) -> NDArray[np.uint8]: ...

class Forest:
    def __init__(
        self,
        vectors: Floats,
        nodes: NDArray[np.uint32],
        lists: NDArray[np.uint8],
        leaf_size: int,
        manhattan: bool,
    ) -> None: ...
    def trace(self, row: int, radius: float, most: int, efforts: NDArray[np.int64]) -> None: ...
