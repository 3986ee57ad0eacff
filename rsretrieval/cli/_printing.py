"""Where hits go: stdout in one of the formats, and the picture sheets."""

import io
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from rsretrieval._errors import UsageError
from rsretrieval._text import printable
from rsretrieval.catalog import Hits, write_hits
from rsretrieval.cli._console import check_writable
from rsretrieval.cli._options import format_option, together

_log = logging.getLogger(__name__)

_FILE = click.Path(path_type=Path)
result_options = together(
    format_option("table", "json", "csv", "geojson", "paths"),
    click.option("--html", type=_FILE, metavar="FILE", help="Also write a page of thumbnails."),
    click.option("--png", type=_FILE, metavar="FILE", help="Also write them as one picture."),
)


def check_sheets(html: Path | None, png: Path | None, inputs: Sequence[str | Path]) -> None:
    if html and png and html.resolve() == png.resolve():
        raise UsageError(f"--html and --png both name {png}. Give each its own file.")
    for path in filter(None, (html, png)):
        check_writable(path, inputs)


def write_sheets(results: Sequence[Hits], html: Path | None, png: Path | None) -> None:
    images = {hit.path for hits in results for hit in hits if hit.path}
    check_sheets(html, png, list(images))  # `--png` that took the name of an indexed image
    for path, kind in ((html, "html"), (png, "png")):
        if path:
            write_hits(results, path, kind)
            _log.info("Wrote %s", path)


def print_hits(results: Sequence[Hits], output_format: str) -> None:
    if sys.stdout.isatty():
        text = io.BytesIO()
        write_hits(results, text, output_format)
        print_results(text.getvalue().decode(errors="surrogateescape"))
    else:
        write_hits(results, sys.stdout.buffer, output_format)
        sys.stdout.flush()


def print_results(text: str) -> None:
    """A program gets the text exactly, in UTF-8. A terminal gets control characters as escapes."""
    if sys.stdout.isatty():
        shown = "\n".join(map(printable, re.split(r"\r?\n", text)))
        data = shown.encode(sys.stdout.encoding, "backslashreplace")
    else:
        data = text.encode(errors="surrogateescape")
    click.echo(data, nl=False)
