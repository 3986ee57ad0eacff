"""The options that commands share, and the headings under which --help lists them.

An option's name is the keyword of the Python call that it is passed to. Most have no default here:
one that is not given arrives as None, so that the call's own default holds.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from rsretrieval.cli._notations import NO_ADDRESS, CommaList, Numbers, Size, parse_ray, parse_shard

Function = TypeVar("Function", bound=Callable[..., Any])

_PATH = click.Path(path_type=Path)
_SENSORS = (
    "sentinel2, eurosat, hls-l30, hls-s30, landsat-c2, landsat-c2-tm, landsat-mss, naip, "
    "planetscope"
)


class Command(click.Command):
    """Lists the options without a heading first, and then each heading's."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """Several options as one decorator, in the order that --help shows them."""

    def decorate(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def heading(title: str, *decorators: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """`together`, under a heading of their own in the help of a `Command`."""

    def decorate(function: Any) -> Any:
        before = len(getattr(function, "__click_params__", ()))
        for parameter in together(*decorators)(function).__click_params__[before:]:
            parameter.heading = title
        return function

    return decorate


def _option(
    flag: str, kind: Any, metavar: str | None, text: str, **more: Any
) -> Callable[[Function], Function]:
    return click.option(flag, type=kind, metavar=metavar, help=text, **more)


def _choice(flag: str, choices: str, text: str) -> Any:
    return _option(flag, click.Choice(choices.split(), case_sensitive=False), None, text)


def _repeated(flag: str, metavar: str, text: str) -> Any:
    return _option(
        flag, str, metavar, text, multiple=True, callback=lambda *given: given[2] or None
    )


def values_of(group: Callable[[Any], Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's option values that belong to a group of options."""
    names = (parameter.name for parameter in group(lambda: None).__click_params__)
    return {name: options[name] for name in names if name in options}


def output_option(metavar: str, text: str, **more: Any) -> Callable[[Function], Function]:
    more = more or {"required": True}
    return click.option("-o", "--output", type=_PATH, metavar=metavar, help=text, **more)


def format_option(*formats: str) -> Callable[[Function], Function]:
    return click.option(
        "--format",
        "output_format",
        type=click.Choice(formats, case_sensitive=False),
        default=formats[0],
        show_default=True,
        help="How to print the results.",
    )


# Opening an index.

index_argument = click.argument("index", type=_PATH)
root_option = _option(
    "--root", _PATH, "DIR", "Where the imagery has moved: the folder that scene ids start from."
)
weights_option = _option(
    "--weights", _PATH, "FILE", "The weights that the index was built with, if they have moved."
)
network_option = click.option(
    "--allow-network",
    is_flag=True,
    help="Let an index or a manifest that names remote imagery fetch it.",
)

# Searching.

k_option = _option(
    "-k", click.IntRange(min=1), "N", "Hits for each query.", default=10, show_default=True
)
effort_options = heading(
    "Speed and recall",
    _option(
        "--recall",
        float,
        "SHARE",
        "Search hard enough for this recall.  [default: that of the build]",
    ),
    _option("--effort", int, "ROWS", "Or examine about this many rows."),
    click.option(
        "--exact",
        is_flag=True,
        help="Or compare with every scene. A packed index needs --keep-vectors for that.",
    ),
)
filter_options = heading(
    "Filters",
    _option(
        "--bbox",
        Numbers("W,S,E,N"),
        None,
        "Only scenes that touch this box, in degrees. West above east crosses 180.",
    ),
    _option("--area", _PATH, "FILE", "Only scenes that touch the polygons of this GeoJSON file."),
    _repeated("--label", "NAME", "Only scenes with this label. Repeat it for any of several."),
    _option("--since", str, "DATE", "Only scenes from this day, month or year on."),
    _option("--until", str, "DATE", "Only scenes up to the end of this one."),
    _option(
        "--where",
        str,
        "CONDITION",
        "Only scenes whose column is so, as in country=Spain or 'cloud<10'. Can be repeated.",
        multiple=True,
    ),
)

# Opening a source: the keywords of `open_dataset`.


def tile_options(text: str) -> Callable[[Function], Function]:
    stride = _option("--stride", int, "PX", "Step between tiles.  [default: --tile]")
    return together(_option("--tile", int, "PX", text), stride)


_PIXELS = "Reading pixels, where the files do not describe themselves"
read_options = heading(
    _PIXELS,
    _option("--sensor", str, "NAME", f"Band names, scale and nodata from a preset: {_SENSORS}."),
    _option(
        "--bands",
        CommaList(),
        None,
        "Name or pick bands: blue,green,red,-,nir or 4,3,2 or red=4,green=3,blue=2.",
    ),
    _choice("--units", "picture reflectance raw", "What the values are."),
    _option("--scale", float, None, "Multiply stored values by this, in place of the file's."),
    _option("--offset", float, None, "Then add this, in place of the file's."),
    _option("--nodata", float, None, "The fill value of files that declare none."),
    _option(
        "--max-pixels", int, "N", "Refuse to decode more pixels at once.  [default: 32,768 squared]"
    ),
)
source_options = together(
    heading(
        "Choosing scenes",
        tile_options("Cut images into tiles of this side."),
        _repeated(
            "--include", "GLOB", "Take only files that match, as '*_SR.tif'. Can be repeated."
        ),
        _repeated("--exclude", "GLOB", "Leave out files that match, as 'old/*'. Can be repeated."),
        _choice(
            "--dataset", "folder millionaid hiucd gun", "The folder's layout.  [default: folder]"
        ),
        _option("--splits", CommaList(), None, "Keep only these splits, such as train,val."),
        _option("--years", CommaList(), None, "Keep only these years, such as 2018,2019."),
        _option(
            "--min-valid",
            float,
            "SHARE",
            "Skip scenes with less data than this.  [default: 0.5 of a tile, 0.2 of an image]",
        ),
    ),
    read_options,
    heading(
        _PIXELS, _option("--crs", str, "CRS", "The coordinate system of files that declare none.")
    ),
    heading(
        "Manifests",
        _option(
            "--image-root",
            click.Path(),
            "DIR",
            "Where a manifest's paths start, or where a scene table's imagery has moved.",
        ),
        _option("--encoding", str, "NAME", "A manifest's code page, such as cp1252."),
        _option("--date-format", str, "FORMAT", "How a manifest writes dates, such as %d/%m/%Y."),
        _choice("--decimal", "point comma", "A manifest's decimal mark."),
        network_option,
    ),
)

# Embedding: the keywords of `embed`.

encoder_options = heading(
    "Encoder",
    _option(
        "--model",
        str,
        "NAME",
        "An encoder from `rsretrieval models`.  "
        "[default: prithvi-100m if it can be loaded, else lite]",
    ),
    _option("--weights", _PATH, "FILE", "A checkpoint, in place of the model's published weights."),
    _option(
        "--device",
        str,
        "NAME",
        "Where a network runs: auto, cpu, cuda, cuda:N, mps or torch-cpu.  [default: auto]",
    ),
    _option(
        "--input-size",
        int,
        "PX",
        "Resize scenes to this for a network.  [default: the size it was trained at]",
    ),
    _choice(
        "--rgb-recipe",
        "ibm dataset",
        "Standardise by the network's statistics (ibm) or by the collection's own (dataset).  "
        "[default: ibm]",
    ),
)
job_options = heading(
    "Running the job",
    click.option(
        "--strict/--no-strict",
        help="Stop at the first bad file, instead of listing it beside the output.",
    ),
    click.option(
        "--full-check",
        is_flag=True,
        help="Compare each file with its stored checksum, even if its size and time are the same.",
    ),
    _option(
        "--shard",
        str,
        "I/N",
        "Do one of N shares, counted from 0 or from 1. All may run at once on one output.",
        callback=parse_shard,
    ),
    _option(
        "--ray",
        str,
        "[ADDRESS]",
        "Run on Ray Data: on this machine, or on the cluster at ADDRESS (or auto).",
        is_flag=False,
        flag_value=NO_ADDRESS,
        callback=parse_ray,
    ),
    _option(
        "--threads",
        click.IntRange(min=1),
        "N",
        "Threads that decode images; with --ray, the cores of each actor.  "
        "[default: by the number of cores]",
    ),
)

# Indexing: the keywords of `Catalog.build`.

index_options = heading(
    "Index",
    _option("--max-size", Size(), None, "Build the best index that fits, as in 50MB."),
    _option(
        "--recall",
        float,
        "SHARE",
        "The share of the true ten nearest that a search should find.  [default: 0.95]",
    ),
    click.option(
        "--learn/--no-learn",
        default=None,
        help="Learn from the scenes that have labels which differences matter, if that helps.",
    ),
    _choice(
        "--metric",
        "euclidean cosine manhattan",
        "manhattan needs the forest layout.  [default: euclidean]",
    ),
    _choice(
        "--layout",
        "packed forest",
        "packed is small and fast; forest is the paper's, with exact distances.  [default: packed]",
    ),
    click.option(
        "--keep-vectors/--no-keep-vectors",
        default=None,
        help="Packed: also store the originals, for exact ranks.",
    ),
    _option("--trees", int, "N", "Forest: how many trees.  [default: 10]"),
    _option("--leaf-size", int, "N", "Rows in a leaf.  [default: 96; forest: 50]"),
    _option("--candidates", int, "K", "Forest: anchor pairs optimised at each node.  [default: 4]"),
    _option("--seed", int, "N", "One seed gives one file.  [default: 0]"),
)
