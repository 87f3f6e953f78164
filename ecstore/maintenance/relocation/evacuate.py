"""Relocates whatever has shards on slots that are leaving or retired."""

from collections.abc import Collection

from ecstore.maintenance.relocation.relocator import RelocationOptions, Relocator
from ecstore.maintenance.relocation.rings import ring_of, vacate
from ecstore.maintenance.reports import RelocationReport
from ecstore.store.cluster.placement import Placement
from ecstore.store.cluster.quorum import none_needed
from ecstore.store.data.layout import Striped
from ecstore.store.pool import Pool


async def evacuate(
    pool: Pool,
    options: RelocationOptions,
    *,
    leaving: Collection[int] = (),
    only: Collection[str] | None = None,
    path: str = "",
) -> RelocationReport:
    """Until a scan finds nothing on those slots, or nothing that can be moved.

    `leaving` adds slots that are not marked so. `only` limits it to some data ids.
    """
    members, relocator = pool.members, Relocator(pool, options, leaving)

    def policy(striped: Striped) -> Placement | None:
        descriptor, staying = members.descriptor, relocator.staying
        if {slot.id for slot in staying}.issuperset(ring_of(striped).slots):
            return None
        if only is not None and striped.id not in only:
            return None
        return vacate(
            striped, descriptor.slots, staying, relocator.unfit(striped), pool.runtime.random(16)
        )

    while True:
        await members.connect()
        await members.confirm_afresh(none_needed, members.nodes.values())
        relocator.start_over()
        await relocator.scan(policy, path)
        if options.dry_run or not relocator.can_go_on:
            return relocator.report
