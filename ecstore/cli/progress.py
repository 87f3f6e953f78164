"""Progress on stderr, when that is a terminal. Only then is rich imported."""

import asyncio
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from ecstore.cli.output import counted, size
from ecstore.fs.bridge import run

T = TypeVar("T")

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


def run_watched(fs: Any, label: str, work: Coroutine[Any, Any, T]) -> T:
    """Run work of unknown length, showing the traffic that it has caused so far."""
    if not sys.stderr.isatty():
        return run(work)
    from rich import progress

    async def show_traffic() -> None:
        while True:
            read, written, requests = await traffic(fs)
            text = f"{size(read)} read, {size(written)} written, {counted(requests, 'request')}"
            display.update(task, description=f"{label}: {text}")
            await asyncio.sleep(0.2)

    async def watched() -> T:
        watcher = asyncio.create_task(show_traffic())
        try:
            return await work
        finally:
            watcher.cancel()

    with _display(progress.TimeElapsedColumn()) as display:
        task = display.add_task(label, total=None)
        return run(watched())


async def traffic(fs: Any) -> tuple[int, ...]:
    """Bytes read, bytes written and requests, over all nodes."""
    nodes = (await fs._stats())["nodes"].values()
    counts = ("bytes_read", "bytes_written", "requests")
    return tuple(sum(node[count] for node in nodes) for count in counts)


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
