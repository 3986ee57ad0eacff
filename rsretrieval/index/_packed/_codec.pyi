import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._packed._shape import Bytes, Words
from rsretrieval.index._space import Floats

BLOCK: int
GROUP: int
SET: int
MAX_BITS: int
CENTRE_SLOTS: int
OVERREAD: int
REFERENCE_RANK: int

class Rotation:
    def __init__(
        self, mean: Floats, normals: NDArray[np.int8], pivots: Floats, spans: Words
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
