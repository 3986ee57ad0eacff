"""What the commands say on stderr: notices, warnings, and failures, as early as can be."""

import logging
import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from rsretrieval import RSRetrievalError, StorageError, UsageError
from rsretrieval._text import printable

_FAILED, _MISUSED = 1, 2


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        _say(prefix + record.getMessage())


@contextmanager
def notices_on_stderr() -> Iterator[None]:
    """Show the package's log, and libraries' warnings without their source lines."""
    logger = logging.getLogger("rsretrieval")
    handler, level, propagate = _StderrHandler(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # Libraries that configure the root logger would repeat each line.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


@contextmanager
def failures_in_one_line() -> Iterator[None]:
    """End the program with a message and an exit status, whatever goes wrong."""
    if sys.stdout is None:  # A daemon may have closed it.
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")
    try:
        yield
        sys.stdout.flush()  # A closed pipe or a full disk may show only now.
    except (click.exceptions.Exit, click.exceptions.NoArgsIsHelpError):
        raise
    except (Exception, KeyboardInterrupt) as error:
        raise click.exceptions.Exit(_report(error)) from None


def check_writable(path: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse an output's place before the work that would fill it."""
    import tempfile  # with these two, --help would take a tenth longer

    from rsretrieval._atomic import storage_errors

    with storage_errors(path):
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise StorageError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
        if path.exists() and any(map(path.samefile, filter(os.path.exists, inputs))):
            raise UsageError(f"{path} is both an input and an output. Choose another name.")
        folder = next(filter(Path.exists, path.resolve().parents))
        tempfile.TemporaryFile(dir=folder).close()


def _report(error: BaseException) -> int:
    """Say in one line what went wrong, and return the exit status."""
    if os.environ.get("RSR_DEBUG"):
        traceback.print_exception(error)
    _flush_or_drop_stdout()
    if not isinstance(error, BrokenPipeError):  # The reader has had enough, as `head` does.
        _say(f"Error: {_describe(error)}")
    return _MISUSED if isinstance(error, UsageError | click.UsageError) else _FAILED


def _describe(error: BaseException) -> str:
    match error:
        case RSRetrievalError():
            return str(error)
        case click.UsageError(ctx=click.Context(command_path=command)):
            return f"{' '.join(error.format_message().split())} (see '{command} --help')"
        case click.ClickException():
            return error.format_message()
        case KeyboardInterrupt() | click.Abort():
            return "Interrupted."
        case MemoryError():
            return "Out of memory. Close other programs, or use smaller tiles or batches."
        case OSError(strerror=str(reason), filename=name):
            return f"{name}: {reason}." if name else f"{reason}."
        case OSError():
            return str(error)
    return (
        f"Unexpected {type(error).__name__}: {error}. "
        "This is a bug in rsretrieval; set RSR_DEBUG=1 to see where."
    )


def _say(line: str) -> None:
    with suppress(OSError):  # With stderr closed there is nobody left to tell.
        click.echo(printable(line), err=True)


def _flush_or_drop_stdout() -> None:
    """Python flushes stdout at exit, and would report the same failure again in its own words."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
