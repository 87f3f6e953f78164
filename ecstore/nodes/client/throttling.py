"""Backs off from a node that asks for fewer requests, for as long as that may help."""

import asyncio
from dataclasses import dataclass

from ecstore.nodes.base import ThrottledError

_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 2.0
_LONGEST_RETRY_AFTER = 300.0
_MOST_ATTEMPTS = 50
_PATIENCE_FACTOR = 3  # a node that answers at all is more likely to recover than a silent one


@dataclass(eq=False)
class Refusals:
    """Those of one request."""

    operation: str
    count: int = 0
    last: float = float("-inf")
    waited: float = 0.0
    """The pauses that it has made. The clock would count the client's own as well."""
    in_vain: float = 0.0
    """How much of that lies between two refusals, beyond the first wait that the node asked for."""


class Throttling:
    """Begins at a node's first refusal. Providers limit reads, writes and listings apart."""

    def __init__(self, timeout: float) -> None:
        self.cause = ""
        self._timeout = timeout
        self._requests: dict[Refusals, None] = {}
        self._resume_at: dict[str, float] = {}
        self._served_at: dict[str, float] = {}
        self._given_up_until: dict[str, float] = {}
        self._exhausted: set[str] = set()

    def end(self, refusals: Refusals) -> None:
        self._requests.pop(refusals, None)

    async def wait(self, refusals: Refusals) -> None:
        """Wait out a Retry-After, which holds for every such request, and this one's own pause."""
        pause = min(_FIRST_PAUSE * 2 ** (refusals.count - 1), _LONGEST_PAUSE) * bool(refusals.count)
        while (left := max(pause, self._resume_at.get(refusals.operation, 0.0) - _now())) > 0:
            if left > max(pause, 2 * self._timeout):
                raise ThrottledError(f"{self.cause}; it asks to wait {left:.0f} s", left)
            self._requests[refusals] = None
            await asyncio.sleep(left)
            pause, refusals.waited = 0.0, refusals.waited + left

    def refused(self, refusals: Refusals, error: ThrottledError) -> bool:
        """Note a refusal, and return whether to try again."""
        now, operation = _now(), refusals.operation
        asked = min(error.retry_after or 0.0, _LONGEST_RETRY_AFTER)
        self.cause = str(error)
        self._resume_at[operation] = max(self._resume_at.get(operation, 0.0), now + asked)
        if not refusals.count or self._served_at.get(operation, float("-inf")) > refusals.last:
            refusals.waited = -asked
        refusals.count, refusals.last, refusals.in_vain = refusals.count + 1, now, refusals.waited
        self._requests[refusals] = None
        if operation in self._exhausted and self._given_up_until[operation] > now:
            return False  # another request has only just waited for as long as any may
        if refusals.in_vain < self._timeout and refusals.count < _MOST_ATTEMPTS:
            self._exhausted.discard(operation)
            return True
        self._exhausted.add(operation)
        self._given_up_until[operation] = now + self._timeout
        return False

    def served(self, operation: str) -> None:
        self._served_at[operation] = _now()
        self._given_up_until.pop(operation, None)
        self._exhausted.discard(operation)

    def holds_up(self, *operations: str) -> bool:
        return any(refusals.operation in operations for refusals in self._requests)

    def is_hopeless(self, patience: float) -> bool:
        """Whether the node has done nothing but refuse for too long."""
        return any(until > _now() for until in self._given_up_until.values()) or any(
            each.in_vain > _PATIENCE_FACTOR * patience for each in self._requests
        )

    def give_up(self) -> None:
        """So that the calls which follow do not each wait as long."""
        for refusals in self._requests:
            self._given_up_until[refusals.operation] = _now() + self._timeout


def _now() -> float:
    return asyncio.get_running_loop().time()
