"""Turns rows into records, each relative to the centre of its leaf."""

from typing import NamedTuple

import numpy as np

from rsretrieval._threads import ordered_map
from rsretrieval.index._packed import _grouping
from rsretrieval.index._packed._basis import Basis
from rsretrieval.index._packed._codec import Codec
from rsretrieval.index._packed._leaves import Leaves, averaged
from rsretrieval.index._packed._shape import span_sizes
from rsretrieval.index._packed._types import Bytes, HalfBits, Words, from_halves, to_halves
from rsretrieval.index._rows import Rows, spans
from rsretrieval.index._space import Floats
from rsretrieval.index._writer import SectionWriter


class Centres(NamedTuple):
    """The centres of leaves, as they are stored. The first half of a head is the leaf's summary."""

    heads: HalfBits
    tails: Bytes  # fine records

    def decode(self, leaves: Words, codec: Codec, unit: float) -> Floats:
        centres = codec.decode_tails(self.tails[leaves])
        centres[:, : self.heads.shape[1]] = from_halves(self.heads[leaves], unit)
        return centres


def route_points(rows: Rows, basis: Basis, head: int, out: SectionWriter, threads: int) -> HalfBits:
    """The coordinates of each row that the tree works with."""
    points: HalfBits = out.scratch(np.uint16, (len(rows), head // 2))

    def project(span: slice) -> None:
        points[span] = to_halves(basis.rotation.rotate(rows[span], head // 2), basis.unit)

    list(ordered_map(project, chunks_of(rows), threads))
    return points


def leaf_means(rows: Rows, leaves: Leaves, basis: Basis, out: SectionWriter) -> Floats:
    """The rotated mean of each leaf, with the summary in place of its first coordinates."""
    (count, known), dimension = leaves.summaries.shape, rows.shape[1]
    means: Floats = out.scratch(np.float32, (count, sum(span_sizes(dimension))))
    for span in spans(*rows.shape):
        _grouping.add_rows(means, leaves.leaf_of[span], rows[span])
    averaged(means, leaves.leaf_of)
    for span in spans(*means.shape):
        means[span] = basis.rotation.rotate(np.ascontiguousarray(means[span, :dimension]))
        means[span, :known] = from_halves(leaves.summaries[span], basis.unit)
    return means


def encode_centres(means: Floats, codec: Codec, head: int, unit: float) -> Centres:
    tails = np.empty((len(means), codec.fine_size), np.uint8)
    for span in spans(*means.shape):
        part = means[span].copy()
        part[:, :head] = 0
        tails[span] = codec.encode(part)[1]
    return Centres(to_halves(means[:, :head], unit), tails)


def encode_rows(
    rows: Rows,
    leaf_of: Words,
    centres: Centres,
    basis: Basis,
    codec: Codec,
    out: SectionWriter,
    threads: int,
) -> tuple[Bytes, Bytes]:
    """The coarse and fine records, in row order, so that the source is read from end to end."""
    coarse = out.scratch(np.uint8, (len(rows), codec.coarse_size))
    fine = out.scratch(np.uint8, (len(rows), codec.fine_size))

    def encode(span: slice) -> None:
        residuals = basis.rotation.rotate(rows[span])
        residuals -= centres.decode(leaf_of[span], codec, basis.unit)
        coarse[span], fine[span] = codec.encode(residuals)

    list(ordered_map(encode, chunks_of(rows), threads))
    return coarse, fine


def chunks_of(rows: Rows) -> list[slice]:
    """Narrow rows are padded to a whole head when they are rotated."""
    return list(spans(len(rows), max(rows.shape[1], 256)))
