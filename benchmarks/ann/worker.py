"""Call a function in a fresh process, so that a crash is contained and memory is its own."""

import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.common.process import Usage, measure

Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def call(
    function: Callable[..., Result], *arguments: Any, all_cores: bool = False
) -> tuple[Result, Usage]:
    """Raises RuntimeError, with the process's last words, if it fails in any way."""
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "call.pickle")
        exchange.write_bytes(pickle.dumps((function, arguments)))
        command = [sys.executable, "-m", "benchmarks.ann.worker", str(exchange)]
        usage = measure(command, env={} if all_cores else _ONE_THREAD)
        return pickle.loads(exchange.read_bytes()), usage


def _answer(exchange: Path) -> None:
    function, arguments = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    _answer(Path(sys.argv[1]))
