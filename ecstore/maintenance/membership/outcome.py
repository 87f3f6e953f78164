"""Tells what a change has made of a pool, or would."""

from collections.abc import Iterator

from ecstore.format.records import Descriptor, Slot
from ecstore.maintenance.membership.paxos import Fields
from ecstore.maintenance.membership.voters import due_voters
from ecstore.maintenance.reports import ChangeReport
from ecstore.store.pool import Pool
from ecstore.util.units import spell_duration


def describe_change(pool: Pool, before: Descriptor) -> ChangeReport:
    return _report(pool, before, pool.members.descriptor, dry_run=False)


def foresee_change(pool: Pool, fields: Fields, *, with_voters: bool = True) -> ChangeReport:
    before = pool.members.descriptor
    after = before.model_copy(update={"voters": tuple(before.voter_sets[-1]), **fields})
    if with_voters and before.writes_format_2:
        after = after.model_copy(update={"voters": due_voters(pool, after), "next_voters": None})
    return _report(pool, before, after, dry_run=True)


def _report(pool: Pool, before: Descriptor, after: Descriptor, *, dry_run: bool) -> ChangeReport:
    voters = after.voter_sets[-1]
    return ChangeReport(
        pool=pool.name,
        dry_run=dry_run,
        changes=list(_differences(before, after)),
        code=after.spec,
        keep_versions_seconds=after.keep_seconds,
        nodes=[slot.url for slot in after.slots],
        voters=[slot.url for slot in after.slots if slot.id in voters],
    )


def _differences(before: Descriptor, after: Descriptor) -> Iterator[str]:
    was, now = ({slot.id: slot for slot in each.slots} for each in (before, after))
    for slot in (was | now).values():
        yield from _slot_differences(was.get(slot.id), now.get(slot.id), slot.url)
    had, have = before.voter_sets[0], after.voter_sets[-1]
    yield from (f"give {now[slot].url} a vote" for slot in sorted(have - had))
    yield from (f"take the vote from {now[slot].url}" for slot in sorted(had - have) if slot in now)
    if (before.code, before.spec) != (after.code, after.spec):
        yield f"store new files with {after.spec}"
    if set(before.keep_times) != set(after.keep_times):
        seconds = after.keep_seconds
        yield f"keep versions for {spell_duration(seconds)}" if seconds else "keep no versions"


def _slot_differences(was: Slot | None, now: Slot | None, url: str) -> Iterator[str]:
    if now is None:
        yield f"remove {url}"
        return
    if was is None or (was.leaving and not now.leaving):
        yield f"add {url}"
    elif was.url != now.url:
        yield f"move {was.url} to {url}"
    if was and was.domain != now.domain and not url.startswith(now.domain):
        yield f"put {url} in the domain {now.domain!r}"
    if now.weight != (was.weight if was else 1):
        yield f"give {url} the weight {now.weight:g}"
