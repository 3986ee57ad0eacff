"""Runs one task over many files on threads, where a bad file must not stop the rest."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval._progress import Progress
from rsretrieval._threads import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")

# More would only multiply the memory that large images take.
_MOST_THREADS = 8
_QUEUED_PER_THREAD = 4


def survey(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    description: str,
    total: int,
    unit: str = "files",
) -> Iterator[tuple[Item, Result | InputError | NotFoundError]]:
    """Each item in order, with its result or with the error that its file caused."""

    def attempt(item: Item) -> tuple[Item, Result | InputError | NotFoundError]:
        try:
            return item, task(item)
        except (InputError, NotFoundError) as error:
            return item, error

    threads = min(core_count(), _MOST_THREADS)
    waiting = iter(items)
    running: deque[Future[tuple[Item, Result | InputError | NotFoundError]]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        with Progress(description, total, unit=unit) as progress:
            while True:
                room = threads * _QUEUED_PER_THREAD - len(running)
                running += (pool.submit(attempt, item) for item in itertools.islice(waiting, room))
                if not running:
                    return
                yield running.popleft().result()
                progress.advance()
    finally:
        pool.shutdown(cancel_futures=True)
