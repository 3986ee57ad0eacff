"""How sizes, places, lists and shards are written on the command line."""

import math
import re
from decimal import Decimal
from typing import Any

import click

NO_ADDRESS = "true"
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.ASCII | re.IGNORECASE)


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


class Size(click.ParamType):  # type: ignore[type-arg]
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        size = 0
        if match := _SIZE.fullmatch(str(value)):
            number, prefix, binary = match.groups()
            power = " kmgt".index((prefix or " ").lower())
            size = int(Decimal(number) * (1024 if binary else 1000) ** power)
        if not size:
            self.fail(f"{value!r} is not a size. Write it as 50MB, 1.5GB, 64MiB or in bytes.")
        return size


class CommaList(click.types.StringParamType):
    """Values parted by commas. A config may give them as an array."""

    name = "list"


def parse_shard(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[int, int] | None:
    if text is None:
        return None
    number, _, total = text.partition("/")
    if not (number.isdecimal() and total.isdecimal()) or int(total) < max(int(number), 1):
        raise click.BadParameter(f"{text!r} is not I/N, with I from 0 to N-1 or from 1 to N.")
    return int(number), int(total)


def parse_ray(context: click.Context, option: click.Parameter, text: str | None) -> bool | str:
    return text == NO_ADDRESS or text or False
