"""Progress on stderr: a bar on a terminal, and sparse plain lines in a log file."""

import sys
import time
from types import TracebackType
from typing import Any, Self

_FIRST_LINE_SECONDS = 5.0
_LONGEST_SILENCE_SECONDS = 60.0


class Progress:
    """Use as a context manager, and call `advance` as work gets done.

    Work that ends within a few seconds writes nothing to a log.
    """

    def __init__(
        self, description: str, total: int | None, *, unit: str = "scenes", show: bool = True
    ) -> None:
        self._description = description
        self._total = total
        self._unit = unit
        self._done = 0
        self._start = time.monotonic()
        self._pause = _FIRST_LINE_SECONDS
        self._next_line = self._start + self._pause
        self._bar: Any = None
        show = show and total != 0 and sys.stderr is not None
        self._plain = show and not sys.stderr.isatty()
        if show and not self._plain:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=description, total=total, unit=f" {unit}", dynamic_ncols=True, smoothing=0.05
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._plain and error is None and self._pause > _FIRST_LINE_SECONDS:
            self._write_line()

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._plain and self._done != self._total and time.monotonic() >= self._next_line:
            self._write_line()
            self._pause = min(2 * self._pause, _LONGEST_SILENCE_SECONDS)
            self._next_line = time.monotonic() + self._pause

    def _write_line(self) -> None:
        elapsed = max(time.monotonic() - self._start, 1e-9)
        rate = self._done / elapsed
        done = f"{self._done:,} {self._unit}"
        timing = f"{_duration(elapsed)} so far"
        if self._total:
            share = 100 * self._done // self._total
            done = f"{self._done:,}/{self._total:,} {self._unit} ({share}%)"
            if self._done >= self._total:
                timing = f"took {_duration(elapsed)}"
            elif rate:
                timing = f"{_duration((self._total - self._done) / rate)} left"
        line = f"{self._description}: {done}, {rate:,.1f} {self._unit}/s, {timing}"
        print(line, file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}"
