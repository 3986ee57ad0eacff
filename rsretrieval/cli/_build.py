"""rsretrieval build"""

import logging
import shlex
from pathlib import Path
from typing import Any

import click

from rsretrieval.catalog import Catalog
from rsretrieval.cli._config import config_option
from rsretrieval.cli._console import check_writable
from rsretrieval.cli._embed import run_embed
from rsretrieval.cli._index import index_output, run_index, suggest_search
from rsretrieval.cli._options import (
    Command,
    encoder_options,
    index_options,
    job_options,
    source_options,
    values_of,
)

_log = logging.getLogger(__name__)

_EXAMPLES = """\b
Examples:
  rsretrieval build images/ -o scenes.rsr
  rsretrieval build mosaic.tif -o mosaic.rsr --tile 256 --max-size 50MB
  rsretrieval build --config configs/millionaid.toml"""


@click.command("build", cls=Command, epilog=_EXAMPLES)
@click.argument("source", type=click.Path())
@index_output
@click.option(
    "--features",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where to keep the embeddings.  [default: scenes.features beside scenes.rsr]",
)
@config_option
@encoder_options
@source_options
@index_options
@job_options
def command(source: str, output: Path, features: Path | None, **options: Any) -> None:
    """Embed the images of SOURCE, and index them.

    SOURCE is a folder, one raster, a manifest or a scene table. The embeddings are kept as
    Parquet, so a second run embeds only what is new or changed.
    """
    # Embedding can take days. Whatever would stop the indexing has to show before it.
    shape = values_of(index_options, options) | {"threads": options["threads"]}
    check_writable(output)
    Catalog.check_build(output, **shape)
    features = features or _beside(output)
    if features.resolve().is_relative_to(output.resolve()):
        raise click.UsageError(f"The index {output} and its --features need different names.")
    if run_embed(source, features, options).finished:
        run_index(features, output, shape)
        suggest_search(output)
    else:
        by_hand = shlex.join(["rsretrieval", "index", str(features), "-o", str(output)])
        _log.info("The last shard to finish writes the index. Or run then: %s", by_hand)


def _beside(index: Path) -> Path:
    stem = index.stem if index.suffix.lower() == ".rsr" else index.name
    return index.with_name(f"{stem}.features")
