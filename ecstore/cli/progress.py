"""Progress on stderr, when that is a terminal. Only then is rich imported."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from fsspec.callbacks import Callback

from ecstore.cli.output import counted, size

if TYPE_CHECKING:
    from ecstore import ECStoreFileSystem

Advance = Callable[[int, int], None]
"""Takes the bytes and the files that were done since the last call."""


@contextmanager
def transfer_bar(files: int | None, total: int | None, *, shown: bool = True) -> Iterator[Advance]:
    if not (shown and sys.stderr.isatty()):
        yield lambda count, finished: None
        return
    from rich import progress

    columns = [
        progress.BarColumn(bar_width=20),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeElapsedColumn() if total is None else progress.TimeRemainingColumn(),
    ]
    done = 0

    def advance(count: int, finished: int) -> None:
        nonlocal done
        done += finished
        text = "" if files is None else f"{done:,}/{counted(files, 'file')}"
        display.update(task, advance=count, description=text)

    with _display(*columns) as display:
        task = display.add_task("", total=total)
        advance(0, 0)
        yield advance


class SizedBar(Callback):  # type: ignore[misc]
    """Appears once the total is known."""

    def __init__(self, stack: ExitStack) -> None:
        super().__init__()
        self._stack = stack
        self._advance: Advance = lambda count, finished: None

    def set_size(self, size: int) -> None:
        self._advance = self._stack.enter_context(transfer_bar(None, size))

    def relative_update(self, inc: int = 1) -> None:
        self._advance(inc, 0)


@contextmanager
def traffic_shown(fs: "ECStoreFileSystem", label: str) -> Iterator[Callback]:
    """For work of unknown length: shows the traffic that it has caused so far.

    The callback takes the bytes that have been moved, also by Dask's workers.
    """
    moved = Callback()
    if not sys.stderr.isatty():
        yield moved
        return
    from rich import progress

    def refresh() -> None:
        while not finished.wait(0.2):
            nodes = fs.stats()["nodes"].values()
            read, written, requests = (
                sum(node[count] for node in nodes)
                for count in ("bytes_read", "bytes_written", "requests")
            )
            text = f"{size(read)} read, {size(written)} written, {counted(requests, 'request')}"
            if moved.value or moved.size:
                total = f" of about {size(moved.size)}" if moved.size else ""
                text = f"{size(moved.value)}{total} moved, {size(written)} written"
            display.update(task, description=f"{label}: {text}")

    finished = threading.Event()
    with _display(progress.TimeElapsedColumn()) as display:
        task = display.add_task(label, total=None)
        threading.Thread(target=refresh, daemon=True).start()
        try:
            yield moved
        finally:
            finished.set()


def _display(*columns: Any) -> Any:
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
    )
