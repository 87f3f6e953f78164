"""Makes a new descriptor the pool's, so that no rival or interrupted change can undo it.

This is Paxos with the nodes as shared disks. Claim the descriptor's key on a majority, then see
that the descriptor it builds on is still the newest. Write it to a majority, then see that no claim
is higher. So of two changes, the higher builds on the lower, or the lower learns that it lost.
"""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.records import MAX_EPOCH, Descriptor
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.identity import TRUST_SECONDS
from ecstore.store.cluster.quorum import ANY_ONE, Quorum
from ecstore.store.cluster.requests import Request
from ecstore.store.pool import Pool

T = TypeVar("T")

Change = Callable[[Descriptor], Mapping[str, object]]
"""The fields in which a successor differs from the descriptor that it is given."""

_ATTEMPTS = 5


class OvertakenError(UnavailableError):
    """A rival has claimed a higher epoch."""


def overtaken(pool: Pool) -> OvertakenError:
    return OvertakenError("another change of the pool overtook this one; run it again", pool.name)


async def elect(pool: Pool, change: Change) -> None:
    """Have a changed descriptor win. If a rival gets in between, the change is made to its one."""
    members = pool.members
    for attempts_left in reversed(range(_ATTEMPTS)):
        await members.confirm_afresh()
        election, base = Election(pool), members.descriptor
        base.features.require("write")
        identity = {"epoch": await election.next_epoch(), "id": pool.runtime.timed_id()}
        try:
            await election.announce(base.model_copy(update={**change(base), **identity}))
            break
        except OvertakenError:
            if not attempts_left:
                raise
        await asyncio.sleep(pool.runtime.random(1)[0] / 256)  # so that one rival gets ahead
    await members.confirm_afresh()


async def elect_in_two_steps(pool: Pool, first: Change, second: Change) -> None:
    """For a change that would be unsafe if it lost: clients obey a descriptor before it has won.

    `first` must be safe to lose, and `second` safe once every client knows `first`. Whoever
    resumes the change begins with `first` again, since seeing it does not show that it has won.
    """
    await elect(pool, first)
    await outwait_trust()
    await elect(pool, second)


async def outwait_trust() -> None:
    """After this, no client acts on a descriptor older than one that had won before."""
    await asyncio.sleep(2 * TRUST_SECONDS)


class Election:
    """Chooses the successor of the descriptor that the pool has now, which is its base."""

    def __init__(
        self,
        pool: Pool,
        outgoing: Mapping[NodeClient, int] = {},
        allow_stale: bool = False,
        advice: str = "Bring the others back, or replace them",
    ) -> None:
        """`outgoing` stands for a slot from which an interrupted replacement has dropped it.

        `advice` says what to do if too few nodes answer.
        """
        self._advice = advice
        self._pool = pool
        self._members = pool.members
        self._base = pool.members.descriptor
        self._outgoing = outgoing
        self._allow_stale = allow_stale
        self._quorum = Quorum(self._base.voter_sets, {**pool.members.quorum.slot_ids, **outgoing})
        self._electors = [*pool.members.voters, *outgoing]
        self._problems: dict[str, str] = {}

    async def next_epoch(self) -> int:
        claimed = map(keys.epoch_of, await self._claims(prove=True))
        newest = max([self._members.identities.highest_epoch, *claimed])
        if newest >= MAX_EPOCH:
            raise UnavailableError(
                f"a key under {keys.POOL} has the last epoch, {MAX_EPOCH}; remove it if it is junk",
                self._pool.name,
            )
        return newest + 1

    async def base_has_won(self) -> bool:
        """Whether a majority holds the base, and nothing higher has been claimed."""
        held = await self._ask(lambda node: self._members.holds(node, self._base.key))
        highest = max(await self._claims(prove=True), default="")
        return self._quorum.can_write(filter(held.get, held)) and highest <= self._base.key

    async def announce(self, descriptor: Descriptor) -> None:
        """Once this returns, every vote shows the descriptor or one that builds on it."""
        records = self._pool.records
        await self._ask(lambda node: records.mark(node, keys.claim_key(descriptor.key)))
        highest = max(await self._claims(prove=True), default="")
        if highest > descriptor.key or self._members.descriptor is not self._base:
            raise overtaken(self._pool)
        await self._ask(records.writer(descriptor.key, descriptor))
        if max(await self._claims(prove=False), default="") > descriptor.key:
            raise overtaken(self._pool)

    async def _claims(self, *, prove: bool) -> list[str]:
        """The keys of the descriptors that have been claimed. To `prove` also reads the newest."""

        async def look(node: NodeClient) -> list[str]:
            if prove and node in self._outgoing:
                with suppress(NodeError):
                    await self._members.confirm(node, fresh=True)
            elif prove:
                await self._members.confirm(node, fresh=True)
            listed = [each.key for each in (await node.listing(keys.POOL)).keys]
            if self._base.pool_id not in keys.parse_identity(listed).pools:
                raise NodeError("it has no marker of this pool")
            return list(filter(None, map(keys.claimed_key, listed)))

        return [key for claims in (await self._ask(look)).values() for key in claims]

    async def _ask(self, request: Request[T]) -> dict[NodeClient, T]:
        """A node that misses one step has no part in the later ones."""
        enough = ANY_ONE if self._allow_stale else self._quorum.can_write
        answers = await self._members.ask_all(request, enough, self._electors)
        self._electors = list(answers.values)
        self._problems |= answers.problems()
        if not enough(answers.values):
            raise UnavailableError(
                f"{self._quorum.too_few_to_write(answers.values)}. {self._advice}",
                self._pool.name,
                self._members.describe(answers) | self._problems,
            )
        return answers.values
