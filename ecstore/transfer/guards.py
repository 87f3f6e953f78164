"""The checks that a plan must pass before any of it runs, whichever rules made it."""

import errno
import os
from collections import Counter
from collections.abc import Iterable

from ecstore.client.client import Client
from ecstore.store.namespace import tree
from ecstore.transfer.endpoints.base import Listing
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.node_guard import keep_out, node_folders
from ecstore.transfer.plan import Plan
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded
from ecstore.util.threads import blocking

_FEW = 8


async def check(client: Client, plan: Plan) -> None:
    """Refuse what would lose a file, or write into a node's folder. No node is asked."""
    destination = plan.destination
    counts = Counter(job.target for job in plan.jobs)
    to_disk, to_pool = isinstance(destination, Disk), isinstance(destination, Pools)
    sources = {job.source for job in plan.jobs if to_pool and isinstance(job.origin, Pools)}
    for job in plan.jobs:
        label = destination.label(job.target)
        if to_disk and os.name == "nt" and ("\\" in job.source or ":" in job.source):
            # A separator or a drive in a stored name would lead out of the target.
            raise ValueError(f"{job.source!r} cannot be saved as {label!r} on Windows")
        if counts[job.target] > 1:
            raise ValueError(f"{counts[job.target]} files would all be written to {label}")
        if job.target != job.source and job.target in sources:  # it may go before it is read
            raise ValueError(f"{label} is both a source and a target; use two steps")
    if to_disk:
        await keep_out_of_nodes(client, counts, may_hold=not plan.moving)


async def keep_out_of_nodes(client: Client, paths: Iterable[str], *, may_hold: bool) -> None:
    """For local paths that are to be written or deleted, which would change a pool's keys."""

    def check_all() -> None:
        nodes = node_folders(client.definitions())
        for path in paths:
            keep_out(path, nodes, may_hold=may_hold)

    await blocking(check_all)


async def refuse_clashes(plan: Plan, root: str, there: Listing | None = None) -> None:
    """A pool would take a file and a folder of one name, but no disk could hold them.

    `there` is what is at the root, if the caller has already looked.
    """
    pools = plan.destination
    if not isinstance(pools, Pools):
        return
    there = await pools.look(root, 0) if there is None else there
    targets = [job.target for job in plan.jobs]
    if there.files and root not in targets:
        raise not_a_directory(pools.label(root))
    if not there.folders:
        pool, path = pools.client.locate(root)
        if above := await tree.file_above(pool.catalog, path):
            raise not_a_directory(pools.label(pool.catalog.full_path(above)))
        return

    async def check_folder(folder: str, inside: list[str]) -> list[tuple[str, list[str]]]:
        """Returns the folders in it that exist and get files, each with those files."""
        below: dict[str, list[str]] = {}
        for target in inside:
            name = target[len(folder) + 1 :].partition("/")[0]
            below.setdefault(f"{folder}/{name}", []).append(target)
        # One listing for many names, and one lookup for a few in what may be a large directory.
        found = Listing()
        for path, depth in [(folder, 1)] if len(below) > _FEW else [(path, 0) for path in below]:
            found.add(await pools.look(path, depth))
        for path, files in below.items():
            if path in found.files and path not in files:
                raise not_a_directory(pools.label(path))
            if path in found.folders and path in files:
                raise OSError(errno.EISDIR, "Is a directory, not a file", pools.label(path))
        return [(path, files) for path, files in below.items() if path in found.folders]

    level = [(root, [target for target in targets if target != root])]
    while level:
        checked = await map_bounded(lambda each: check_folder(*each), level, FILES_AT_ONCE)
        level = [each for folders in checked for each in folders]


def not_a_directory(label: str) -> OSError:
    return OSError(errno.ENOTDIR, "Is a file, not a directory", label)
