"""Makes a new descriptor the pool's, so that no rival or interrupted change can undo it.

This is Paxos with the voters as shared disks. Claim the descriptor's key on a majority, then see
that the descriptor it builds on is still the newest. Write it to a majority, then see that no claim
is higher. So of two changes, the higher builds on the lower, or the lower learns that it lost.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import NamedTuple, TypeVar

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.records import MAX_EPOCH, Descriptor
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.nodes.reserve import using_reserve
from ecstore.store.cluster.deadline import FOR_ROWS, Deadline
from ecstore.store.cluster.identity import TRUST_SECONDS
from ecstore.store.cluster.quorum import ANY_ONE, Quorum, majority, none_needed
from ecstore.store.cluster.records import read_identity
from ecstore.store.cluster.requests import Request
from ecstore.store.pool import Pool

T = TypeVar("T")

Fields = Mapping[str, object]

Change = Callable[[Descriptor], Awaitable[Fields]]
"""Does what must come before a successor, and gives the fields in which that differs.

It is given the pool's descriptor under the successor's epoch. It is run again after a rival.
"""

_ATTEMPTS = 5


class Terms(NamedTuple):
    in_joint_epoch: bool = False
    """Only a change that finishes a joint epoch, or gets a node back for it, is made in one."""
    allow_stale: bool = False
    outgoing: Callable[[], Mapping[NodeClient, int]] = dict
    """A node that stands for a slot from which an interrupted replacement has dropped it."""
    advice: str = "Bring the others back, or replace them"
    """What to do if too few nodes answer."""


USUAL = Terms()


class OvertakenError(UnavailableError):
    """A rival has claimed a higher epoch."""


def overtaken(pool: Pool) -> OvertakenError:
    return OvertakenError("another change of the pool overtook this one; run it again", pool.name)


async def no_change(base: Descriptor) -> Fields:
    """Electing this announces the descriptor again, unless it has won."""
    return {}


async def elect(pool: Pool, change: Change, terms: Terms = USUAL) -> Descriptor:
    """Have a changed descriptor win. If a rival gets in between, the change is made to its one."""
    return await _despite_rivals(pool, lambda: _elect_once(pool, change, terms))


async def elect_in_two_steps(
    pool: Pool, first: Change, second: Change, terms: Terms = USUAL
) -> Descriptor:
    """For a change that would be unsafe if it lost: clients obey a descriptor before it has won.

    `first` must be safe to lose, and `second` safe once every client knows `first`. Whoever
    resumes the change begins with `first` again, since seeing it does not show that it has won.
    """

    async def attempt() -> Descriptor:
        won = await _elect_once(pool, first, terms)
        await outwait_trust()
        return await _elect_once(pool, second, terms, after=won)

    return await _despite_rivals(pool, attempt)


async def outwait_trust() -> None:
    """After this, no client acts on a descriptor older than one that had won before."""
    await asyncio.sleep(2 * TRUST_SECONDS)


async def _despite_rivals(pool: Pool, attempt: Callable[[], Awaitable[T]]) -> T:
    for _ in range(_ATTEMPTS - 1):
        with suppress(OvertakenError):
            return await attempt()
        await asyncio.sleep(pool.runtime.random(1)[0] / 256)  # so that one rival gets ahead
    return await attempt()


async def _elect_once(
    pool: Pool, change: Change, terms: Terms, after: Descriptor | None = None
) -> Descriptor:
    members = pool.members
    await members.refresh()
    election, base = Election(pool, terms), members.descriptor
    base.features.require("write")
    if after and base.key != after.key:
        raise overtaken(pool)
    if base.next_voters and not terms.in_joint_epoch:
        raise overtaken(pool)
    identity = {"epoch": await election.next_epoch(), "id": pool.runtime.timed_id()}
    draft = base.model_copy(update=identity)
    successor = draft.model_copy(update=await change(draft))
    if successor == draft and await election.base_has_won():
        return base
    with using_reserve():  # a full pool must be able to grow
        await election.announce(successor)
    await members.refresh()
    return successor


class Election:
    """Chooses the successor of the descriptor that the pool has now, which is its base."""

    def __init__(self, pool: Pool, terms: Terms = USUAL) -> None:
        self._pool = pool
        self._terms = terms
        self._members = members = pool.members
        self._base = members.descriptor
        self._outgoing = terms.outgoing()
        self._quorum = Quorum(self._base.voter_sets, {**members.quorum.slot_ids, **self._outgoing})
        self._electors = [*members.voters, *self._outgoing]
        self._others = members.non_voters
        self._problems: dict[str, str] = {}

    async def next_epoch(self) -> int:
        identities = self._members.identities
        # A node that was to become a voter may be alone in holding a claim.
        claims = [
            *await self._claims(prove=True),
            *(identities.proofs[k].claim for k in self._others),
        ]
        newest = max([identities.highest_epoch, *map(keys.epoch_of, filter(None, claims))])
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
        return self._quorum.can_write(k for k in held if held[k]) and highest <= self._base.key

    async def announce(self, descriptor: Descriptor) -> None:
        """Once this returns, every vote shows the descriptor or one that builds on it."""
        pool, members = self._pool, self._members
        # What was made ready for it, such as a node that was emptied, does not stay so for ever.
        deadline = Deadline(members, pool.runtime, pool.name, FOR_ROWS)
        await self._refuse_unconfirmed(descriptor)
        await self._include_next_voters(descriptor)
        await self._ask(lambda node: pool.records.mark(node, keys.claim_key(descriptor.key)))
        highest = max(await self._claims(prove=True), default="")
        if highest > descriptor.key or members.descriptor is not self._base:
            raise overtaken(pool)
        write = pool.records.writer(descriptor.key, descriptor, deadline.check)
        await self._ask(write)
        if max(await self._claims(prove=False), default="") > descriptor.key:
            raise overtaken(pool)

        # So that a client which knows none of the voters can find them.
        await members.confirm_all(self._others, none_needed)
        await members.ask_all(write, none_needed, filter(self._was_member, self._others))

    def _was_member(self, node: NodeClient) -> bool:
        proof = self._members.identities.proofs[node]
        return not proof.problem and any(s.node_id in proof.node_ids for s in self._base.slots)

    async def _refuse_unconfirmed(self, descriptor: Descriptor) -> None:
        if self._terms.allow_stale:
            return
        if urls := await self._members.addresses.unconfirmed(descriptor):
            raise UnavailableError(
                f"only one known node gives the address {urls[0]}. If a change of the pool was cut "
                "short, run that again; or if the address is right, run 'ecstore attach'",
                self._pool.name,
            )

    async def _include_next_voters(self, descriptor: Descriptor) -> None:
        """A joint epoch cannot be undone, so it begins only if both sets can carry it on."""
        if descriptor.next_voters and not self._base.next_voters:
            self._quorum.sets = descriptor.voter_sets
            slot_ids = self._quorum.slot_ids
            self._electors += [k for k in self._others if slot_ids[k] in descriptor.next_voters]
            self._others = [node for node in self._others if node not in self._electors]
            await self._claims(prove=True)

    async def _claims(self, *, prove: bool) -> list[str]:
        """The keys of the descriptors that have been claimed. To `prove` also reads the newest."""

        async def look(node: NodeClient) -> list[str]:
            if prove and node in self._outgoing:
                with suppress(NodeError):
                    await self._members.confirm(node, fresh=True)
            elif prove:
                await self._members.confirm(node, fresh=True)
            identity = await read_identity(node)
            if self._base.pool_id not in identity.pools:
                raise NodeError("it has no marker of this pool")
            return identity.claimed

        return [key for claims in (await self._ask(look)).values() for key in claims]

    async def _ask(self, request: Request[T]) -> dict[NodeClient, T]:
        """A node that misses one step has no part in the later ones."""
        enough = ANY_ONE if self._terms.allow_stale else self._quorum.can_write
        answers = await self._members.ask_all(request, enough, self._electors)
        self._electors = list(answers.values)
        self._problems |= answers.problems()
        if not enough(answers.values):
            _, voters, needed = self._quorum.shortfall(answers.values, majority)
            raise UnavailableError(
                f"a change of the pool needs {needed} of the {voters}. {self._terms.advice}",
                self._pool.name,
                self._members.describe(answers) | self._problems,
            )
        return answers.values
