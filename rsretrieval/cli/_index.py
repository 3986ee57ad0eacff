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
from rsretrieval.cli._destinations import check_index_place
from rsretrieval.cli._index_options import index_options

_log = logging.getLogger(__name__)

output_option = click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    metavar="FILE",
    help="The index to write, such as scenes.rsr.",
)


@click.command("index")
@click.argument("features", type=click.Path(path_type=Path))
@output_option
@config_option
@index_options
@click.option("--threads", type=int, metavar="N", help="Threads to build on.  [default: all cores]")
def command(features: Path, output: Path, **options: Any) -> None:
    """Index the embeddings in FEATURES.

    FEATURES is a folder that `embed` wrote, others' Parquet (a file or a folder), a .npy file or
    an ann-benchmarks HDF5 file. Others' embeddings are searched by scene id or by vector.
    """
    check_index_place(output)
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
        first = catalog._snapshot.records.scene(0)
        by_image = catalog._snapshot.meta["encoder"] and first.window is None
    query = [first.path] if by_image else ["--id", first.id]
    _log.info("Next: %s", shlex.join(["rsretrieval", "search", str(index), *query]))
