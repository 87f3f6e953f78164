"""The two ways to ask several nodes: race a few for the first answers, or fan out to them all."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection, Coroutine, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from ecstore.nodes.base import NodeError
from ecstore.nodes.client.activity import SILENT_SECONDS
from ecstore.nodes.client.latency import MIN_PATIENCE
from ecstore.nodes.client.line import TICK_SECONDS
from ecstore.nodes.client.node_client import Link
from ecstore.util.tasks import spawn

T = TypeVar("T")

Request = Callable[[Link], Coroutine[Any, Any, T]]

_HEDGES_PER_REQUEST = 0.03
_HEDGE_BURST = 8.0
_STRAGGLER_FACTOR = 10
_MOST_PATIENCE = 4


def detached(error: NodeError) -> NodeError:
    """Drop an error's frames before it is kept: they form cycles that hold whole shards."""
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)


@dataclass
class Answers(Generic[T]):
    values: dict[Link, T] = field(default_factory=dict)
    failures: dict[Link, NodeError] = field(default_factory=dict)

    def add(self, link: Link, done: asyncio.Task[T]) -> None:
        try:
            self.values[link] = done.result()
        except NodeError as error:
            self.failures[link] = detached(error)

    def problems(self) -> dict[str, str]:
        return {link.name: str(error) for link, error in self.failures.items()}

    def describe(self) -> dict[str, str]:
        return self.problems() | {link.name: "ok" for link in self.values}


class Hedging:
    """Decides when to stop counting on a request, and caps the extra load of asking elsewhere."""

    def __init__(self) -> None:
        self.hedges = 0
        self._allowance = _HEDGE_BURST

    def sent(self, *, extra: bool) -> None:
        change = -1 if extra else _HEDGES_PER_REQUEST
        self._allowance = max(-_HEDGE_BURST, min(_HEDGE_BURST, self._allowance + change))

    def due(self, link: Link, started: float) -> float:
        """When to look again at a request that has been waiting on `link` since `started`."""
        late_at = link.late_at()
        if late_at == float("inf"):  # between requests
            return asyncio.get_running_loop().time() + MIN_PATIENCE
        # With no allowance left, only a node that has gone silent is worth the extra load.
        return max(started + MIN_PATIENCE, late_at + (0 if self._allowance > 0 else SILENT_SECONDS))

    def write_off(self, link: Link, started: float, *, outrun: bool = False) -> bool:
        """`outrun` says that the request is moving, but that asking elsewhere would be quicker."""
        late = (outrun and self._allowance > 0) or asyncio.get_running_loop().time() >= self.due(
            link, started
        )
        self.hedges += late
        return late


async def first_done(tasks: Collection[asyncio.Task[Any]], deadlines: Iterable[float]) -> None:
    """Wait until a task ends or a deadline passes."""
    deadline = min(deadlines, default=None)
    timeout = None if deadline is None else deadline - asyncio.get_running_loop().time()
    await asyncio.wait(tasks, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)


async def race(
    links: Sequence[Link], request: Request[T], hedging: Hedging, *, want: int = 1, need: int = 1
) -> Answers[T]:
    """Get `want` answers from the first links, asking the next for each that fails or is late.

    Late and silent links are waited for only while there are fewer than `need` answers.
    """
    answers: Answers[T] = Answers()
    queue = deque(links)
    running: dict[asyncio.Task[T], Link] = {}
    counted_on: dict[Link, float] = {}
    try:
        while len(answers.values) < want:
            while queue and (expected := len(answers.values) + len(counted_on)) < want:
                if queue[0].silent() and expected >= need:
                    break
                link = queue.popleft()
                hedging.sent(extra=len(running) > len(counted_on))
                running[spawn(request(link))] = link
                counted_on[link] = asyncio.get_running_loop().time()
            if not running or (not counted_on and len(answers.values) >= need):
                break
            await first_done(running, [hedging.due(*waiting) for waiting in counted_on.items()])
            for task in [task for task in running if task.done()]:
                counted_on.pop(running[task], None)
                answers.add(running.pop(task), task)
            for link, started in list(counted_on.items()):
                if hedging.write_off(link, started):
                    del counted_on[link]
    finally:
        for task in running:
            task.cancel()
    return answers


async def fan_out(
    links: Iterable[Link],
    request: Request[T],
    enough: Callable[[Collection[Link]], bool],
    patience: float,
    reserve: dict[Link, NodeError],
) -> Answers[T]:
    """Ask every link, but those in `reserve` only if the others cannot be `enough`.

    A node that is slow but moving is waited for. Once the outcome is settled, one that has not
    moved for `patience` seconds is given up on; it gets longer if the rest were slow too.
    """
    loop = asyncio.get_running_loop()
    started = loop.time()
    links = list(links)
    answers: Answers[T] = Answers(failures={k: reserve[k] for k in links if k in reserve})
    held_back = list(answers.failures)
    running = {spawn(request(link)): link for link in links if link not in reserve}
    allowed: float | None = None
    try:
        while running or held_back:
            possible = enough([*answers.values, *running.values()])
            if held_back and not possible:
                running |= {spawn(request(link)): link for link in held_back}
                held_back = []
                continue
            succeeded = enough(answers.values)
            if not running or (succeeded and all(link in reserve for link in running.values())):
                break
            if allowed is None and (succeeded or not possible):
                more = _STRAGGLER_FACTOR * (loop.time() - started)
                allowed = min(patience + more, _MOST_PATIENCE * patience)
            elif allowed is not None and all(link.silent(allowed) for link in running.values()):
                break
            await first_done(running, [] if allowed is None else [loop.time() + TICK_SECONDS])
            for task in [task for task in running if task.done()]:
                answers.failures.pop(running[task], None)
                answers.add(running.pop(task), task)
        for link in running.values():
            link.abandon()
            answers.failures[link] = link.why_silent()
    finally:
        for task in running:
            task.cancel()
    return answers
