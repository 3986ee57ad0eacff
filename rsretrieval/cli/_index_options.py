"""The options that shape an index. Their names are keywords of `Catalog.build`."""

import re
from decimal import Decimal
from typing import Any

import click

from rsretrieval.cli._options import together
from rsretrieval.index.store import LAYOUTS, METRICS

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.ASCII | re.IGNORECASE)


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


_OPTIONS: dict[str, dict[str, Any]] = {
    "layout": {
        "type": click.Choice(LAYOUTS, case_sensitive=False),
        "help": "packed is small and fast; forest is the paper's, with exact distances.  "
        "[default: packed]",
    },
    "metric": {
        "type": click.Choice(METRICS, case_sensitive=False),
        "help": "manhattan needs the forest layout.  [default: euclidean]",
    },
    "recall": {
        "type": float,
        "metavar": "SHARE",
        "help": "The share of the true ten nearest that a search should find.  [default: 0.95]",
    },
    "max_size": {"type": Size(), "help": "Build the best index that fits, as in 50MB."},
    "keep_vectors": {"default": None, "help": "Packed: also store the originals, for exact ranks."},
    "trees": {"type": int, "metavar": "N", "help": "Forest: how many trees.  [default: 10]"},
    "leaf_size": {"type": int, "metavar": "N", "help": "Most rows in a leaf.  [forest: 50]"},
    "candidates": {
        "type": int,
        "metavar": "K",
        "help": "Forest: anchor pairs optimised at each node.  [default: 4]",
    },
    "seed": {"type": int, "metavar": "N", "help": "One seed gives one file.  [default: 0]"},
}
INDEX_OPTION_NAMES = tuple(_OPTIONS)


def _flag(name: str) -> str:
    flag = name.replace("_", "-")
    return f"--{flag}/--no-{flag}" if name == "keep_vectors" else f"--{flag}"


index_options = together(*(click.option(_flag(name), **_OPTIONS[name]) for name in _OPTIONS))
