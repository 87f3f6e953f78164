"""What a fork leaves behind: a child has its parent's objects, but none of their threads."""

import os
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Origin:
    """The process that made this object."""

    def __init__(self) -> None:
        self._pid = os.getpid()

    @property
    def is_here(self) -> bool:
        return self._pid == os.getpid()


class PerProcess(Generic[T]):
    """A value that each process makes for itself, on first use."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._made: dict[int, T] = {}

    def get(self) -> T:
        if (pid := os.getpid()) not in self._made:
            # No lock, which a fork could leave held. Threads that race all get the first value.
            self._made.setdefault(pid, self._make())
            self._made = {pid: self._made[pid]}  # a later process may be given an ancestor's id
        return self._made[pid]
