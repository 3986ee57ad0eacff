"""Builds a packed index: basis, leaves, code size, records, and then its own measurement."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import cache

import numpy as np

from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index._container import Json, SectionWriter
from rsretrieval.index._packed._calibration import Probes, calibrate, distance_growth, exhaustive
from rsretrieval.index._packed._codec import GROUP, MAX_MATRIX
from rsretrieval.index._packed._codes import (
    Spectrum,
    Trial,
    choose_bits,
    encode_centres,
    encode_rows,
    leaf_means,
    route_points,
    smallest,
)
from rsretrieval.index._packed._leaves import Leaves, make_leaves
from rsretrieval.index._packed._rotation import Basis, fit_basis
from rsretrieval.index._packed._sections import Model, Records, write_sections
from rsretrieval.index._packed._shape import HEADS, Shape, span_sizes
from rsretrieval.index._space import Floats, Rows

logger = logging.getLogger(__name__)

LEAF_SIZE = 96
_TABLE_BYTES = 1 << 20  # every query reads the whole table
_MOST_REACH = 1000  # at which rounding moves a vector by a fiftieth of the gap to its neighbours


def build(rows: Rows, out: SectionWriter, options: BuildOptions) -> Json:
    random, threads = np.random.default_rng(options.seed), options.threads
    shape, basis = _plan(rows, options, random)
    probes = Probes.draw(rows, basis.mean, random, out.scratch)
    if shape.matrix and probes is not None and _suits_fixed_point(probes, basis.mean):
        shape, basis = replace(shape, reflections=0), basis.as_matrix()
    else:
        shape = replace(shape, matrix=False)
    points = route_points(rows, basis, shape.head, out, threads)
    leaves = make_leaves(points, shape.leaves, random, out.scratch, threads)
    del points
    shape = replace(shape, leaves=len(leaves.summaries))
    means = leaf_means(rows, leaves, basis, out)
    model, ceiling = _choose_code(probes, leaves, means, basis, shape, options)
    centres = encode_centres(means, model.codec, shape.head, basis.unit, out.scratch)
    del means
    coarse, fine = encode_rows(rows, leaves.leaf_of, centres, basis, model.codec, out, threads)
    ranking = rows if model.shape.bits is None else Records([fine])
    stored = write_sections(out, model, leaves, centres, Records([coarse]), ranking)

    growth, calibration = 0.0, exhaustive(len(rows))
    if probes is not None:
        rotated = basis.rotation.rotate(probes.queries)
        growth = distance_growth(rotated[:, : shape.head // 2], leaves.summaries, basis.unit)
        scanner = stored.scanner(growth)
        calibration = calibrate(scanner, probes, rotated, ceiling, options.recall, threads)
    _warn_if_short(calibration["curve"][-1][1], options)
    return {
        **model.shape.to_json(),
        **calibration,
        "unit": basis.unit,
        "growth": growth,
        "fitted": {
            "rows": len(rows),
            "effort": calibration["effort"],
            "curve": calibration["curve"],
        },
        "folded": 0,
        "keeps_originals": options.keep_vectors
        or (options.max_size is not None and model.shape.bits is None),
    }


def _plan(rows: Rows, options: BuildOptions, random: np.random.Generator) -> tuple[Shape, Basis]:
    """Everything but the bits. Under a size limit, tables get a share of what is to spare."""
    count, dimension = rows.shape
    shape = Shape(count, dimension, -(-count // (options.leaf_size or LEAF_SIZE)))
    # About a fifth of what the codes take, so that a small collection does not pay for a table.
    table_bytes = min(_TABLE_BYTES, count * max(64, dimension // 12))

    def least(shape: Shape) -> int:
        return (shape if options.keep_vectors else smallest(shape)).cost

    if options.budget is not None:
        if least(shape) > options.budget:
            raise options.does_not_fit(least(shape))
        table_bytes = min(table_bytes, (options.budget - least(shape)) // 4)
    basis, head = fit_basis(rows, table_bytes, random)
    shape = replace(shape, reflections=len(basis.factors), head=head)
    # A matrix is faster than reflections, but twice their size: it needs twice the rows.
    # Its rounding moves distances by up to a thousandth, which only the highest recalls feel.
    width = sum(span_sizes(dimension))
    if shape.reflections and GROUP < width <= MAX_MATRIX and options.recall <= 0.99:
        matrix, spare = width * width, min(2 * table_bytes, count * max(64, dimension // 12))
        shape = replace(shape, matrix=2 * matrix <= spare)
    if options.budget is not None and 2 * least(shape) > options.budget:
        shape = replace(shape, head=HEADS[0])
    return shape, basis


def _suits_fixed_point(probes: Probes, mean: Floats) -> bool:
    """A matrix multiplies vectors that are rounded, which must not blur close neighbours."""
    reach = np.abs(probes.queries - mean).max(axis=1) * math.sqrt(len(mean))
    blurred = reach > _MOST_REACH * np.sqrt(probes.radii[:, 0])
    return bool(blurred.mean() < 0.01)


def _choose_code(
    probes: Probes | None,
    leaves: Leaves,
    means: Floats,
    basis: Basis,
    shape: Shape,
    options: BuildOptions,
) -> tuple[Model, float]:
    """The model, and the recall that its code allows."""
    if probes is None:
        spectrum = Spectrum.flat(shape)
        bits = choose_bits(spectrum, lambda _: 0, options)  # untried, so the longest
        if bits is not None and bits != spectrum.ladder()[-1].bits:
            logger.warning(
                "The size limit shortens the codes, and too few rows differ to measure what that "
                "costs: the recall may be lower than stated. Allow a larger size."
            )
        return Model(replace(shape, bits=bits), basis, spectrum.weights), 1
    trial = Trial(probes, leaves.leaf_of, means, basis, shape, options.threads)
    recall_of = cache(trial.recall)
    bits = choose_bits(trial.spectrum, recall_of, options)
    model = Model(replace(shape, bits=bits), basis, trial.spectrum.weights)
    return model, 1 if bits is None else recall_of(bits)


def _warn_if_short(reached: float, options: BuildOptions) -> None:
    if reached < options.recall:
        remedy = "Allow a larger size."
        if options.keep_vectors:
            remedy = "Many rows are nearly tied; an exact search (--exact) tells them apart."
        elif options.max_size is None:
            remedy = "Many rows are nearly tied; keep_vectors (--keep-vectors) ranks them exactly."
        logger.warning(
            "The index reaches a recall of %.3f at best, not %g. %s",
            *(reached, options.recall, remedy),
        )
