"""Where the commands `cp`, `mv` and `cat` send each file: by a shell's rules."""

import errno
import posixpath
from collections.abc import Sequence
from typing import NamedTuple

from ecstore.client.client import Client
from ecstore.errors import UsageError
from ecstore.transfer import guards
from ecstore.transfer.endpoints.base import Endpoint, Listing
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.foreign import Pipe
from ecstore.transfer.endpoints.pool import Pools, SettledPools
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.local.walk import parents
from ecstore.transfer.plan import Plan
from ecstore.transfer.selection import Selection, select


class Argument(NamedTuple):
    endpoint: Endpoint
    path: str
    slashed: bool = False
    """Whether it can only mean a directory, and as a source means what is in it."""

    @property
    def label(self) -> str:
        return self.endpoint.label(self.path)


async def make_plan(
    client: Client,
    sources: Sequence[Argument],
    target: Argument,
    *,
    recursive: bool = False,
    moving: bool = False,
    code: str | None = None,
    keep: Keep | None = None,
) -> Plan:
    plan = Plan(target.endpoint, moving, code, recursive=recursive, keep=keep)
    _check_usage(plan, sources)
    if moving:
        settled = SettledPools(client)
        sources = [
            s._replace(endpoint=settled) if isinstance(s.endpoint, Pools) else s for s in sources
        ]
    chosen = [(source, await _select(source)) for source in sources]
    there = await target.endpoint.look(target.path, 0)
    piped = isinstance(target.endpoint, Pipe)
    many = len(chosen) > 1 or chosen[0][1].root is None
    into = not piped and (bool(there.folders) or many or target.slashed)
    for source, selection in chosen:
        origin, named = source.endpoint, selection.found
        plan.refused += named.refused
        if isinstance(origin, Pipe) and into:
            raise UsageError(f"a pipe has no name; give one: {target.label}/NAME")
        if moving and isinstance(origin, Disk):
            await guards.keep_out_of_nodes(client, selection.paths, may_hold=False)
        inside = into and not (source.slashed and selection.root is not None)
        for top in selection.paths:
            is_folder = top in named.folders
            if is_folder and (piped or not recursive):
                step = "name a file in it" if piped else "add -r to copy it"
                raise OSError(errno.EISDIR, f"Is a directory; {step}", origin.label(top))
            if there and not there.folders and (into or is_folder):
                raise guards.not_a_directory(target.label)
            _refuse_into_itself(Argument(origin, top), target, inside)
            # In a pool, a file can have others under it.
            deep = is_folder or (recursive and not piped and isinstance(origin, Pools))
            found = await origin.look(top, None) if deep else Listing({top: named.files[top]})
            plan.add(origin, top, found, target.path, inside=inside)
            plan.refused += found.refused
            plan.empty_folders += map(origin.label, found.empty_folders)
            if moving and isinstance(origin, Disk) and is_folder and found.files:
                names = (origin.stored_name(file[len(top) :].lstrip("/")) for file in found.files)
                plan.moved_folders[top] = {folder for name in names for folder in parents(name)}
    if not piped:
        await guards.check(client, plan)
        await guards.refuse_clashes(plan, there)
    return plan


def _check_usage(plan: Plan, sources: Sequence[Argument]) -> None:
    if plan.code is not None and not isinstance(plan.destination, Pools):
        raise UsageError("--code needs a DST in a pool: ecstore://POOL/PATH")
    for pair in ((source.endpoint, plan.destination) for source in sources):
        if not any(isinstance(endpoint, Pools) for endpoint in pair):
            raise UsageError("neither side is in a pool; write one of them as ecstore://POOL/PATH")
        if (plan.moving or plan.keep) and not all(isinstance(end, Pools | Disk) for end in pair):
            command = "mv" if plan.moving else "cp -a"
            raise UsageError(f"{command} works on pools and local paths; for anything else, use cp")


async def _select(source: Argument) -> Selection:
    try:
        chosen = await select(
            source.endpoint, source.path, False, None, wary=True, slashed=source.slashed
        )
    except FileNotFoundError as error:
        raise FileNotFoundError(errno.ENOENT, error.strerror, source.label) from None
    if source.slashed and chosen.root in chosen.found.files:
        raise guards.not_a_directory(source.label)
    return chosen


def _refuse_into_itself(source: Argument, target: Argument, inside: bool) -> None:
    base = posixpath.join(target.path, posixpath.basename(source.path)) if inside else target.path
    in_pools = guards.may_change(source.endpoint) and isinstance(target.endpoint, Pools)
    if in_pools and f"{base}/".startswith(f"{source.path}/"):
        raise ValueError(f"{source.label} cannot go onto or into itself; choose another target")
