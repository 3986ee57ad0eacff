"""The options that say how a source is listed, tiled and read: `open_dataset`'s keywords."""

from typing import Any

import click

from rsretrieval.cli._options import together
from rsretrieval.datasets.pixels import MAX_PIXELS, SENSORS, UNIT_CHOICES


class CommaList(click.types.StringParamType):
    """Values parted by commas. A config may give them as an array."""

    name = "list"


SOURCE_OPTIONS: dict[str, dict[str, Any]] = {
    "dataset": {
        "type": click.Choice(["folder", "millionaid", "hiucd", "gun"], case_sensitive=False),
        "help": "The folder's layout.  [default: folder]",
    },
    "tile": {"type": int, "metavar": "PX", "help": "Cut images into tiles of this side."},
    "stride": {"type": int, "metavar": "PX", "help": "Step between tiles.  [default: --tile]"},
    "splits": {"type": CommaList(), "help": "Keep only these splits, such as train,val."},
    "years": {"type": CommaList(), "help": "Keep only these years, such as 2018,2019."},
    "image_root": {
        "type": click.Path(),
        "metavar": "DIR",
        "help": "Where a manifest's paths start, or where a scene table's imagery has moved.",
    },
    "encoding": {"metavar": "NAME", "help": "A manifest's code page, such as cp1252."},
    "date_format": {"metavar": "FORMAT", "help": "How a manifest writes dates, such as %d/%m/%Y."},
    "decimal": {"type": click.Choice(["point", "comma"]), "help": "A manifest's decimal mark."},
    "sensor": {
        "metavar": "NAME",
        "help": f"Band names, scale and nodata from a preset: {', '.join(SENSORS)}.",
    },
    "bands": {
        "type": CommaList(),
        "help": "Name or pick bands: blue,green,red,-,nir or 4,3,2 or red=4,green=3,blue=2.",
    },
    "units": {
        "type": click.Choice(UNIT_CHOICES),
        "help": "What the values are, where the files leave it open.",
    },
    "scale": {"type": float, "help": "Multiply stored values by this, in place of the file's."},
    "offset": {"type": float, "help": "Then add this, in place of the file's."},
    "nodata": {"type": float, "help": "The fill value of files that declare none."},
    "crs": {"metavar": "CRS", "help": "The coordinate system of files that declare none."},
    "min_valid": {
        "type": float,
        "metavar": "SHARE",
        "help": "Skip scenes with less data than this.  [default: 0.5 of a tile, 0.2 of an image]",
    },
    "max_pixels": {
        "type": int,
        "metavar": "N",
        "help": f"Refuse to decode more pixels at once.  [default: {MAX_PIXELS}]",
    },
}
SOURCE_OPTION_NAMES = tuple(SOURCE_OPTIONS)

# An option that is not given arrives as None.
source_options = together(
    *(
        click.option(f"--{name.replace('_', '-')}", **SOURCE_OPTIONS[name])
        for name in SOURCE_OPTIONS
    )
)
