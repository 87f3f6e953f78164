"""Gives a node that has taken over a slot all that this must hold, and only then marks it ready."""

from dataclasses import dataclass

from ecstore.format import keys
from ecstore.format.records import Slot
from ecstore.maintenance.membership.fill_names import NameFill
from ecstore.maintenance.membership.places import on_new_node
from ecstore.maintenance.repair.scrub import ScrubOptions, scrub
from ecstore.maintenance.reports import HealthReport
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.pool import Pool


@dataclass
class Fill:
    pool: Pool
    node: NodeClient
    slot: Slot
    how: ScrubOptions

    async def run(self) -> HealthReport:
        report = await scrub(self.pool, "", self.how)
        if not self.pool.members.is_ready(self.node):
            await self._complete_names()
            await on_new_node(self.pool, self.node, self._mark_ready)
            if report.unavailable:  # what a node lacks proves nothing until it is ready
                final = await scrub(self.pool, "", self.how)
                report.lost, report.unavailable = final.lost, final.unavailable
                report.obstacles, report.errors = final.obstacles, final.errors
        return report

    async def _complete_names(self) -> None:
        """A node that is not ready never becomes a voter, so one that is none needs no names."""
        if self.node in self.pool.members.voters:
            await NameFill(self.pool, [self.node], bool, self.how.allow_stale).run()

    async def _mark_ready(self, node: NodeClient) -> None:
        members, node_id = self.pool.members, self.slot.node_id
        if (await members.confirm(node, fresh=True)).node_id != node_id:
            raise NodeError("it was replaced again")
        await self.pool.records.writer(members.descriptor.key, members.descriptor)(node)
        await self.pool.records.mark(node, keys.ready_key(node_id))
        await members.confirm(node, fresh=True)
