"""rsretrieval index"""

import logging
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import counted, format_size, printable
from rsretrieval.catalog import Catalog
from rsretrieval.cli._config import config_option
from rsretrieval.cli._console import check_writable
from rsretrieval.cli._options import Command, index_options, output_option, tile_options

_log = logging.getLogger(__name__)

index_output = output_option("FILE", "The index to write, such as scenes.rsr.")


@click.command("index", cls=Command)
@click.argument("features", type=click.Path(path_type=Path))
@index_output
@config_option
@tile_options("Pool AlphaEarth rasters in tiles of this side.  [default: 64]")
@index_options
@click.option("--threads", type=int, metavar="N", help="Threads to build on.  [default: all cores]")
def command(features: Path, output: Path, **options: Any) -> None:
    """Index the embeddings in FEATURES.

    FEATURES is a folder that `embed` wrote, others' Parquet (a file or a folder), .npy files,
    AlphaEarth rasters or an ann-benchmarks HDF5 file. Others' embeddings are searched by scene id
    or by vector.
    """
    check_writable(output)
    Catalog.check_build(output, **options)
    run_index(features, output, options)
    suggest_search(output)


def run_index(features: Path, output: Path, options: Mapping[str, Any]) -> None:
    """Build, and say what was reached."""
    with Catalog.build(features, output, **options) as catalog:
        info = catalog.info()
    size = f"{format_size(info['bytes'])} ({info['bytes'] / info['scenes']:,.0f} bytes a scene)"
    line = f"Indexed {counted(info['scenes'], 'scene')} in {size}, recall@10 {info['recall']:.3f}"
    click.echo(printable(f"{line}: {output}"))


def suggest_search(index: Path) -> None:
    with Catalog.open(index) as catalog:
        first = next(catalog.scenes())
        by_image = catalog.info()["encoder"] and first.window is None
    query = [first.path] if by_image else ["--id", first.id]
    _log.info("Next: %s", shlex.join(["rsretrieval", "search", str(index), *query]))
