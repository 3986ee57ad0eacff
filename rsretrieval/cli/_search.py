"""rsretrieval search"""

import logging
from itertools import takewhile
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import counted
from rsretrieval.catalog import Catalog
from rsretrieval.cli._notations import Numbers
from rsretrieval.cli._options import (
    Command,
    effort_options,
    filter_options,
    index_argument,
    k_option,
    network_option,
    read_options,
    root_option,
    weights_option,
)
from rsretrieval.cli._printing import Output, result_options

_EXAMPLES = """\b
Examples:
  rsretrieval search scenes.rsr query.tif -k 20 --html hits.html
  rsretrieval search scenes.rsr --at -3.7,40.4 --bbox 5,45,15,55 --format geojson
  rsretrieval search scenes.rsr --like examples/ --unlike c.jpg"""
_log = logging.getLogger(__name__)


class _WatchingExamples(Command):
    """Notices `--like *.jpg`, of which a shell makes one example and several queries."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given, rest = list(args), super().parse_args(ctx, args)
        queries = ctx.params.get("queries") or ()
        for at, word in enumerate(given):
            flag, _, value = word.partition("=")
            after = given[at + 1 + (not value) :]
            if flag in ("--like", "--unlike") and (
                taken := list(takewhile(queries.__contains__, after))
            ):
                _log.warning(
                    "%s takes one example, so the %s after it became %s with its own hits. To make "
                    "all of them examples, quote the pattern (%s 'ex/*.jpg'), give their folder, "
                    "or repeat %s.",
                    *(flag, counted(len(taken), "file")),
                    "a query" if len(taken) == 1 else "separate queries, each",
                    *(flag, flag),
                )
        return rest


@click.command("search", cls=_WatchingExamples, epilog=_EXAMPLES)
@index_argument
@click.argument("queries", nargs=-1, type=click.Path(), metavar="[QUERY]...")
@k_option
@click.option("--id", "ids", multiple=True, metavar="ID", help="Search by an indexed scene.")
@click.option(
    "--at",
    "places",
    multiple=True,
    type=Numbers("LON,LAT"),
    help="Search by the indexed scene at a place.",
)
@click.option(
    "--window",
    type=Numbers("COLUMN,ROW,WIDTH,HEIGHT", int),
    help="Use only these pixels of each QUERY.",
)
@click.option("--like", multiple=True, metavar="EXAMPLE", help="A further example to be near.")
@click.option(
    "--unlike",
    multiple=True,
    metavar="EXAMPLE",
    help="An example to be far from, which is never a hit.",
)
@click.option("--exclude-source", is_flag=True, help="Leave out tiles of the query's own image.")
@click.option(
    "--exclude-overlap",
    is_flag=True,
    help="Leave out only tiles that overlap the query or a better hit.",
)
@result_options
@filter_options
@effort_options
@root_option
@network_option
@weights_option
@read_options
def command(
    index: Path,
    queries: tuple[str, ...],
    ids: tuple[str, ...],
    places: tuple[tuple[float, float], ...],
    window: tuple[int, ...] | None,
    root: Path | None,
    allow_network: bool,
    weights: Path | None,
    **options: Any,
) -> None:
    """Find the scenes of INDEX that are most like each QUERY.

    INDEX is an .rsr file or a bundle. A QUERY is an image, a folder of images, or a .npy file of
    one or more vectors. Each QUERY, --id and --at gets its own hits; --like and --unlike refine
    them all. An EXAMPLE is a scene's id, an image, a folder, a place as LON,LAT, or a GeoJSON, CSV
    or text file of them. An image is read as the indexed ones were, unless --sensor, --bands and
    the options after them say otherwise.
    """
    if not (queries or ids or places or options["like"]):
        raise click.UsageError("Give something to search by: a QUERY, --id, --at or --like.")
    if window and not queries:
        raise click.UsageError("--window needs an image as the QUERY.")
    inputs = [index, *queries, *options["like"], *options["unlike"], options.get("area")]
    output = Output.take(options, inputs)
    with Catalog.open(index, root=root, weights=weights, allow_network=allow_network) as catalog:
        results = catalog.search_many(queries, window=window, **options) if queries else []
        results += [catalog.search(id=id, **options) for id in ids]
        results += [catalog.search(at=place, **options) for place in places]
        results = results or [catalog.search(**options)]
        output.write(results)
