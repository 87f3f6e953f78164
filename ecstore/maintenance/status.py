"""What a pool can do, and what to do next. It reads no file's shards; that is scrub's job."""

import shlex
from collections.abc import Collection
from contextlib import suppress

from ecstore.coding.code import Code
from ecstore.errors import StorageError, UnavailableError
from ecstore.format.records import UnsupportedFormatError
from ecstore.maintenance.membership.unfinished import unfinished_changes
from ecstore.maintenance.node_shares import add_shares
from ecstore.maintenance.node_status import node_states, node_warnings
from ecstore.maintenance.reports import NodeStatus, PoolStatus
from ecstore.store.cluster.placement import place, shard_survival, survival, vote_survival
from ecstore.store.pool import Pool
from ecstore.store.write.draft_shards import write_margin

_UNEVEN = 0.2


async def status(pool: Pool) -> PoolStatus:
    try:
        await pool.members.connect()
    except UnavailableError as error:
        return _all_offline(pool, error)
    nodes = await node_states(pool)
    descriptor, quorum = pool.members.descriptor, pool.members.quorum
    voters = [node.slot for node in nodes if node.state == "online"]
    takers = [node.slot for node in nodes if node.write_state in ("ok", "no-delete")]
    report = PoolStatus(
        pool=pool.name,
        code=descriptor.spec,
        keep_versions_seconds=descriptor.keep_seconds,
        format=descriptor.format,
        upgrading=bool(descriptor.upgrading),
        unfinished=unfinished_changes(pool),
        readable=quorum.can_read(voters),
        writable=quorum.can_read(voters) and quorum.can_write(takers),
        nodes=nodes,
        warnings=node_warnings(pool.members.nodes.values()),
    )
    caveats, has_spare = [], False
    try:
        code = await pool.codes.choose(None)
    except StorageError as error:
        report.readable = report.writable = False
        report.advice.append(str(error.strerror))
    else:
        has_spare = descriptor.writes_format_2 and len(descriptor.staying) > code.n
        await pool.runtime.compute(_assess, pool, code, report, voters, takers)
        caveats = await pool.runtime.compute(_caveats, code) + await _weak_vote(pool)
        if has_spare:
            await add_shares(pool, code, nodes)
            caveats += _unevenness(pool, report)
    report.advice += _advice(pool, report, voters, has_spare) + caveats
    return report


def _assess(
    pool: Pool, code: Code, report: PoolStatus, voters: Collection[int], takers: Collection[int]
) -> None:
    descriptor = pool.members.descriptor
    slots = [slot for slot in descriptor.slots if not slot.joining]
    report.survives_nodes, report.survives_domains = survival(code, slots, descriptor.voter_sets)
    report.overhead = code.n * code.alpha / len(code.message)

    def shards_on(placed_among: Collection[int], present: Collection[int]) -> list[int]:
        placed = place(code, slots, placed_among, b"").slots[: code.n]
        return [shard for shard, slot in enumerate(placed) if slot in present]

    if len(slots) > code.n:  # some file will have shards on every one of the missing nodes
        report.readable &= sum(slot.id not in voters for slot in slots) <= code.tolerance
    else:
        report.readable &= code.decodes(shards_on(voters, voters))
    report.writable &= code.survives(shards_on(takers, takers), write_margin(code, pool.settings))


def _unevenness(pool: Pool, report: PoolStatus) -> list[str]:
    command = f"ecstore rebalance {pool.name}"
    if report.unfinished or any(node.state == "offline" for node in report.nodes):
        return []
    if any(node.shard_bytes is None for node in report.nodes):
        return [f"to count each node's share, which takes a scan: {command} --dry-run"]
    total = sum(node.shard_bytes or 0 for node in report.nodes)
    for node in report.nodes:
        target = total * (node.target_share or 0)
        if abs((node.shard_bytes or 0) - target) > max(target * _UNEVEN, pool.settings.shard_size):
            return [f"to bring each node nearer to its share: {command}"]
    return []


