"""Keeps a long job's memory near what it really holds."""

import ctypes
from collections.abc import Iterator
from typing import TypeVar

Item = TypeVar("Item")


def return_freed_memory() -> None:
    """glibc keeps large freed buffers for later, most of all those of other threads."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def drained(items: list[Item]) -> Iterator[Item]:
    """The items in order, each leaving the list as it is given."""
    while items:
        yield items.pop(0)
