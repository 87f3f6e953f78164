"""Makes a new descriptor the pool's, so that no rival or interrupted replacement can undo it.

This is Paxos with the nodes as shared disks. Claim the descriptor's key on a majority, then see
that the descriptor it builds on is still the newest. Write it to a majority, then see that no claim
is higher. So of two replacements, the higher builds on the lower, or the lower learns that it lost.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.records import MAX_EPOCH, Descriptor
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.quorum import Quorum
from ecstore.store.cluster.requests import Request
from ecstore.store.pool import Pool

T = TypeVar("T")


def overtaken(pool: Pool) -> UnavailableError:
    return UnavailableError("another replacement overtook this one; run it again", pool.name)


class Election:
    """Chooses the successor of the descriptor that the pool has now."""

    def __init__(self, pool: Pool, outgoing: Sequence[NodeClient], allow_stale: bool) -> None:
        """`outgoing` stands for a slot from which an interrupted replacement has dropped it."""
        self._pool = pool
        self._members = pool.members
        self._base = pool.members.descriptor
        self._outgoing = outgoing
        self._quorum = Quorum(self._base, allow_stale=allow_stale)
        self._electors = [*pool.members.nodes.values(), *outgoing]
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

        return [key for claims in await self._ask(look) for key in claims]

    async def _ask(self, request: Request[T]) -> Iterable[T]:
        """A node that misses one step has no part in the later ones."""
        quorum = self._quorum
        answers = await self._members.ask_all(request, quorum.can_write, self._electors)
        self._electors = list(answers.values)
        self._problems |= answers.problems()
        if not quorum.can_write(answers.values):
            raise UnavailableError(
                f"a replacement needs {quorum.to_write} of the {quorum.size} nodes. If the others "
                "are gone for good, allow_stale, or --allow-stale, goes on without the changes "
                "that only they knew of",
                self._pool.name,
                self._members.describe(answers) | self._problems,
            )
        return answers.values.values()
