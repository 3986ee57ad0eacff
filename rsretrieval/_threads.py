"""Spreads work over threads. No thread outlives a call, so a later fork is safe."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    abort: Callable[[], None] | None = None,
    *,
    ahead: int | None = None,
) -> Generator[Result, None, None]:
    """Like map(), on `threads` threads, which work up to `ahead` items in advance.

    The default is two items a thread, and one thread then means the caller's own.

    Ctrl-C or an error drops the calls that have not begun and waits for the rest. So either a
    call takes well under a second, or `abort` is given and makes the running calls return.
    """
    if threads == 1 and abort is None and ahead is None:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="rsretrieval")
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > (ahead or 2 * threads):
                yield _result(waiting.popleft())
        while waiting:
            yield _result(waiting.popleft())
    except BaseException:
        if abort is not None:
            abort()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _result(future: Future[Result]) -> Result:
    while not future.done():
        wait([future], 0.1)  # a signal that the system gave to a worker does not end a wait
    return future.result()
