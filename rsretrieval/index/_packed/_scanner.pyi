from rsretrieval.index._layout import Found, Mask, RowNumbers
from rsretrieval.index._packed._codec import Codec, Rotation
from rsretrieval.index._packed._shape import Bytes, HalfBits, Words
from rsretrieval.index._space import Floats

class Damaged(Exception): ...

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
        numbers: Words,
        coarse: Bytes,
        fine: Bytes | None,
        originals: Floats | None,
    ) -> None: ...
    def search(
        self,
        queries: Floats,
        k: int,
        effort: int,
        shortlist: int,
        mask: Mask | None,
        eligible: int,
        rotated: Floats | None = None,
    ) -> Found: ...
    def search_one(self, k: int, effort: int, shortlist: int, query: Floats) -> Found | None: ...
    def restore(self, positions: RowNumbers) -> Floats: ...
