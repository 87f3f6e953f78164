"""Scrub and repair: examine every version under a path, then repair the most endangered first."""

from dataclasses import dataclass, replace
from functools import partial

from ecstore.format.keys import Entry
from ecstore.format.records import Pack
from ecstore.maintenance.relocation.evacuate import evacuate
from ecstore.maintenance.relocation.relocator import RelocationOptions
from ecstore.maintenance.repair import packs
from ecstore.maintenance.repair.check import Health, ListedVersion, Readability, examine
from ecstore.maintenance.repair.gaps import Gaps
from ecstore.maintenance.repair.indexes import IndexRepair
from ecstore.maintenance.repair.pool_records import check_records
from ecstore.maintenance.repair.repair import Outcome, repair_version
from ecstore.maintenance.repair.tally import Tally, describe_gap
from ecstore.maintenance.reports import Fault, HealthReport
from ecstore.maintenance.runner import Runner, run_here
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.faults import OBSTACLES
from ecstore.store.data.shards import FEW_FILES, list_proven_shards
from ecstore.store.namespace import retention, tree
from ecstore.store.namespace.indexes import UnreadableIndexError
from ecstore.store.namespace.inventory import Inventory, online_slots, take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool

_VERSIONS_AT_A_TIME = 16384


@dataclass(frozen=True)
class ScrubOptions:
    deep: bool = False
    repair: bool = False
    allow_stale: bool = False
    runner: Runner = run_here


async def scrub(pool: Pool, path: str, options: ScrubOptions) -> HealthReport:
    with metered() as traffic:
        first = _Scrub(pool, path, options)
        report = await first.run()
        if options.repair and first.stranded:
            await _relocate(pool, path, first.stranded, options, report)
    report.charge(traffic)
    return report


async def _relocate(
    pool: Pool, path: str, stranded: dict[str, bool], options: ScrubOptions, report: HealthReport
) -> None:
    """A retired slot has no node to take a rebuilt shard, so its versions need other slots."""
    scope = "" if any(stranded.values()) else path  # a pack's other files may be anywhere
    moved = await evacuate(
        pool, RelocationOptions(runner=options.runner), only=stranded, path=scope
    )
    report.errors |= moved.errors
    if moved.versions or moved.packs:
        left = await _Scrub(pool, path, replace(options, repair=False)).run()
        mended = set(report.degraded).difference(left.degraded, left.lost)
        report.repaired = sorted(mended.union(report.repaired))
        report.degraded, report.unrepaired = left.degraded, left.unrepaired
        report.errors = {path: why for path, why in report.errors.items() if path not in mended}


