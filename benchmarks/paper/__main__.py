"""The experiments of the Edge-ANN paper (Lv et al., arXiv 2511.16938), on any embeddings."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.ann import suite
from benchmarks.ann.lab import Lab
from benchmarks.ann.sets import hold_out
from benchmarks.ann.suite import Part
from benchmarks.paper import forests as forest
from benchmarks.paper import scarcity as budget
from rsretrieval import RSRetrievalError

PARTS = {
    "budgets": Part("Under memory budgets", budget.measure_budgets, budget.present_budgets),
    "annoy": Part("Size saved and performance lost", forest.measure_annoy, forest.present_annoy),
    "leaves": Part("Leaf sizes", forest.measure_leaves, forest.present_leaves),
    "growth": Part("Build time", forest.measure_growth, forest.present_growth),
    "phases": Part("Phase diagram against HNSW", budget.measure_phases, budget.present_phases),
    "anchors": Part("Binary Anchor Optimization", forest.measure_anchors, forest.present_anchors),
}


def _parser() -> argparse.ArgumentParser:
    parser = suite.parser_for("paper", __doc__, list(PARTS))
    add = parser.add_argument
    add("features", type=Path, help="a features folder, Parquet, .npy, or WORK/real")
    for flag, default, meaning in (
        ("--budgets", [16, 32, 64, 128, 256], "memory budgets in MB"),
        ("--leaf-sizes", [32, 64, 128, 256, 512, 1024], "for `leaves`"),
        ("--build-rows", [100_000, 200_000, 400_000, 800_000], "for `growth`"),
    ):
        text = f"{meaning} (default: {' '.join(map(str, default))})"
        add(flag, type=int, nargs="+", default=default, metavar="N", help=text)
    add("--phase-rows", type=int, nargs="+", metavar="N", help="default: 1/8, 1/4, 1/2 and all")
    add("--point-seconds", type=float, default=1.5, help="time for a point under a budget")
    add("--no-read-ahead", action="store_true", help="under budgets, MADV_RANDOM for all methods")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    suite.start(options)
    try:
        data = hold_out(options.features, options.work)
    except (OSError, ValueError, RSRetrievalError) as error:
        parser.error(str(error))
    return suite.run("paper", PARTS, Lab(data.head(options.rows)), options)


if __name__ == "__main__":
    sys.exit(main())
