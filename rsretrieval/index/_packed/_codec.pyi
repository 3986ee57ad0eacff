from typing import Any

from numpy.typing import NDArray

from rsretrieval.index._layout import RowNumbers
from rsretrieval.index._packed._shape import Bytes, HalfBits, Words
from rsretrieval.index._space import Floats

BLOCK: int
GROUP: int
SET: int
MAX_BITS: int
MAX_MATRIX: int
CENTRE_RECORDS: int
OVERREAD: int
BUCKET: int
WINDOW: int
REFERENCE_RANK: int
SKETCH: int
SKETCH_STEPS: int
MOST_SKETCHED: int

class Damaged(Exception): ...

def shortlist_for(balance: tuple[int, int], effort: int, k: int) -> int: ...
def locator_sizes(rows: int) -> tuple[int, int]: ...

class Rotation:
    def __init__(
        self, mean: Floats, table: NDArray[Any], factors: Floats, spans: Words
    ) -> None: ...
    def rotate(self, vectors: Floats, wanted: int = 0) -> Floats: ...

class Codec:
    def __init__(self, spans: Words, weights: Floats) -> None: ...
    @property
    def coarse_size(self) -> int: ...
    @property
    def fine_size(self) -> int: ...
    def encode(self, residuals: Floats) -> tuple[Bytes, Bytes]: ...
    def decode_tails(self, fine: Bytes) -> Floats: ...
    def estimate(self, queries: Floats, coarse: Bytes, fine: Bytes) -> Floats: ...

class Scanner:
    def __init__(
        self,
        rotation: Rotation,
        codec: Codec,
        unit: float,
        growth: float,
        summaries: HalfBits,
        nodes: Words,
        starts: Words,
        positions: Words,
        coarse: Bytes,
        fine: Bytes | None,
        originals: Floats | None,
        sketches: NDArray[Any] | None,
    ) -> None: ...
    @property
    def leaves(self) -> int: ...
    @property
    def cutoff_count(self) -> int: ...
    def set_cutoffs(self, cutoffs: tuple[float, ...], balance: tuple[int, int]) -> None: ...
    def search(
        self, queries: Floats, k: int, effort: int, shortlist: int, rotated: Floats | None = None
    ) -> RowNumbers: ...
    def restore(self, slots: Words) -> Floats: ...