class _Scrub:
    def __init__(self, pool: Pool, path: str, options: ScrubOptions) -> None:
        self.stranded: dict[str, bool] = {}
        """The data ids that have shards on retired slots, and whether each is a pack's."""
        self._pool = pool
        self._path = path
        self._scope = Scope.of_tree(path)
        self._options = options
        self._report = HealthReport()
        self._tally = Tally(self._report)
        self._gaps: list[UnreadableIndexError] = []
        self._is_empty = True
        self._packs: dict[str, tuple[Health, Outcome]] = {}
        """Those that are weak or not healthy, by id."""

    async def run(self) -> HealthReport:
        pool, options, report = self._pool, self._options, self._report
        await pool.members.connect()
        inventory = await self._take_inventory(self._scope)
        if await self._check_indexes(inventory):
            inventory = await self._take_inventory(self._scope)
        report.offline = inventory.offline
        versions = await self._list_versions(inventory, count=True)
        if self._path and self._is_empty and not report.damaged_indexes:
            raise pool.catalog.not_found(self._path)
        nodes = pool.members.nodes
        online = [
            nodes[slot] for slot in sorted(await online_slots(pool, inventory)) if slot in nodes
        ]
        for fault, repaired in await check_records(
            pool, online, deep=options.deep, repair=options.repair
        ):
            report.damage.append(fault)
            report.unrepaired += not repaired
        rewritten = await self._check_and_repair(versions, count=True)
        # A rewritten manifest has a new time, by which the version it replaced may be kept again.
        while rewritten and options.repair and retention.keeps_versions(pool):
            seen, new = set(map(_identity, versions)), list[ListedVersion]()
            for folder, path in sorted(rewritten.items()):
                inventory = await self._take_inventory(Scope.of_name(folder, path))
                listed = await self._list_versions(inventory, count=False)
                new += [v for v in listed if v.folder == folder and _identity(v) not in seen]
            rewritten = await self._check_and_repair(new, count=False)
            versions += new
        await self._name_packed_files()
        self._tally.finish()
        report.weak.sort()
        return report

    async def _take_inventory(self, scope: Scope) -> Inventory:
        stale = self._options.allow_stale
        return await take_inventory(self._pool, scope, path=self._path, allow_stale=stale)

    async def _check_indexes(self, inventory: Inventory) -> bool:
        """Returns whether a repair may have changed which indexes the nodes list."""
        pool, options, report, spans = self._pool, self._options, self._report, self._scope.spans
        indexes = await IndexRepair.begin(pool, deep=options.deep, spans=spans, inventory=inventory)
        for health in indexes.healths:
            report.damage += [
                Fault(path=pool.name, node=node.name, kind=kind, index=health.name.id)
                for node, kind in health.faults.items()
            ]
            self._gaps += [
                gap
                for gap in health.gaps
                if not (page := gap.page)
                or any(span.low <= page.last and page.first < span.high for span in spans)
            ]
        if options.repair:
            await indexes.level()
            await indexes.settle()
        report.unrepaired += sum(len(health.faults) for health in indexes.healths)
        if indexes.problems:
            problems = (f"the index {name.id}: {why}" for name, why in indexes.problems.items())
            report.errors[pool.name] = "; ".join(problems)
        return options.repair and len(set(map(frozenset, inventory.heads.values()))) > 1

    async def _list_versions(self, inventory: Inventory, *, count: bool) -> list[ListedVersion]:
        """One row stands for each pack. With `count`, the files that are rows are counted."""
        pool, report, gaps = self._pool, self._report, Gaps(inventory, self._gaps)
        online, deep = await online_slots(pool, inventory), self._options.deep
        found: dict[str | tuple[str, Entry], ListedVersion] = {}

        def describe(chunk: list[PathVersions]) -> None:
            for name in (name for name in chunk if not gaps.hide(name)):
                for number, entry in enumerate(retention.wanted(pool, name)):
                    if row := name.rows.get(entry):
                        report.objects += count and not number and _is_file(entry)
                        if not row.place or (isinstance(row.place, Pack) and row.place.id in found):
                            continue
                    elif entry.is_canary:
                        continue
                    copies = inventory.manifest_sizes(name, entry)
                    manifest = row and pool.catalog.manifest_of(row)
                    version = ListedVersion(
                        name.prefix, entry, not number, online, copies, None, deep, manifest
                    )
                    found[_identity(version)] = version

        async for chunk in inventory.names():
            self._is_empty &= not chunk
            await pool.runtime.compute(describe, chunk)
        if count:
            self._gaps = gaps.found
            report.damaged_indexes = [
                describe_gap(pool.name, k, gaps.counts(k)) for k in gaps.found
            ]
        versions = sorted(found.values(), key=lambda version: version.folder)
        if deep or not ((count and not self._path) or len(versions) > FEW_FILES):
            return versions
        # After the names, since a version's shards are all written before anything leads to them.
        shards, failed = await list_proven_shards(pool, online)
        report.offline |= {pool.members.name_of(slot): why for slot, why in failed.items()}
        online = online.difference(failed)
        return await pool.runtime.compute(
            lambda: [replace(v, online=online, shards=shards.get(v.data_id, {})) for v in versions]
        )

    async def _check_and_repair(
        self, versions: list[ListedVersion], *, count: bool
    ) -> dict[str, str]:
        """Returns the paths, by folder, of which a manifest was damaged."""
        pool, options, tally = self._pool, self._options, self._tally
        unhealthy = await self._examine(versions, count=count)
        outcomes = {id(h): Outcome(h.faults, h.readability, h.error) for h in unhealthy}
        repair = partial(repair_version, allow_stale=options.allow_stale)
        # Kept versions come second, since a node must hold the current one before them.
        for first in (True, False) if options.repair else ():
            due = [h for h in unhealthy if (h.version.current or h.version.is_pack) == first]
            due = list(filter(_is_repairable, due))
            due.sort(key=lambda health: (health.readability.failure is not None, health.spare))
            results = await options.runner(pool, repair, due)
            outcomes |= dict(zip(map(id, due), results, strict=True))
        for health in unhealthy:
            version, outcome = health.version, outcomes[id(health)]
            tally.add_work(health, outcome)
            slots = (
                health.manifest.striping.slots
                if health.manifest and health.manifest.striping
                else ()
            )
            if health.shards and any(map(pool.members.descriptor.has_retired, slots)):
                self.stranded[version.data_id] = version.is_pack
            if version.is_pack:
                self._packs[version.data_id] = health, outcome
                continue
            if not outcome.readability.superseded:
                tally.add_faults(health, outcome)
            tally.add_version(
                health.path, version.entry, version.current, outcome.readability, outcome
            )
        return {h.version.folder: h.path.partition("/")[2] for h in unhealthy if h.bad_copies}

    async def _examine(self, versions: list[ListedVersion], *, count: bool) -> list[Health]:
        """Keeps only what is not healthy."""
        pool, report, unhealthy = self._pool, self._report, []
        subject = pool.catalog.full_path(self._path)
        for start in range(0, len(versions), _VERSIONS_AT_A_TIME):
            some = versions[start : start + _VERSIONS_AT_A_TIME]
            for health in await self._options.runner(pool, examine, some):
                if health.path != subject and not tree.is_under(health.path, subject):
                    continue
                version = health.version
                if count and version.current and _is_file(version.entry) and not version.is_pack:
                    report.objects += not version.row
                    report.weak += [health.path] * health.weak
                if _has_trouble(health) or (version.is_pack and health.weak):
                    unhealthy.append(health)
        return unhealthy

    async def _name_packed_files(self) -> None:
        """A pack that no wanted row leads to any more is left out."""
        if not self._packs:
            return
        inventory, seen = await self._take_inventory(self._scope), set()
        readable = {pack: outcome.readability for pack, (_, outcome) in self._packs.items()}
        files = packs.files_of(self._pool, inventory, readable, self._options.runner)
        async for pack, path, entry, current, readability in files:
            health, outcome = self._packs[pack]
            if health.weak and current:
                self._report.weak.append(path)
            if not _has_trouble(health):
                continue
            if pack not in seen and not readability.superseded:
                seen.add(pack)
                health.faults = [fault.model_copy(update={"path": path}) for fault in health.faults]
                self._tally.add_faults(health, outcome)
            self._tally.add_version(path, entry, current, readability, outcome)


def _identity(version: ListedVersion) -> str | tuple[str, Entry]:
    return version.data_id if version.is_pack else (version.folder, version.entry)


def _is_file(entry: Entry) -> bool:
    return entry.live and entry.type != "folder"


def _has_trouble(health: Health) -> bool:
    return bool(health.faults or health.error or health.readability != Readability())


def _is_repairable(health: Health) -> bool:
    kinds = {fault.kind for fault in health.faults} - {"wrong-digest", "pack-list-corrupt"}
    return not health.readability.superseded and bool(kinds.difference(OBSTACLES))
