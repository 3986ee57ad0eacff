"""rsretrieval search"""

from pathlib import Path
from typing import Any

import click

from rsretrieval.catalog import Catalog
from rsretrieval.cli._notations import Numbers
from rsretrieval.cli._options import (
    Command,
    effort_options,
    filter_options,
    index_argument,
    k_option,
    read_options,
    root_option,
    weights_option,
)
from rsretrieval.cli._printing import (
    check_sheets,
    print_hits,
    result_options,
    write_sheets,
)

_EXAMPLES = """\b
Examples:
  rsretrieval search scenes.rsr query.tif -k 20 --html hits.html
  rsretrieval search scenes.rsr --at -3.7,40.4 --bbox 5,45,15,55 --format geojson
  rsretrieval search scenes.rsr --like a.jpg --like b.jpg --unlike c.jpg"""


@click.command("search", cls=Command, epilog=_EXAMPLES)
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
@click.option("--like", multiple=True, metavar="ID|FILE", help="A further example to be near.")
@click.option("--unlike", multiple=True, metavar="ID|FILE", help="An example to be far from.")
@click.option("--exclude-source", is_flag=True, help="Leave out tiles of the query's own image.")
@filter_options
@result_options
@effort_options
@root_option
@weights_option
@read_options
def command(
    index: Path,
    queries: tuple[str, ...],
    ids: tuple[str, ...],
    places: tuple[tuple[float, float], ...],
    window: tuple[int, ...] | None,
    output_format: str,
    html: Path | None,
    png: Path | None,
    root: Path | None,
    weights: Path | None,
    **options: Any,
) -> None:
    """Find the scenes of INDEX that are most like each QUERY.

    INDEX is an .rsr file or a bundle. A QUERY is an image, a folder of images, or a .npy file of
    one or more vectors. Each QUERY, --id and --at gets its own hits; --like and --unlike refine
    them all. An image is read as the indexed ones were, unless --sensor, --bands and the options
    after them say otherwise.
    """
    if not (queries or ids or places or options["like"]):
        raise click.UsageError("Give something to search by: a QUERY, --id, --at or --like.")
    if window and not queries:
        raise click.UsageError("--window needs an image as the QUERY.")
    check_sheets(html, png, [index, *queries, *options["like"], *options["unlike"]])
    with Catalog.open(index, root=root, weights=weights) as catalog:
        results = catalog.search_many(queries, window=window, **options) if queries else []
        results += [catalog.search(id=id, **options) for id in ids]
        results += [catalog.search(at=place, **options) for place in places]
        results = results or [catalog.search(**options)]
        write_sheets(results, html, png)
    print_hits(results, output_format)
