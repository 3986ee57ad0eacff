import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed._shape import HalfBits, Words
from rsretrieval.index._space import Floats

def split(points: HalfBits, order: Words, bounds: RowNumbers, anchors: Words) -> Floats: ...
def add_rows(sums: Floats, leaf_of: Words, rows: Floats) -> None: ...
def fingerprints(rows: Floats) -> NDArray[np.uint64]: ...

class Router:
    def __init__(self, summaries: HalfBits, nodes: Words) -> None: ...
    def assign(self, points: HalfBits, leaf_of: Words) -> None: ...
    def move(
        self,
        points: HalfBits,
        order: RowNumbers,
        starts: Words,
        first: int,
        last: int,
        neighbours: int,
        scored: int,
        leaf_of: Words,
    ) -> None: ...

class Smallest:
    def __init__(self, own: RowNumbers, k: int) -> None: ...
    def offer(self, products: Floats, norms: Floats, first: int) -> None: ...
    def rows(self) -> RowNumbers: ...