async def _weak_vote(pool: Pool) -> list[str]:
    """Says so if a loss that the shards under some code survive would leave too few voters."""
    descriptor, found = pool.members.descriptor, []
    vote = vote_survival(descriptor.slots, descriptor.voter_sets)
    for fingerprint in sorted(await pool.codes.listed()) if descriptor.format > 1 else ():
        with suppress(StorageError, UnsupportedFormatError, ValueError):  # or it does not fit
            code = await pool.codes.load(fingerprint, pool.name)
            shards = await pool.runtime.compute(shard_survival, code, descriptor.slots)
            found += [
                f"the voters survive losing {has} {unit}{'s' * (has != 1)}, though the shards of "
                f"{code.spec} survive {could}; beyond that, reading needs --allow-stale"
                for unit, has, could in zip(("node", "domain"), vote, shards, strict=True)
                if has < could
            ][:1]
    return found


def _caveats(code: Code) -> list[str]:
    """A pool stores its code's tolerance, but not how that was found."""
    tally = code.losses.confirm(code.tolerance)
    if tally.tested == tally.patterns:
        return []
    return [
        f"that its code survives any {code.tolerance} losses rests on a sample of them, which is "
        f"not proof; for the figures: ecstore explain {shlex.quote(code.spec)}"
    ]


def _advice(pool: Pool, report: PoolStatus, voters: list[int], has_spare: bool) -> list[str]:
    advice = []
    add = f"; or add a node: ecstore node add {pool.name} NEW" * (report.format != 1)
    for node in (node for node in report.nodes if not node.change):
        url = shlex.quote(node.url)
        if node.state == "filling":
            advice.append(
                f"finish filling {node.name}: ecstore node replace {pool.name} {url} {url}"
            )
        elif node.state == "offline":
            advice.append(
                f"bring {node.name} back and run: ecstore repair ecstore://{pool.name}; "
                f"if it is gone for good: ecstore node replace {pool.name} {url} NEW"
                + f", or ecstore node remove {pool.name} {url}"
                * has_spare
            )
        elif node.write_state == "full":
            advice.append(
                f"{node.name} is full; delete files with ecstore rm and run: ecstore gc "
                f"{pool.name}; or move to a larger one: ecstore node replace {pool.name} {url} NEW"
                + add
            )
        elif node.write_state == "no-delete":
            advice.append(f"{node.name} refuses deletes, so it frees no space; allow them")
        elif node.write_state != "ok":
            advice.append(
                f"{node.name} takes no writes; check its disk, permissions or credentials, "
                f"then run: ecstore repair ecstore://{pool.name}"
            )
        elif node.total_bytes and (node.free_bytes or 0) < node.total_bytes / 20:
            advice.append(f"{node.name} is nearly full; to free space: ecstore gc {pool.name}{add}")
    changes = {command: change for change, command in reversed(report.unfinished.items())}
    advice += [f"finish {change}: {command}" for command, change in reversed(changes.items())]
    if not pool.members.quorum.can_read(voters):
        advice.insert(0, f"if nodes have moved, name each one: ecstore attach {pool.name} NODE...")
        advice.append(
            "too few nodes are left to vote; as a last resort, copy the files out or replace nodes "
            "with --allow-stale, or in Python with the option allow_stale=True"
        )
    return advice or [f"to check the files themselves: ecstore scrub ecstore://{pool.name}"]


def _all_offline(pool: Pool, error: UnavailableError) -> PoolStatus:
    nodes = [
        NodeStatus(
            slot=slot,
            name=node.name,
            url=node.driver.url,
            domain=node.driver.domain,
            state="offline",
            problem=error.answers.get(node.name),
        )
        for slot, node in enumerate(map(pool.members.clients.at, pool.definition.nodes))
    ]
    advice = [f"no node is online; if they have moved: ecstore attach {pool.name} NODE..."]
    return PoolStatus(pool=pool.name, readable=False, writable=False, nodes=nodes, advice=advice)
