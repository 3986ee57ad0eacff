"""rsretrieval find"""

import logging
import re
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import counted
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import (
    Command,
    filter_options,
    index_argument,
    network_option,
    read_options,
    root_option,
    weights_option,
)
from rsretrieval.cli._printing import Output, result_options

_EXAMPLES = """\b
Examples:
  rsretrieval find scenes.rsr --like examples/*.jpg -o layer.geojson --merge
  rsretrieval find scenes.rsr --like points.geojson --suggest 20 --html next.html
  rsretrieval find scenes.rsr --marks marks.csv --area county.geojson -o layer.parquet"""
_LISTS = ("--like", "--unlike")
_log = logging.getLogger(__name__)


class _ManyExamples(Command):
    """Takes `--like a b c` as three examples, which is what a shell makes of `--like *.jpg`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        valued = {name for option in options if not option.is_flag for name in option.opts}
        end = args.index("--") if "--" in args else len(args)
        owners: dict[int, str | None] = {}  # for each bare word, the option that it follows
        latest, is_value = None, False
        for position, word in enumerate(args[:end]):
            if is_value:
                is_value = False
            elif re.match(r"-[^\d.]", word):
                latest, is_value = word.partition("=")[0], word in valued
            else:
                owners[position] = latest
        extra = [position for position, owner in owners.items() if owner in _LISTS]
        if len(extra) == len(owners) and end >= len(args) - 1:  # then one of them is INDEX
            extra = [at for at in extra if not args[at].endswith(".rsr")][: len(extra) - 1]
        words = [f"{owners[at]}={word}" if at in extra else word for at, word in enumerate(args)]
        return super().parse_args(ctx, words)


def _only_one(_: click.Context, __: click.Parameter, files: tuple[Path, ...]) -> Path | None:
    """Click would keep the last file, and so lose the earlier rounds' marks without a word."""
    if len(files) > 1:
        raise click.UsageError("--marks takes one file. Put the marks of all rounds into it.")
    return files[0] if files else None


@click.command("find", cls=_ManyExamples, epilog=_EXAMPLES)
@index_argument
@click.option("--like", multiple=True, metavar="EXAMPLE...", help="Examples of the kind to find.")
@click.option("--unlike", multiple=True, metavar="EXAMPLE...", help="Examples of other kinds.")
@click.option(
    "--marks",
    type=click.Path(path_type=Path),
    multiple=True,
    callback=_only_one,
    metavar="FILE",
    help="A CSV with the columns id and mark (like or unlike), as the explorer saves it.",
)
@click.option(
    "--threshold",
    type=float,
    metavar="SCORE",
    help="The least score to return, from 0 to 1.  [default: chosen by the model]",
)
@click.option(
    "--suggest",
    type=click.IntRange(min=1),
    metavar="N",
    help="Instead, list the N scenes whose marks would teach the most.",
)
@click.option("--merge", is_flag=True, help="Write tiles that touch as one polygon.")
@result_options
@filter_options
@root_option
@network_option
@weights_option
@read_options
def command(
    index: Path,
    threshold: float | None,
    suggest: int | None,
    merge: bool,
    root: Path | None,
    allow_network: bool,
    weights: Path | None,
    **options: Any,
) -> None:
    """Find every scene of INDEX that is of one kind, each with a score from 0 to 1.

    An EXAMPLE is a scene's id, an image, a folder of images, a place as LON,LAT, or a GeoJSON, CSV
    or text file of points, polygons, ids or images. Five examples give a first layer. To improve
    it, mark the scenes that --suggest lists, or do so in the explorer.
    """
    if suggest and (merge or threshold is not None):
        raise click.UsageError(
            "--suggest lists scenes to mark, so it takes no --merge or --threshold."
        )
    inputs = [index, *options["like"], *options["unlike"], options["marks"], options.get("area")]
    output = Output.take(options, inputs)
    with Catalog.open(index, root=root, weights=weights, allow_network=allow_network) as catalog:
        if suggest:
            hits = catalog.suggest(k=suggest, **options)
        else:
            hits = catalog.find(threshold=threshold, **options)
        output.write([hits], merge=merge)
    if not suggest:
        how = "the model's own cut-off" if threshold is None else "--threshold"
        found = counted(len(hits), "scene")
        _log.info("Found %s with a score of %g (%s) or more.", found, hits.threshold, how)
