"""How a driver shows that a long request is still moving, so that it is not given up on."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[int], None] | None] = ContextVar("listener", default=None)
"""Set for each request. `DaemonExecutor` carries it to the thread that does the work."""


def report_progress(size: int = 0) -> None:
    """Say that the node has just taken or sent `size` more bytes, or answered one step of many."""
    if tell := listener.get():
        tell(size)
