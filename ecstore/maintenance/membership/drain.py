"""Empties the slots that are leaving, and says beforehand why the others could not do without."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import islice

from ecstore.coding.code import Code
from ecstore.errors import DataLossError, UnavailableError
from ecstore.format.records import Slot
from ecstore.maintenance.relocation.evacuate import evacuate
from ecstore.maintenance.relocation.relocator import RelocationOptions, Relocator
from ecstore.maintenance.reports import RelocationReport
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.placement import check_fit, crowding, place_by_weight
from ecstore.store.data.layout import Striped
from ecstore.store.pool import Pool

_MOST_NAMED = 3


async def drain(
    pool: Pool, options: RelocationOptions, leaving: Collection[int] = ()
) -> RelocationReport:
    """Relocate until a scan finds nothing on the leaving slots, or raise `UnavailableError`.

    Every client must know of them by now. A dry run may name slots that are not yet `leaving`.
    What is proven lost stays where it is, and is in the report.
    """
    with metered() as traffic:
        report = await evacuate(pool, options, leaving=leaving)
    report.charge(traffic)
    given_up = set(report.unavailable if pool.settings.allow_stale else ())
    if left := {path: why for path, why in report.errors.items() if path not in given_up}:
        problem = f"{len(left):,} of its files could not be moved, so the node has not left yet"
        advice = "Run this again once that is put right"
        if report.unavailable and not given_up:
            advice += (
                ". If the nodes that they need are gone for good, allow_stale, or --allow-stale, "
                "goes on without those files"
            )
        reasons = "; ".join(islice(map(_with_path, left.items()), _MOST_NAMED))
        raise UnavailableError(f"{problem}: {reasons}. {advice}", pool.name)
    return report


async def why_needed(pool: Pool, leaving: Collection[int]) -> str | None:
    """Why the other slots could not hold the pool's codes, domains or secrets, and what to do.

    The names are scanned only if some code that the pool has stored would not fit.
    """
    await pool.members.connect()
    descriptor, compute = pool.members.descriptor, pool.runtime.compute
    rest = [slot for slot in descriptor.staying if slot.id not in leaving]
    add = f"Add a node first, with 'ecstore node add {pool.name} NODE'"
    if why := await compute(_why_unfit, await pool.codes.choose(None), descriptor.slots, rest):
        return (
            f"{why}. {add}; or choose a code that fits with 'ecstore config {pool.name} --code "
            f"SPEC', and store the files under it with 'ecstore recode'"
        )
    reasons: dict[str, str] = {}
    for fingerprint in await pool.codes.listed():
        with suppress(DataLossError):  # nothing under it can be moved anyway
            code = await pool.codes.load(fingerprint, pool.name)
            if why := await compute(_why_unfit, code, descriptor.slots, rest):
                reasons[fingerprint] = why
    users: dict[str, str] = {}

    def note(striped: Striped) -> None:
        if striped.striping.code in reasons and not set(leaving).isdisjoint(striped.striping.slots):
            users.setdefault(striped.striping.code, striped.manifest.path)

    if reasons:
        await Relocator(pool, RelocationOptions(dry_run=True)).scan(note)
    for fingerprint, path in users.items():
        return (
            f"{reasons[fingerprint]}, and {pool.catalog.full_path(path)} is stored under it. "
            f"{add}; or store such files under a code that fits, with 'ecstore recode'"
            + "; kept versions count until gc has removed them"
            * bool(descriptor.keep_seconds)
        )
    return None


def _why_unfit(code: Code, before: Sequence[Slot], after: Sequence[Slot]) -> str | None:
    if code.n > len(after):
        return f"{code.spec} needs {code.n} nodes, and only {len(after)} would be left"
    try:
        check_fit(code, after)
    except ValueError:
        return (
            f"{code.spec} keeps its secret only while no domain holds more than {code.secrecy} "
            "of its shards, and the nodes that would be left are in too few domains for that"
        )
    had, has = _domains_survived(code, before), _domains_survived(code, after)
    if has < had:
        return (
            f"{code.spec} survives the loss of {had} domain{'s' * (had != 1)}, and would survive "
            f"{has}, since the nodes that would be left are in too few domains"
        )
    return None


def _domains_survived(code: Code, slots: Sequence[Slot]) -> int:
    domains = {slot.id: slot.domain for slot in slots}
    as_if_staying = [slot.model_copy(update={"leaving": False}) for slot in slots]
    ring = place_by_weight(code, as_if_staying, {}, b"").slots
    return -crowding(code, [domains[slot] for slot in ring])[0]


def _with_path(failure: tuple[str, str]) -> str:
    path, why = failure
    return why if why.startswith(path) else f"{path}: {why}"
