"""Changes a pool's default code, and how long it keeps versions."""

from contextlib import suppress
from functools import partial

from ecstore.coding.code import Code
from ecstore.errors import StorageError
from ecstore.format.records import Descriptor
from ecstore.maintenance.membership.outcome import describe_change, foresee_change
from ecstore.maintenance.membership.paxos import (
    Fields,
    elect,
    elect_in_two_steps,
    no_change,
    outwait_trust,
)
from ecstore.maintenance.membership.voters import finish_joint_epoch, settle_voters
from ecstore.maintenance.reports import ChangeReport
from ecstore.store.cluster.placement import check_fit
from ecstore.store.cluster.voting import poll
from ecstore.store.namespace import retention
from ecstore.store.namespace.scan import Scope
from ecstore.store.pool import Pool
from ecstore.store.weakness import weakness
from ecstore.store.write.publish import require_format_2

_MOST_SKEW_NS = 3600 * 10**9  # or one wrong clock could put off the keeping for years


async def configure(
    pool: Pool, spec: str | None, keep_seconds: int | None, *, dry_run: bool = False
) -> ChangeReport:
    """None leaves a setting as it is."""
    members, fields, warnings = pool.members, dict[str, object](), []
    await poll(members, members.confirm, pool.name, allow_stale=pool.settings.allow_stale)
    base, code = members.descriptor, None if spec is None else await pool.codes.choose(spec)
    if code:
        check_fit(code, base.slots)
        fields |= _code_fields(code)
        warnings = await _warnings(pool, code)
        await members.refresh()  # to tell which nodes could vote
    if keep_seconds is not None and set(base.keep_times) != {keep_seconds}:
        require_format_2(pool, "another time to keep versions")
        fields |= {"keep_seconds": keep_seconds, "next_keep_seconds": None}
    if dry_run:
        report = foresee_change(pool, fields, with_voters=code is not None)
    else:
        await _apply(pool, code, keep_seconds)
        report = describe_change(pool, base)
    report.warnings += warnings
    return report


async def _apply(pool: Pool, code: Code | None, keep_seconds: int | None) -> None:
    if keep_seconds is not None:
        await finish_joint_epoch(pool)
        await _set_retention(pool, keep_seconds)
    if code:
        await finish_joint_epoch(pool)
        await elect(pool, partial(_set_code, pool, code))
        if pool.members.descriptor.writes_format_2:
            await settle_voters(pool)
        await outwait_trust()  # then every write that begins has the code


async def _warnings(pool: Pool, code: Code) -> list[str]:
    found = [warning] if (warning := await weakness(pool, code)) else []
    with suppress(StorageError):  # a pool whose code is lost needs another all the more
        if (own := await pool.codes.choose(None)).secrecy > code.secrecy:
            found.append(f"{code.spec} keeps new files less secret than {own.spec} did")
    return found


def _code_fields(code: Code) -> Fields:
    return {"code": code.fingerprint, "spec": code.spec, "tolerance": code.tolerance}


async def _set_code(pool: Pool, code: Code, base: Descriptor) -> Fields:
    check_fit(code, base.slots)
    await pool.codes.store(code)  # writers take it that the default code is stored
    return _code_fields(code)


async def _set_retention(pool: Pool, seconds: int) -> None:
    """Between the two descriptors, clients keep versions for the longer time and rely on the
    shorter. So none is relied on that a client with either setting may have taken.
    """

    async def begin(base: Descriptor) -> Fields:
        if base.next_keep_seconds is not None or base.keep_seconds == seconds:
            return {}
        return {"next_keep_seconds": seconds}

    async def finish(base: Descriptor) -> Fields:
        if base.next_keep_seconds is None:
            return {}
        since_ns = pool.runtime.now_ns() - min(base.keep_times) * 10**9
        if not base.keep_seconds:
            since_ns = max(since_ns, await _last_reclaim_ns(pool))
        return {
            "keep_seconds": base.next_keep_seconds,
            "next_keep_seconds": None,
            "kept_since_ns": max(since_ns, base.kept_since_ns or 0),
        }

    if set(pool.members.descriptor.keep_times) == {seconds}:
        await elect(pool, no_change)
    # A change to another time, which was cut short, is finished first.
    while set(pool.members.descriptor.keep_times) != {seconds}:
        await elect_in_two_steps(pool, begin, finish)


async def _last_reclaim_ns(pool: Pool) -> int:
    """A fast clock may have dated a write ahead whose predecessor has lost its shards already."""
    latest, ceiling = 0, pool.runtime.now_ns() + _MOST_SKEW_NS
    async for chunk in (await pool.catalog.scan("", Scope.of_tree(""), everyone=True)).names():
        for name in chunk:
            for successor in name.holders:  # what it replaced may be on a node that is away
                if (made_ns := retention.made_ns(successor)) < ceiling:
                    latest = max(latest, made_ns + 1)
    return latest
