"""rsretrieval build"""

import logging
import shlex
from pathlib import Path
from typing import Any

import click

from rsretrieval.cli._config import config_option
from rsretrieval.cli._destinations import check_index_place
from rsretrieval.cli._embed import run_embed
from rsretrieval.cli._encoder_options import encoder_options
from rsretrieval.cli._index import output_option, run_index, suggest_search
from rsretrieval.cli._index_options import INDEX_OPTION_NAMES, index_options
from rsretrieval.cli._job_options import job_options
from rsretrieval.cli._source_options import source_options
from rsretrieval.index.store import BuildOptions

_log = logging.getLogger(__name__)

_EXAMPLES = """\b
Examples:
  rsretrieval build images/ -o scenes.rsr
  rsretrieval build mosaic.tif -o mosaic.rsr --tile 256 --max-size 50MB
  rsretrieval build --config configs/millionaid.toml"""


@click.command("build", epilog=_EXAMPLES)
@click.argument("source", type=click.Path())
@output_option
@click.option(
    "--features",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where to keep the embeddings.  [default: scenes.features beside scenes.rsr]",
)
@config_option
@encoder_options
@index_options
@job_options
@source_options
def command(source: str, output: Path, features: Path | None, **options: Any) -> None:
    """Embed the images of SOURCE, and index them.

    SOURCE is a folder, one raster, a manifest or a scene table. The embeddings are kept as
    Parquet, so a second run embeds only what is new or changed.
    """
    # Embedding can take days. Whatever would stop the indexing has to show before it.
    shape = {name: options[name] for name in (*INDEX_OPTION_NAMES, "threads")}
    BuildOptions.checked(**shape)
    check_index_place(output)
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
