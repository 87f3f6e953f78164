"""The checks that a plan must pass before any of it runs, whichever rules made it."""

import errno
import os
import posixpath
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from ecstore.client.client import Client
from ecstore.format import names
from ecstore.store.namespace import tree
from ecstore.transfer.endpoints.base import Endpoint, Listing
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.local.walk import parents
from ecstore.transfer.node_guard import keep_out, node_folders
from ecstore.transfer.plan import Plan
from ecstore.util.threads import blocking


async def check(client: Client, plan: Plan) -> None:
    """Refuse what would lose a file, or write into a node's folder. No node is asked."""
    destination = plan.destination
    counts = _repeated_targets(plan)
    to_disk, to_pool = isinstance(destination, Disk), isinstance(destination, Pools)
    sources = {job.source for job in plan.jobs if to_pool and may_change(job.origin)}
    for job in plan.jobs if counts or sources or os.name == "nt" else ():
        label = destination.label(job.target)
        if to_disk and os.name == "nt" and ("\\" in job.source or ":" in job.source):
            # A separator or a drive in a stored name would lead out of the target.
            raise ValueError(f"{job.source!r} cannot be saved as {label!r} on Windows")
        if counts[job.target] > 1:
            raise ValueError(f"{counts[job.target]} files would all be written to {label}")
        if job.target != job.source and job.target in sources:  # it may go before it is read
            raise ValueError(f"{label} is both a source and a target; use two steps")
    if to_disk:
        await keep_out_of_nodes(client, _targets(plan), may_hold=not plan.moving)
        folders = {job.target for job in plan.folders}
        deepest = folders - {posixpath.dirname(path) for path in chain(folders, _targets(plan))}
        await keep_out_of_nodes(client, deepest, may_hold=True)
        _refuse_roots_in_links(plan)


def _targets(plan: Plan) -> Iterator[str]:
    return (job.target for job in plan.jobs)


def _repeated_targets(plan: Plan) -> Counter[str]:
    """Counts at least those that come twice. Counting all would take ten times the room."""
    hashes = np.sort(np.fromiter(map(hash, _targets(plan)), np.int64, len(plan.jobs)))
    repeated = set(hashes[1:][hashes[1:] == hashes[:-1]].tolist())
    return Counter(path for path in (_targets(plan) if repeated else ()) if hash(path) in repeated)


def may_change(origin: Endpoint | None) -> bool:
    """Whether a write to a pool can change what is read from this source. The past stays."""
    return isinstance(origin, Pools) and origin.client.settings.at_ns is None


def _refuse_roots_in_links(plan: Plan) -> None:
    """A target that was named is followed, so none may lead through a link that the plan makes."""
    if links := {job.target.casefold(): job for job in plan.jobs if job.item.type == "link"}:
        for job in chain(plan.jobs, plan.folders):
            root = job.root.casefold()
            if any(links.get(path, job) != job for path in (root, *parents(root))):
                raise ValueError(f"{job.target} would be written through a link that is copied too")


async def keep_out_of_nodes(client: Client, paths: Iterable[str], *, may_hold: bool) -> None:
    """For local paths that are to be written or deleted, which would change a pool's keys."""

    def check_all() -> None:
        nodes = node_folders(client.definitions())
        for path in paths:
            keep_out(path, nodes, may_hold=may_hold)

    await blocking(check_all)


async def refuse_clashes(plan: Plan, known: Listing | None = None) -> None:
    """A pool would take a file and a folder of one name, but no disk could hold them.

    It takes one listing, of the folder that holds every target. `known` is what the caller
    found at the plan's root, and shows at least whether that is a folder.
    """

    def targets() -> Iterator[str]:
        return chain(_targets(plan), (names.record_path(job.target) for job in plan.folders))

    pools, first = plan.destination, next(chain(plan.jobs, plan.folders), None)
    if not (isinstance(pools, Pools) and first and (top := _common_path(targets))):
        return
    (pool, inside), root = pools.client.locate(top), first.root
    holding = {target.rpartition("/")[0] for target in targets()}
    catalog, needed = pool.catalog, {above for each in holding for above in parents(each + "/")}
    if all(target == top for target in targets()):
        there = known if known is not None and top == root else await pools.look(top, 0)
    elif known is not None and not known.folders:  # nothing is under the root
        there, inside = Listing(), pools.client.locate(root)[1] + "/"
    elif holding == {top}:
        # The tree below may be huge, and of its folders only those with a target's name matter.
        scan = await tree.scan_directory(catalog, inside)
        files, certain, possible = await tree.classify(
            catalog, scan, await scan.all_names(), inside
        )
        possible += await tree.folders_with_rows(scan, inside)
        named = set(map(catalog.full_path, (*certain, *possible))).intersection(targets())
        there = Listing({catalog.full_path(path): entry for path, entry in files.items()})
        there.folders = {p for p in named - there.files.keys() if await pools.is_directory(p)}
        inside += "/"
    else:
        there = await pools.look(top, None)
    if files_in_the_way := needed & there.files.keys():
        raise not_a_directory(pools.label(min(files_in_the_way)))
    if folders := there.folders and there.folders.intersection(targets()):
        raise OSError(errno.EISDIR, "Is a directory, not a file", pools.label(min(folders)))
    # With a final slash, `inside` itself counts among the folders that a file may be.
    parent_exists = there or (known and known.folders and posixpath.dirname(top) == root)
    if not parent_exists and (above := await tree.file_above(catalog, inside)):
        raise not_a_directory(pools.label(catalog.full_path(above)))


def _common_path(paths: Callable[[], Iterable[str]]) -> str:
    """`posixpath.commonpath` would hold every part of every path at once."""
    ends = [extreme(path + "/" for path in paths()) for extreme in (min, max)]
    return posixpath.commonprefix(ends).rpartition("/")[0]


def not_a_directory(label: str) -> OSError:
    return OSError(errno.ENOTDIR, "Is a file, not a directory", label)
