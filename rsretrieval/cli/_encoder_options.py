"""The options that choose an encoder. Their names are the keywords of `load_encoder`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])

ENCODER_OPTION_NAMES = ("model", "weights", "input_size", "rgb_recipe", "device")


def weights_option(command: _Command) -> _Command:
    """For commands that use an index's own encoder."""
    text = "The weights that the index was built with, if they have moved."
    return _weights(text)(command)


def encoder_options(command: _Command) -> _Command:
    options = [
        click.option(
            "--model",
            metavar="NAME",
            help="An encoder from `rsretrieval models`.  [default: prithvi-100m if it can be "
            "loaded, else builtin]",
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
            help="Where a network runs: auto, cpu, cuda, cuda:N, mps or torch-cpu.  "
            "[default: auto]",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _weights(text: str) -> Callable[[_Command], _Command]:
    return click.option("--weights", type=click.Path(path_type=Path), metavar="FILE", help=text)
