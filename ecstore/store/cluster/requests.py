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
from ecstore.nodes.client.node_client import NodeClient
from ecstore.util.tasks import spawn

T = TypeVar("T")

Request = Callable[[NodeClient], Coroutine[Any, Any, T]]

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
    values: dict[NodeClient, T] = field(default_factory=dict)
    failures: dict[NodeClient, NodeError] = field(default_factory=dict)

    def add(self, node: NodeClient, done: asyncio.Task[T]) -> None:
        try:
            self.values[node] = done.result()
        except NodeError as error:
            self.failures[node] = detached(error)

    @property
    def first(self) -> T | None:
        return next(iter(self.values.values()), None)

    def problems(self) -> dict[str, str]:
        return {node.name: str(error) for node, error in self.failures.items()}

    def describe(self) -> dict[str, str]:
        return self.problems() | {node.name: "ok" for node in self.values}


class Hedging:
    """Decides when to stop counting on a request, and caps the extra load of asking elsewhere."""

    def __init__(self) -> None:
        self.hedges = 0
        self._allowance = _HEDGE_BURST

    def sent(self, *, extra: bool) -> None:
        change = -1 if extra else _HEDGES_PER_REQUEST
        self._allowance = max(-_HEDGE_BURST, min(_HEDGE_BURST, self._allowance + change))

    def due(self, node: NodeClient, started: float) -> float:
        """When to look again at a request that has been waiting on `node` since `started`."""
        now = asyncio.get_running_loop().time()
        if now < started + MIN_PATIENCE:  # most requests end before the node need be looked at
            return started + MIN_PATIENCE
        late_at = node.late_at()
        if late_at == float("inf"):  # between requests
            return now + MIN_PATIENCE
        # With no allowance left, only a node that has gone silent is worth the extra load.
        return late_at + (0 if self._allowance > 0 else SILENT_SECONDS)

    def write_off(self, node: NodeClient, started: float, *, outrun: bool = False) -> bool:
        """`outrun` says that the request is moving, but that asking elsewhere would be quicker."""
        now = asyncio.get_running_loop().time()
        late = (outrun and self._allowance > 0) or now >= self.due(node, started)
        self.hedges += late
        return late


async def first_done(tasks: Collection[asyncio.Task[Any]], deadlines: Iterable[float]) -> None:
    """Wait until a task ends or a deadline passes."""
    deadline = min(deadlines, default=None)
    timeout = None if deadline is None else deadline - asyncio.get_running_loop().time()
    await asyncio.wait(tasks, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)


async def race(
    nodes: Sequence[NodeClient],
    request: Request[T],
    hedging: Hedging,
    *,
    want: int = 1,
    need: int = 1,
) -> Answers[T]:
    """Get `want` answers from the first nodes, asking the next for each that fails or is late.

    Late and silent nodes are waited for only while there are fewer than `need` answers.
    """
    answers: Answers[T] = Answers()
    queue = deque(nodes)
    running: dict[asyncio.Task[T], NodeClient] = {}
    counted_on: dict[NodeClient, float] = {}
    try:
        while len(answers.values) < want:
            while queue and (expected := len(answers.values) + len(counted_on)) < want:
                if queue[0].silent() and expected >= need:
                    break
                node = queue.popleft()
                hedging.sent(extra=len(running) > len(counted_on))
                running[spawn(request(node))] = node
                counted_on[node] = asyncio.get_running_loop().time()
            if not running or (not counted_on and len(answers.values) >= need):
                break
            await first_done(running, [hedging.due(*waiting) for waiting in counted_on.items()])
            for task in [task for task in running if task.done()]:
                counted_on.pop(running[task], None)
                answers.add(running.pop(task), task)
            for node, started in list(counted_on.items()):
                if hedging.write_off(node, started):
                    del counted_on[node]
    finally:
        for task in running:
            task.cancel()
    return answers


async def fan_out(
    nodes: Iterable[NodeClient],
    request: Request[T],
    enough: Callable[[Collection[NodeClient]], bool],
    patience: float,
    reserve: dict[NodeClient, NodeError],
) -> Answers[T]:
    """Ask every node, but those in `reserve` only if the others cannot be `enough`.

    A node that is slow but moving is waited for. Once the outcome is settled, one that has not
    moved for `patience` seconds is given up on; it gets longer if the rest were slow too.
    """
    loop = asyncio.get_running_loop()
    started = loop.time()
    nodes = list(nodes)
    answers: Answers[T] = Answers(failures={k: reserve[k] for k in nodes if k in reserve})
    held_back = list(answers.failures)
    running = {spawn(request(node)): node for node in nodes if node not in reserve}
    allowed: float | None = None
    try:
        while running or held_back:
            possible = enough([*answers.values, *running.values()])
            if held_back and not possible:
                running |= {spawn(request(node)): node for node in held_back}
                held_back = []
                continue
            succeeded = enough(answers.values)
            if not running or (succeeded and all(node in reserve for node in running.values())):
                break
            if allowed is None and (succeeded or not possible):
                allowed = patience + _STRAGGLER_FACTOR * (loop.time() - started)
            elif allowed is not None and all(
                node.silent(min(allowed, _MOST_PATIENCE * patience), allowed)
                for node in running.values()
            ):
                break
            await first_done(running, [] if allowed is None else [loop.time() + TICK_SECONDS])
            for task in [task for task in running if task.done()]:
                answers.failures.pop(running[task], None)
                answers.add(running.pop(task), task)
        for node in running.values():
            node.abandon()
            answers.failures[node] = node.why_silent()
    finally:
        for task in running:
            task.cancel()
    return answers
