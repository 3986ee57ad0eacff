"""rsretrieval export"""

from pathlib import Path

import click

from rsretrieval._text import aligned, counted, format_size
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import (
    index_argument,
    network_option,
    output_option,
    root_option,
    weights_option,
)
from rsretrieval.cli._printing import print_results


@click.command("export")
@index_argument
@output_option("BUNDLE", "The folder to write.")
@click.option("--int8", is_flag=True, help="8-bit weights: about a quarter of the size.")
@click.option(
    "--min-agreement",
    type=click.FloatRange(0, 1),
    default=0.8,
    show_default=True,
    metavar="SHARE",
    help="Refuse an export that finds less of torch's top 10 hits.",
)
@weights_option
@root_option
@network_option
def command(
    index: Path,
    output: Path,
    int8: bool,
    min_agreement: float,
    weights: Path | None,
    root: Path | None,
    allow_network: bool,
) -> None:
    """Bundle INDEX with its encoder, for a device without torch.

    The encoder is written as ONNX and checked against torch on some of the indexed scenes. The
    bundle can be moved anywhere, and stands for the index in every other command.
    """
    with Catalog.open(index, root=root, allow_network=allow_network) as catalog:
        agreement = catalog.export(output, int8=int8, weights=weights, min_agreement=min_agreement)
        encoder = catalog.info()["encoder_description"]
    size = format_size(sum(file.stat().st_size for file in output.iterdir()))
    lines = [("bundle", f"{output} ({size})"), ("encoder", encoder)]
    if agreement is not None:
        cosines = (
            f"cosine {agreement.mean_cosine:.5f} on average, least {agreement.least_cosine:.5f}"
        )
        lines += [
            ("precision", "int8" if int8 else "float32"),
            ("agreement", f"with torch, on {counted(agreement.scenes, 'scene')}"),
            ("  embeddings", cosines),
            ("  top-10 hits", f"{agreement.shared_hits:.1%} the same"),
        ]
    print_results(aligned(lines, "<<"))
