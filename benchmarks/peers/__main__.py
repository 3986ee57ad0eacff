"""Size, speed, cold start and memory of our index beside the other libraries'."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.ann import imagery, sets, suite
from benchmarks.ann.lab import Lab, note
from benchmarks.ann.sets import VectorSet, is_set
from benchmarks.ann.suite import Part
from benchmarks.peers import comparison as parts
from benchmarks.peers import scale

PARTS = {
    "speed": Part("Size, time and memory", parts.measure_speed, parts.present_speed),
    "cold": Part("Cold start", parts.measure_cold, parts.present_cold),
    "scale": Part("Ten times the rows", scale.measure_scale, scale.present_scale),
    "parquet": Part("Building from Parquet", scale.measure_parquet, scale.present_parquet),
    "million": Part("The peers at a million rows", parts.measure_million, parts.present_other),
    **{
        name: Part(
            f"Vectors from {name}", partial(parts.measure_encoder, name), parts.present_other
        )
        for name in imagery.ENCODERS
    },
    "skewed": Part("Skewed vectors", parts.measure_skewed, parts.present_other),
}


def _parser() -> argparse.ArgumentParser:
    parser = suite.parser_for("peers", __doc__, list(PARTS))
    add = parser.add_argument
    add("--eurosat", type=Path, help="EuroSAT's RGB class folders; needed once")
    add("--ucmerced", type=Path, help="UC Merced's class folders; needed once")
    add("--prepare", action="store_true", help="only make the vectors and their exact neighbours")
    add("--synthetic-rows", type=int, default=1_000_000, help="default: %(default)s")
    names = [peer.name for peer in parts.PEERS]
    add("--peers", nargs="+", choices=names, metavar="NAME", help=f"some of: {', '.join(names)}")
    return parser


def _prepare(lab: Lab, options: argparse.Namespace) -> None:
    scaled = scale.labs(lab, options)
    made = [lab.data, sets.skewed(lab.data, options.work), *(x.data for x in scaled.values())]
    folders = filter(is_set, (options.work / name for name in imagery.ENCODERS))
    made += [VectorSet.open(folder).head(options.rows) for folder in folders]
    for data in made:
        note(f"exact neighbours in {data.rows:,} rows of {data.folder.name}")
        data.radii()
    sets.as_parquet(scaled["large"].data)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    suite.start(options)
    if options.eurosat and options.ucmerced:
        imagery.embed_sets(options.eurosat, options.ucmerced, options.work)
    if not is_set(options.work / "real"):
        parser.error(f"{options.work} holds no vectors yet: give --eurosat and --ucmerced")
    lab = Lab(VectorSet.open(options.work / "real").head(options.rows))
    if options.prepare:
        _prepare(lab, options)
        return 0
    return suite.run("peers", PARTS, lab, options)


if __name__ == "__main__":
    sys.exit(main())
