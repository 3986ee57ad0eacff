"""rsretrieval embed"""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import counted, printable
from rsretrieval.cli._config import config_option
from rsretrieval.cli._options import (
    Command,
    encoder_options,
    job_options,
    output_option,
    source_options,
    together,
    values_of,
)
from rsretrieval.features import EmbedSummary, embed

_EMBED_OPTIONS = together(encoder_options, source_options, job_options)


@click.command("embed", cls=Command)
@click.argument("source", type=click.Path())
@output_option("FEATURES", "The folder of Parquet parts to write or to bring up to date.")
@config_option
@_EMBED_OPTIONS
def command(source: str, output: Path, **options: Any) -> None:
    """Write the embeddings of SOURCE as a folder of Parquet parts.

    SOURCE is a folder, an archive, one raster, a STAC document, a manifest or a scene table. Run
    again, the command goes on where it stopped, embeds new and changed files, and drops deleted
    ones.
    """
    run_embed(source, output, options)


def run_embed(
    source: str | os.PathLike[str], output: str | os.PathLike[str], options: Mapping[str, Any]
) -> EmbedSummary:
    """Run the job with a command's source, encoder and job options, and print what it did."""
    with _terminating_like_ctrl_c(), redirect_stdout(sys.stderr):  # Ray prints its notices.
        summary = embed(source, output, **values_of(_EMBED_OPTIONS, options))
    click.echo(printable(_describe(summary)))
    return summary


def _describe(summary: EmbedSummary) -> str:
    counts = {
        "unchanged": summary.unchanged,
        "removed": summary.removed,
        "skipped": summary.bad + summary.empty,
    }
    rest = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    line = f"Embedded {counted(summary.embedded, 'scene')} with {summary.encoder}"
    line += f" in {summary.seconds:.1f} s{f' ({rest})' if rest else ''}: {summary.output}"
    return line if summary.finished else f"{line} (other shards have yet to finish)"


@contextmanager
def _terminating_like_ctrl_c() -> Iterator[None]:
    """Schedulers end a job with SIGTERM. It should still commit what it has embedded."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    former = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, former)
