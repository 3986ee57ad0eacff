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
from rsretrieval.features import holds_embeddings

_log = logging.getLogger(__name__)

_TILING = ("tile", "stride")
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

    SOURCE is a folder, an archive, one raster, a STAC document, a manifest or a scene table. The
    embeddings are kept as Parquet, so a second run embeds only what is new or changed.
    """
    # Embedding can take days. Whatever would stop the indexing has to show before it.
    shape = values_of(index_options, options) | {"threads": options["threads"]}
    check_writable(output)
    Catalog.check_build(output, **shape)
    if features is None and _is_embedded(source, options):
        _log.info("%s holds embeddings, which are indexed as they are.", source)
        run_index(Path(source), output, shape | {name: options[name] for name in _TILING})
        return suggest_search(output)
    features = features or _beside(output)
    if features.resolve().is_relative_to(output.resolve()):
        raise click.UsageError(f"The index {output} and its --features need different names.")
    if run_embed(source, features, options).finished:
        run_index(features, output, shape)
        suggest_search(output)
    else:
        by_hand = shlex.join(["rsretrieval", "index", str(features), "-o", str(output)])
        _log.info("The last shard to finish writes the index. Or run then: %s", by_hand)


def _is_embedded(source: str, options: dict[str, Any]) -> bool:
    """An option that only imagery can use says that the source is meant as imagery."""
    for_imagery = values_of(source_options, options) | values_of(encoder_options, options)
    given = {
        name for name, value in for_imagery.items() if value is not None and value is not False
    }
    return given <= set(_TILING) and holds_embeddings(source)


def _beside(index: Path) -> Path:
    stem = index.stem if index.suffix.lower() == ".rsr" else index.name
    return index.with_name(f"{stem}.features")
