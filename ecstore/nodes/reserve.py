"""Which writes may use the room that a node has set aside for when it is full."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_allowed = ContextVar("reserve_allowed", default=False)


@contextmanager
def using_reserve(allowed: bool = True) -> Iterator[None]:
    """Let the writes of this task, and of those it starts, draw on a full node's reserve."""
    token = _allowed.set(allowed)
    try:
        yield
    finally:
        _allowed.reset(token)


def may_use_reserve() -> bool:
    return _allowed.get()
