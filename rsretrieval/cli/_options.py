"""Notations and options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """A fixed count of numbers parted by commas. `name` spells them out, as in "LON,LAT"."""

    def __init__(self, name: str, kind: type[int] | type[float] = float) -> None:
        self.name = name
        self._kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        count = self.name.count(",") + 1
        try:
            # Brackets, so that a bbox or a window can be pasted from the JSON output.
            parts = str(value).replace("\N{MINUS SIGN}", "-").strip("[]() ").split(",")
            numbers = tuple(map(self._kind, parts))
        except ValueError:
            numbers = ()
        if len(numbers) != count or not all(map(math.isfinite, numbers)):
            noun = "whole numbers" if self._kind is int else "numbers"
            self.fail(f"{value!r} is not {self.name}: {count} {noun} with commas between them.")
        return numbers


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Several options as one decorator, in the order that --help shows them."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


index_argument = click.argument("index", type=click.Path(path_type=Path))

k_option = click.option(
    "-k",
    type=click.IntRange(min=1),
    default=10,
    show_default=True,
    metavar="N",
    help="Hits for each query.",
)

root_option = click.option(
    "--root",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where the imagery has moved: the folder that scene ids start from.",
)

effort_options = together(
    click.option(
        "--recall",
        type=float,
        metavar="SHARE",
        help="Search hard enough for this recall.  [default: that of the build]",
    ),
    click.option("--effort", type=int, metavar="ROWS", help="Or examine about this many rows."),
    click.option(
        "--exact",
        is_flag=True,
        help="Or compare with every scene. A packed index needs --keep-vectors for that.",
    ),
)


def format_option(*formats: str) -> Callable[[Command], Command]:
    return click.option(
        "--format",
        "output_format",
        type=click.Choice(formats, case_sensitive=False),
        default=formats[0],
        show_default=True,
        help="How to print the results.",
    )
