"""Where hits go: stdout or a file in one of the formats, and the picture sheets."""

import io
import logging
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self

import click
from click.core import ParameterSource

from rsretrieval._errors import UsageError
from rsretrieval._text import printable
from rsretrieval.catalog import Hits, write_hits
from rsretrieval.cli._console import check_writable
from rsretrieval.cli._options import heading

_log = logging.getLogger(__name__)

_FORMATS = ("table", "json", "csv", "geojson", "geoparquet", "paths")
_BY_SUFFIX = {f".{name}": name for name in _FORMATS} | {".parquet": "geoparquet", ".txt": "paths"}
_MOST_CHECKED = 100_000  # hits whose images are compared with the outputs

_FILE = click.Path(path_type=Path)
result_options = heading(
    "Output",
    click.option(
        "--format",
        "output_format",
        type=click.Choice(_FORMATS, case_sensitive=False),
        default="table",
        help="How to write the results.  [default: table, or by the name of -o]",
    ),
    click.option("-o", "--output", type=_FILE, metavar="FILE", help="Write them to this file."),
    click.option("--html", type=_FILE, metavar="FILE", help="Also write a page of thumbnails."),
    click.option("--png", type=_FILE, metavar="FILE", help="Also write them as one picture."),
)


@dataclass(frozen=True)
class Output:
    """What `result_options` asked for."""

    format: str
    file: Path | None
    html: Path | None
    png: Path | None

    @classmethod
    def take(cls, options: dict[str, Any], inputs: Iterable[str | Path | None]) -> Self:
        """Remove those options from a command's, and check them before any work is done."""
        kind, file, html, png = map(options.pop, ("output_format", "output", "html", "png"))
        is_given = (
            click.get_current_context().get_parameter_source("output_format")
            != ParameterSource.DEFAULT
        )
        if file and not is_given and not (kind := _BY_SUFFIX.get(file.suffix.lower())):
            raise UsageError(
                f"The name {file} does not tell the format. End it in .geojson, .csv, .parquet or "
                ".json, or give --format."
            )
        if kind == "geoparquet" and not file and sys.stdout.isatty():
            raise UsageError("GeoParquet is not text. Give a file for it, as in -o hits.parquet.")
        check_outputs({"-o": file, "--html": html, "--png": png}, inputs)
        return cls(kind, file, html, png)

    def write(self, results: Sequence[Hits], *, merge: bool = False) -> None:
        write_sheets(results, self.html, self.png)
        if self.file:
            _write(results, self.file, self.format, merge)
        else:
            print_hits(results, self.format, merge)


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[str | Path | None]) -> None:
    """`outputs` are by their flags."""
    flags: dict[Path, str] = {}
    given = list(filter(None, inputs))
    for flag, path in outputs.items():
        if path and (other := flags.setdefault(path.resolve(), flag)) != flag:
            raise UsageError(f"{other} and {flag} both name {path}. Give each its own file.")
        if path:
            check_writable(path, given)


def write_sheets(results: Sequence[Hits], html: Path | None, png: Path | None) -> None:
    for path, kind in ((html, "html"), (png, "png")):
        if path:
            _write(results, path, kind, False)


def _write(results: Sequence[Hits], path: Path, kind: str, merge: bool) -> None:
    if path.exists():  # as with a `--png` that took the name of an indexed image
        hits = islice(chain.from_iterable(results), _MOST_CHECKED)
        check_writable(path, {hit.path for hit in hits if hit.path})
    write_hits(results, path, kind, merge=merge)
    _log.info("Wrote %s", path)


def print_hits(results: Sequence[Hits], output_format: str, merge: bool = False) -> None:
    if sys.stdout.isatty():
        text = io.BytesIO()
        write_hits(results, text, output_format, merge=merge)
        print_results(text.getvalue().decode(errors="surrogateescape"))
    else:
        write_hits(results, sys.stdout.buffer, output_format, merge=merge)
        sys.stdout.flush()


def print_results(text: str) -> None:
    """A program gets the text exactly, in UTF-8. A terminal gets control characters as escapes."""
    if sys.stdout.isatty():
        shown = "\n".join(map(printable, re.split(r"\r?\n", text)))
        data = shown.encode(sys.stdout.encoding, "backslashreplace")
    else:
        data = text.encode(errors="surrogateescape")
    click.echo(data, nl=False)
