"""The options that choose an encoder. Their names are the keywords of `load_encoder`."""

from collections.abc import Callable
from pathlib import Path

import click

from rsretrieval.cli._options import Command, together

ENCODER_OPTION_NAMES = ("model", "weights", "input_size", "rgb_recipe", "device")


def _weights(text: str) -> Callable[[Command], Command]:
    return click.option("--weights", type=click.Path(path_type=Path), metavar="FILE", help=text)


weights_option = together(
    _weights("The weights that the index was built with, if they have moved.")
)

encoder_options = together(
    click.option(
        "--model",
        metavar="NAME",
        help="An encoder from `rsretrieval models`.  [default: prithvi-100m if it can be loaded, "
        "else builtin]",
    ),
    _weights("A checkpoint, in place of the model's published weights."),
    click.option(
        "--input-size",
        type=int,
        metavar="PX",
        help="Resize scenes to this for a network.  [default: the size it was trained at]",
    ),
    click.option(
        "--rgb-recipe",
        type=click.Choice(["ibm", "dataset"], case_sensitive=False),
        help="Standardise by the network's statistics (ibm) or by the collection's own "
        "(dataset).  [default: ibm]",
    ),
    click.option(
        "--device",
        metavar="NAME",
        help="Where a network runs: auto, cpu, cuda, cuda:N, mps or torch-cpu.  [default: auto]",
    ),
)
