"""Time and memory of a whole command, its child processes included.

Private memory needs Linux's /proc.
This file also runs as the launcher that watches the command: a child inherits the peak memory of
the process that starts it, so a large benchmark must not start the command itself.
"""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

_SAMPLE_SECONDS = 0.02


class Usage(NamedTuple):
    """MB are 10^6 bytes. `peak_mb` counts mapped files; `private_mb` is the peak without them."""

    seconds: float
    cpu_seconds: float
    peak_mb: float
    private_mb: float
    stdout: str


def measure(command: Sequence[str | Path], *, env: Mapping[str, str] | None = None) -> Usage:
    """Run `command` to its end, with `env` added to the environment. A failure raises."""
    done = subprocess.run(
        [sys.executable, "-I", "-S", __file__, *command],
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} ended with status {done.returncode}:\n{done.stderr}")
    stdout, _, figures = done.stdout.rpartition("\n")
    return Usage(stdout=stdout, **json.loads(figures))


def private_bytes(pid: int | str = "self") -> int:
    """Memory that the kernel cannot take back by dropping clean file pages."""
    return _status_bytes(pid, "RssAnon:", "RssShmem:", "VmSwap:")


def _status_bytes(pid: int | str, *fields: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * sum(int(line.split()[1]) for line in lines if line.startswith(fields))


def _family(pid: int) -> list[int]:
    """A process and its descendants, such as the one that decodes images for `embed`."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in lists for child in file.read_text().split()]
    return [pid, *(member for child in children for member in _family(child))]


def _watch(command: list[str]) -> int:
    samples, peaks = [0], [0]
    ended = threading.Event()

    def sample() -> None:
        while not ended.wait(_SAMPLE_SECONDS):
            try:
                family = _family(pid)
                samples.append(sum(map(private_bytes, family)))
                peaks.append(sum(_status_bytes(member, "VmHWM:") for member in family))
            except OSError:  # one of them has just ended
                continue

    start = time.perf_counter()
    pid = os.posix_spawnp(command[0], command, os.environ)
    threading.Thread(target=sample, daemon=True).start()
    _, status, usage = os.wait4(pid, 0)
    seconds = time.perf_counter() - start
    ended.set()
    figures = {
        "seconds": seconds,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_mb": max(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), *peaks) / 1e6,
        "private_mb": max(samples) / 1e6,
    }
    sys.stdout.write("\n" + json.dumps(figures))
    code = os.waitstatus_to_exitcode(status)
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(_watch(sys.argv[1:]))
