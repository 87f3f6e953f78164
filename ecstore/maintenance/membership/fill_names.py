"""Gives nodes that are to vote every name's newest version, the kept ones, and the indexes."""

from collections.abc import Collection

from ecstore.errors import UnavailableError
from ecstore.format.keys import Entry
from ecstore.format.records import Manifest
from ecstore.maintenance.membership.fill_indexes import fill_indexes
from ecstore.maintenance.repair.gaps import Gaps
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.quorum import Enough, Quorum
from ecstore.store.cluster.records import is_lost
from ecstore.store.cluster.replication import put_on_each
from ecstore.store.namespace import retention
from ecstore.store.namespace.inventory import Inventory, take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.store.write.deadline import WriteDeadline
from ecstore.store.write.settling import recover_manifest
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded


class NameFill:
    """A node that misses one key has no part in the rest, so `enough` of them come to hold all."""

    def __init__(
        self, pool: Pool, nodes: Collection[NodeClient], enough: Enough, allow_stale: bool = False
    ) -> None:
        self._pool = pool
        self._nodes = list(nodes)
        self._enough = enough
        self._allow_stale = allow_stale
        self._problems: dict[str, str] = {}
        self._deadline = WriteDeadline(pool, "")
        quorum = pool.members.quorum
        self._present_voters = Quorum(quorum.sets[:1], quorum.slot_ids)

    async def run(self) -> None:
        await self._give_manifests()
        await self._give_indexes()  # second, since a manifest may leave for a row

    async def _give_manifests(self) -> None:
        inventory = await self._take_inventory(Scope.of_tree(""))
        self._go_on_without([k for k in self._nodes if k not in inventory.slots], inventory.offline)
        async for chunk in inventory.names():
            lacking = [n for n in chunk if any(self._lacking(n, entry) for entry in n.loose)]
            await map_bounded(lambda name: self._give_name(name, inventory), lacking, NAMES_AT_ONCE)

    async def _give_indexes(self) -> None:
        for node in list(self._nodes) if self._pool.members.descriptor.format >= 2 else ():
            if problems := await fill_indexes(self._pool, node, allow_stale=self._allow_stale):
                self._go_on_without([node], problems)

    async def _give_name(self, name: PathVersions, inventory: Inventory) -> None:
        """Newest first, since on its own an older version would pass for the current one."""
        kept, settled = retention.wanted(self._pool, name)[1:], False
        for entry in sorted(name.holders, reverse=True):
            # A row comes with its index, if that is spread at all.
            due = entry not in name.rows and (not settled or entry in kept)
            if due and self._lacking(name, entry):
                if manifest := await recover_manifest(self._pool, name, entry):
                    await self._put(name, entry, manifest)
                elif later := await self._look_again(name):
                    return await self._give_name(*later)
                else:
                    await self._require_lost(name, entry)
                    # It may have been acknowledged, and then an older one must not win by default.
                    if not settled and inventory.may_be_acknowledged(name.holders[entry]):
                        await self._put(name, entry, None)
            settled = settled or self._present_voters.can_write(name.holders[entry])
        return None

    def _lacking(self, name: PathVersions, entry: Entry) -> list[NodeClient]:
        return [] if entry.is_canary else [k for k in self._nodes if k not in name.holders[entry]]

    async def _put(self, name: PathVersions, entry: Entry, manifest: Manifest | None) -> None:
        write = self._pool.records.writer(name.prefix + str(entry), manifest, self._deadline.check)
        answers = await put_on_each(self._pool.members, write, self._lacking(name, entry))
        self._go_on_without(answers.failures, answers.problems())

    async def _look_again(self, name: PathVersions) -> tuple[PathVersions, Inventory] | None:
        """The name as it is now, if it has been written since."""
        inventory = await self._take_inventory(Scope.of_name(name.prefix, name.path))
        later = await inventory.scan.name(name.prefix)
        is_later = later.holders and max(later.holders) > max(name.holders)
        return (later, inventory) if is_later else None

    async def _require_lost(self, name: PathVersions, entry: Entry) -> None:
        failures = (await self._pool.catalog.read_copies(name, entry)).failures
        if not all(is_lost(failures.get(holder)) for holder in name.holders[entry]):
            raise self._unfinished({node.name: str(why) for node, why in failures.items()})

    async def _take_inventory(self, scope: Scope) -> Inventory:
        inventory = await take_inventory(self._pool, scope, allow_stale=self._allow_stale)
        Gaps(inventory)  # a node gets a damaged index as it is, so nothing is taken for absent
        return inventory

    def _go_on_without(self, nodes: Collection[NodeClient], problems: dict[str, str]) -> None:
        self._nodes = [node for node in self._nodes if node not in nodes]
        self._problems |= problems
        if not self._enough(self._nodes):
            raise self._unfinished(self._problems)

    def _unfinished(self, answers: dict[str, str]) -> UnavailableError:
        problem = "a node that is to vote is not filled yet; run the same command again"
        return UnavailableError(problem, self._pool.name, answers)
