"""Gives a write under way a spare slot, in place of one that is full or leaving."""

import random
from collections.abc import Collection
from dataclasses import replace

from ecstore.format.records import Striping
from ecstore.nodes.base import KeyDamagedError, NodeUnreachableError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.placement import crowding
from ecstore.store.data.layout import Segment, admit_shard
from ecstore.store.pool import Pool
from ecstore.store.write.slot_choice import Unfit, unfit_slots


class StandIns:
    """A shard's bytes do not depend on its slot, so until it is published a version may change."""

    def __init__(self, pool: Pool) -> None:
        self.for_slot: dict[int, int] = {}
        """For each slot that was given up, the one that has its place now."""
        self._held: dict[int, list[Segment]] = {}
        self._node_ids: dict[int, str] = {}
        self._nodes: dict[int, NodeClient] = {}
        self._pool = pool

    def apply(self, striping: Striping) -> Striping:
        if not self.for_slot:
            return striping
        slots = tuple(self.for_slot.get(slot, slot) for slot in striping.slots)
        return striping.model_copy(update={"slots": slots})

    def redirect(self, segment: Segment, full: Collection[int] = ()) -> Segment:
        """The segment as it is to be sent now. It makes no request."""
        leaving = [slot.id for slot in self._pool.members.descriptor.slots if slot.leaving]
        for old in (*full, *leaving):
            ring = self.apply(segment.striping).slots
            if old in ring and (new := self._choose(segment, ring, old)) is not None:
                self.for_slot = {k: new if v == old else v for k, v in self.for_slot.items()}
                self.for_slot[old], self._nodes[new] = new, self._pool.members.nodes[new]
        return replace(segment, striping=self.apply(segment.striping))

    def note(self, segment: Segment, shard: int, node_id: str) -> None:
        self._held.setdefault(segment.slot(shard), []).append(segment)
        self._node_ids[segment.slot(shard)] = node_id

    def due(self) -> list[tuple[int, str, NodeClient]]:
        """Each slot that was given up with shards on it, its node's id, and its stand-in."""
        if self._held:
            self.redirect(next(iter(self._held.values()))[0])
        olds = [old for old in self.for_slot if old in self._held]
        return [(old, self._node_ids[old], self._nodes[self.for_slot[old]]) for old in olds]

    def given_up(self) -> list[NodeClient]:
        nodes = self._pool.members.nodes
        return [nodes[old] for old in self.for_slot if old in self._held and old in nodes]

    async def pass_on(self, old: int, node: NodeClient) -> str:
        """Move the shards that a slot took before it was given up. Returns their new node's id."""
        pool, source, node_id = self._pool, self._pool.members.nodes.get(old), ""
        if source is None:
            raise NodeUnreachableError("the node that it stands in for has been removed")
        for segment in self._held[old]:
            shard = next(s for s in range(segment.code.n) if segment.slot(s) == old)
            moved, key = replace(segment, striping=self.apply(segment.striping)), segment.key(shard)
            node_id = node_id or (await admit_shard(pool, node, moved, shard)).node_id
            async with pool.memory.shards.hold(segment.stored_size):
                value = await source.read(key, 0, segment.stored_size)
                if not await pool.runtime.compute(segment.is_sound, shard, value, size=len(value)):
                    raise KeyDamagedError(f"{source.name} gave a damaged shard to pass on")
                await node.write(key, [value])
        return node_id

    def _choose(self, segment: Segment, ring: tuple[int, ...], old: int) -> int | None:
        descriptor, code, unfit = (
            self._pool.members.descriptor,
            segment.code,
            unfit_slots(self._pool),
        )
        slots = {slot.id: slot for slot in descriptor.slots}
        if not slots.keys() >= set(ring):
            return None

        def crowding_with(new: int) -> tuple[int, ...]:
            return crowding(code, [slots[new if each == old else each].domain for each in ring])

        spare = [
            slot
            for slot in descriptor.staying
            if slot.id not in (*ring, *self.for_slot)
            and unfit.get(slot.id, 0) < Unfit.FULL
            and crowding_with(slot.id) <= crowding_with(old)
            # The old slot has seen shards, and no record would say so.
            and (not code.secrecy or slot.domain == slots[old].domain)
        ]
        if not spare:
            return None
        chance = random.Random(segment.striping.nonce)
        return chance.choices(spare, [slot.weight for slot in spare])[0].id
