"""Gives a node that has joined all that its slot must hold, and only then lets it vote."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.records import Slot
from ecstore.maintenance.membership.fill_indexes import fill_indexes
from ecstore.maintenance.repair.gaps import Gaps
from ecstore.maintenance.repair.repair import write_manifest
from ecstore.maintenance.repair.scrub import ScrubOptions, scrub
from ecstore.maintenance.reports import HealthReport
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster import admission
from ecstore.store.cluster.records import is_lost
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.settling import recover_manifest
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded


async def on_new_node(
    pool: Pool, node: NodeClient, work: Callable[[NodeClient], Awaitable[object]]
) -> None:
    await admission.on_each([node], work, "the new node cannot be used", pool.name)


@dataclass
class Fill:
    pool: Pool
    node: NodeClient
    slot: Slot
    how: ScrubOptions
    _voters: Sequence[NodeClient] = ()
    """Those of the latest inventory."""

    async def run(self) -> HealthReport:
        report = await scrub(self.pool, "", self.how)
        if not self.pool.members.votes(self.node):
            await self._complete_names()
            await self._complete_indexes()  # second, since a manifest may leave for a row
            await on_new_node(self.pool, self.node, self._mark_ready)
            if report.unavailable:  # what a node lacks proves nothing until it is ready
                final = await scrub(self.pool, "", self.how)
                report.lost, report.unavailable = final.lost, final.unavailable
                report.obstacles, report.errors = final.obstacles, final.errors
        return report

    async def _complete_names(self) -> None:
        """Before a node may vote, it must hold each name's version, or a later one."""
        node, deadline = self.node, WriteDeadline(self.pool, "")
        inventory = await self._take_inventory(Scope.of_tree(""))
        if node not in inventory.slots:
            raise self._unfinished(inventory.offline)
        async for chunk in inventory.names():
            lacking = [n for n in chunk if n.loose and node not in n.holders[max(n.holders)]]
            await map_bounded(lambda n: self._copy_newest(n, deadline), lacking, NAMES_AT_ONCE)

    async def _complete_indexes(self) -> None:
        if self.pool.members.descriptor.format >= 2 and (
            problems := await fill_indexes(self.pool, self.node, allow_stale=self.how.allow_stale)
        ):
            raise self._unfinished(problems)

    async def _copy_newest(self, name: PathVersions, deadline: WriteDeadline) -> None:
        """Give the node the newest version of a name that has a whole copy."""
        pool, node = self.pool, self.node
        for entry in sorted(name.holders, reverse=True):
            if node in name.holders[entry]:
                return
            if entry in name.rows:  # it comes with its index, if that is spread at all
                continue
            if manifest := await recover_manifest(pool, name, entry):
                answers = await write_manifest(pool, manifest, [node], deadline)
                if not answers.values:
                    raise self._unfinished(answers.problems())
                return
            inventory = await self._take_inventory(Scope.of_name(name.prefix, name.path))
            later = await inventory.scan.name(name.prefix)
            if later.holders and max(later.holders) > max(name.holders):
                await self._copy_newest(later, deadline)
                return
            failures = (await pool.catalog.read_copies(name, entry)).failures
            if not all(is_lost(failures.get(holder)) for holder in name.holders[entry]):
                raise self._unfinished({k.name: str(why) for k, why in failures.items()})
            # It may have been acknowledged, and then an older version must not win by default.
            if self.pool.members.quorum.may_be_acknowledged(name.holders[entry], self._voters):
                put = pool.records.writer(name.prefix + str(entry), None, deadline.check)
                await on_new_node(pool, node, put)
                return

    async def _take_inventory(self, scope: Scope) -> Inventory:
        inventory = await take_inventory(self.pool, scope, allow_stale=self.how.allow_stale)
        Gaps(inventory)  # the node gets a damaged index as it is, so nothing is taken for absent
        self._voters = inventory.voters
        return inventory

    async def _mark_ready(self, node: NodeClient) -> None:
        members, node_id = self.pool.members, self.slot.node_id
        if (await members.confirm(node, fresh=True)).node_id != node_id:
            raise NodeError("it was replaced again")
        await self.pool.records.writer(members.descriptor.key, members.descriptor)(node)
        await self.pool.records.mark(node, keys.ready_key(node_id))
        await members.confirm(node, fresh=True)

    def _unfinished(self, answers: dict[str, str]) -> UnavailableError:
        problem = "the new node is not filled yet; run the same command again"
        return UnavailableError(problem, self.pool.name, answers)
