"""Spreads work over threads. No thread outlives a call, so a later fork is safe."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    abort: Callable[[], None] | None = None,
) -> Iterator[Result]:
    """Like map(), on `threads` threads, with at most two results a thread held back.

    Ctrl-C or an error drops the calls that have not begun and waits for the rest. So either a
    call takes well under a second, or `abort` is given and makes the running calls return.
    """
    if threads == 1 and abort is None:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="rsretrieval-index")
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * threads:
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
