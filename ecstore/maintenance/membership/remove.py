"""Removes a node. The first descriptor marks it as leaving, and the second retires its slot."""

from collections.abc import Collection

from ecstore.errors import UnavailableError
from ecstore.format.records import Descriptor, Slot
from ecstore.maintenance.membership.drain import drain, why_needed
from ecstore.maintenance.membership.outcome import describe_change, foresee_change
from ecstore.maintenance.membership.paxos import (
    Fields,
    elect,
    elect_in_two_steps,
    no_change,
    overtaken,
)
from ecstore.maintenance.membership.places import (
    is_recorded_at,
    not_a_node,
    open_driver,
    retired_slot,
    slot_at,
    with_slots,
)
from ecstore.maintenance.membership.voters import due_voters, finish_joint_epoch, settle_voters
from ecstore.maintenance.relocation.relocator import RelocationOptions
from ecstore.maintenance.reports import ChangeReport, RelocationReport
from ecstore.nodes.base import Node
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.quorum import Quorum
from ecstore.store.pool import Pool
from ecstore.store.write.publish import require_format_2


async def remove_node(pool: Pool, url: str, options: RelocationOptions) -> ChangeReport:
    await pool.members.refresh()
    require_format_2(pool, "fewer nodes than it was made with")
    base, driver = pool.members.descriptor, open_driver(pool, url)
    if (slot := await pool.runtime.compute(slot_at, pool, driver)) is None:
        return await _confirm_removed(pool, driver, options.dry_run)
    removal = _Removal(pool, slot.id, options)
    await removal.refuse_if_needed(slot)
    if not slot.leaving:
        await _require_others_online(pool, slot.id)
    if options.dry_run:
        removal.drained.append(await drain(pool, options, [slot.id]))
        report = foresee_change(pool, _without(base, slot.id))
    else:
        await finish_joint_epoch(pool)
        await elect(pool, removal.mark_leaving)
        await settle_voters(pool)
        await elect_in_two_steps(pool, removal.require_leaving, removal.retire)
        report = describe_change(pool, base)
    for drained in removal.drained:
        report.bytes_moved += drained.bytes_moved
        report.lost = drained.lost | drained.errors
        report.warnings = drained.warnings
    return report


async def _require_others_online(pool: Pool, slot_id: int) -> None:
    """Or it would stop halfway, and leave writes without a node that they may need."""
    members, code = pool.members, await pool.codes.choose(None)
    after = members.descriptor.model_copy(update=_without(members.descriptor, slot_id))
    staying = members.nodes_of(slot.id for slot in after.staying)
    voters = Quorum([frozenset(due_voters(pool, after))], members.quorum.slot_ids)

    def enough(online: Collection[NodeClient]) -> bool:
        return len(online) >= code.n and voters.can_write(online)

    online = await members.confirm_all(staying, enough)
    if not enough(online.values):
        why = voters.too_few_to_write(online.values)
        if len(online.values) < code.n:
            why = f"only {len(online.values)} nodes are online, and {code.spec} needs {code.n}"
        raise UnavailableError(
            f"{members.name_of(slot_id)} cannot be removed now: without it, {why}. "
            "First bring the others back, replace them, or add a node",
            pool.name,
            online.problems(),
        )


async def _confirm_removed(pool: Pool, driver: Node, dry_run: bool) -> ChangeReport:
    """An earlier run may have been cut short in its last election."""
    base = pool.members.descriptor
    if not await retired_slot(pool, lambda slot: is_recorded_at(pool, slot, driver)):
        raise not_a_node(pool, driver)
    if dry_run:
        return foresee_change(pool, {}, with_voters=False)
    await finish_joint_epoch(pool)
    await elect(pool, no_change)
    return describe_change(pool, base)


class _Removal:
    def __init__(self, pool: Pool, slot_id: int, options: RelocationOptions) -> None:
        self.drained: list[RelocationReport] = []
        self._pool = pool
        self._id = slot_id
        self._options = options
        self._checked: tuple[object, ...] = ()

    async def refuse_if_needed(self, slot: Slot) -> None:
        """It may scan the pool, so it is repeated only if a rival has changed what it rests on."""
        pool, descriptor = self._pool, self._pool.members.descriptor
        basis = descriptor.code, descriptor.slots
        if (
            not slot.joining
            and basis != self._checked
            and (why := await why_needed(pool, [slot.id]))
        ):
            raise ValueError(f"{pool.members.name_of(slot.id)} cannot be removed: {why}")
        self._checked = basis

    async def mark_leaving(self, base: Descriptor) -> Fields:
        if (slot := self._slot(base)) is None:
            return {}
        await self.refuse_if_needed(slot)
        leaving = slot.model_copy(update={"leaving": True, "joining": False})
        return {"slots": with_slots(base, [leaving])}

    async def require_leaving(self, base: Descriptor) -> Fields:
        """A rival may have taken the node back, and writers may then have used it."""
        slot = self._slot(base)
        if slot and (slot.joining or not slot.leaving or slot.id in base.voter_sets[0]):
            raise overtaken(self._pool)
        return {}

    async def retire(self, base: Descriptor) -> Fields:
        if self._slot(base) is None:
            return {}
        self.drained.append(await drain(self._pool, self._options))
        return _without(base, self._id)

    def _slot(self, base: Descriptor) -> Slot | None:
        return next((slot for slot in base.slots if slot.id == self._id), None)


def _without(base: Descriptor, slot_id: int) -> Fields:
    slots = tuple(slot for slot in base.slots if slot.id != slot_id)
    return {"slots": slots, "next_slot_id": base.unused_slot_id}
