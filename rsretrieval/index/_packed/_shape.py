"""The arrays of the packed layout, and the few numbers that fix the size of every section."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rsretrieval.index._build_options import whole_number
from rsretrieval.index._container import Json, section_cost
from rsretrieval.index._packed._codec import (
    BLOCK,
    BUCKET,
    CENTRE_RECORDS,
    GROUP,
    MAX_BITS,
    OVERREAD,
    SET,
    SKETCH,
    Codec,
    locator_sizes,
)
from rsretrieval.index._space import Floats

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint32]
HalfBits = NDArray[np.uint16]  # float16, which Cython cannot take by its own type

# Gives zeros of a type and shape. Whatever has an item for each row is made by it, since a large
# array then lies in a file, and a build's own memory does not grow with the rows.
Scratch = Callable[[Any, tuple[int, ...]], NDArray[Any]]

_LARGEST_HALF = 65_504


def in_memory(dtype: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    return np.zeros(shape, dtype)


def to_halves(values: Floats, unit: float = 1) -> HalfBits:
    limit = _LARGEST_HALF * unit
    scaled: Floats = values.clip(-limit, limit) / np.float32(unit)
    return scaled.astype(np.float16).view(np.uint16)


def from_halves(bits: HalfBits, unit: float = 1) -> Floats:
    return np.multiply(bits.view(np.float16), unit, dtype=np.float32)


PREFIX = "packed/"
HEADS = (128, 256, 512)
_FEWEST_SKETCHED = 200  # leaves

Bits = tuple[int, ...]


@cache
def span_sizes(dimension: int) -> tuple[int, ...]:
    """Powers of two that cover the dimension. The first are short, as variance falls fast there."""
    whole, rest = divmod(max(0, -(-dimension // BLOCK) * BLOCK - GROUP), GROUP)
    return (32, 32, 64, *[GROUP] * whole, *(size for size in (64, 32) if rest & size))


def spans_of(dimension: int, bits: Bits | None = None) -> Words:
    """A row for each span: its start, size and bits a dimension."""
    sizes = np.array(span_sizes(dimension))
    return np.column_stack([sizes.cumsum() - sizes, sizes, bits or 0 * sizes]).astype(np.uint32)


def has_sketches(leaves: int, head: int) -> bool:
    """A longer head means a flat spectrum, of which the first coordinates tell too little."""
    return head == HEADS[0] and leaves >= _FEWEST_SKETCHED


def normal_bytes(dimension: int, reflections: int) -> int:
    """Each normal leaves out the blocks of zeros that it starts with."""
    starts = np.arange(reflections) // BLOCK * BLOCK
    return reflections * sum(span_sizes(dimension)) - int(starts.sum())


@dataclass(frozen=True)
class Shape:
    rows: int
    dimension: int
    leaves: int
    reflections: int = 0
    head: int = HEADS[0]
    bits: Bits | None = None  # of the fine code in each span; None if originals take its place
    matrix: bool = False  # whether the rotation is stored as a matrix, and not as reflections

    @classmethod
    def parse(cls, meta: Json) -> Self:
        """Raises KeyError, TypeError or ValueError if it is malformed."""
        rows, dimension = (whole_number(name, meta[name], 1) for name in ("rows", "dimension"))
        sizes, bits = span_sizes(whole_number("dimension", dimension, 1, 1 << 16)), meta["bits"]
        if bits is not None:
            bits = tuple(whole_number("bits", count, 0, MAX_BITS) for count in bits)
        head = whole_number("head", meta["head"], 1, sum(sizes))
        if head not in HEADS or (bits is not None and len(bits) != len(sizes)):
            raise ValueError("the code does not fit the dimension")
        leaves = whole_number("leaves", meta["leaves"], 1, rows)
        reflections = whole_number("reflections", meta["reflections"], 0, dimension - 1)
        if reflections % SET:
            raise ValueError("the reflections are not whole sets")
        return cls(rows, dimension, leaves, reflections, head, bits, meta.get("matrix") is True)

    def to_json(self) -> Json:
        return asdict(self)

    def sections(self) -> dict[str, tuple[type[Any], tuple[int, ...]]]:
        """The type and shape of each, in the order of the file."""
        sizes = Codec(spans_of(self.dimension, self.bits), np.ones(self.head, np.float32))
        slots = self.rows + CENTRE_RECORDS * self.leaves + OVERREAD
        ranking = {"originals": (np.float32, (self.rows, self.dimension))}
        coded = {"fine": (np.uint8, (self.rows + self.leaves, sizes.fine_size))}
        width = sum(span_sizes(self.dimension))
        outputs = self.head if self.bits is None else width  # originals need only the head rotated
        matrix = {"scales": (np.float32, (outputs,)), "matrix": (np.uint8, (outputs * width,))}
        reflections = {
            "pivots": (np.float32, (self.reflections, 2 + SET)),
            "normals": (np.int8, (normal_bytes(self.dimension, self.reflections),)),
        }
        buckets = -(-self.leaves // BUCKET)
        sketched = has_sketches(self.leaves, self.head)
        return {
            "mean": (np.float32, (self.dimension,)),
            "weights": (np.float32, (self.head,)),
            "nodes": (np.uint32, (buckets - 1, 3)),
            "starts": (np.uint32, (self.leaves + 1,)),
            **(matrix if self.matrix else reflections),
            **({"sketches": (np.int16, (buckets, SKETCH * BUCKET))} if sketched else {}),
            "summaries": (np.uint16, (self.leaves, self.head // 2)),
            "locators": (np.uint8, (locator_sizes(self.rows)[1],)),
            "numbers": (np.uint32, (self.rows,)),
            "coarse": (np.uint8, (slots, sizes.coarse_size)),
            **(ranking if self.bits is None else coded),
        }

    def sizes(self) -> dict[str, int]:
        return {
            name: np.dtype(dtype).itemsize * int(np.prod(shape))
            for name, (dtype, shape) in self.sections().items()
        }

    @property
    def cost(self) -> int:
        """The most bytes that the sections add to a file."""
        return sum(section_cost(PREFIX + name, size) for name, size in self.sizes().items())
