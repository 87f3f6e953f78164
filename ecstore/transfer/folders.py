"""Copies and moves the recorded folders of a plan."""

import os
from collections.abc import Mapping
from itertools import chain

from ecstore.format import names
from ecstore.format.keys import Entry
from ecstore.format.records import Metadata
from ecstore.store.pool import Pool
from ecstore.store.write.batch import Batch
from ecstore.store.write.writer import write_folder
from ecstore.transfer.endpoints.disk import Disk
from ecstore.transfer.endpoints.pool import Pools
from ecstore.transfer.local import metadata
from ecstore.transfer.local.metadata import Keep
from ecstore.transfer.local.walk import parents
from ecstore.transfer.moved import MovedSources
from ecstore.transfer.plan import Job, Plan
from ecstore.transfer.restore import Tree
from ecstore.transfer.stored import folder_metadata
from ecstore.util import long_paths
from ecstore.util.files import make_folders
from ecstore.util.local_names import to_stored
from ecstore.util.threads import blocking


async def fit_to_format_1(plan: Plan) -> None:
    """Such a pool takes no records. Only a move must then fail, where it would lose a folder."""
    if not (plan.folders and isinstance(plan.destination, Pools)):
        return
    holding = {folder for job in chain(plan.jobs, plan.folders) for folder in parents(job.source)}
    jobs, plan.folders = plan.folders, []
    for job in jobs:
        pool, _ = plan.destination.client.locate(job.target)
        await pool.members.connect()
        if pool.members.descriptor.writes_format_2 or (plan.moving and job.source not in holding):
            plan.folders.append(job)
        else:
            plan.emptied.append(job)


def levels(plan: Plan) -> list[list[Job]]:
    """On a disk, a folder must be made before those in it, or it would get the default mode."""
    levels: dict[int, list[Job]] = {}
    for job in plan.folders:
        depth = job.target.count("/") if isinstance(plan.destination, Disk) else 0
        levels.setdefault(depth, []).append(job)
    return [levels[depth] for depth in sorted(levels)]


async def copy(plan: Plan, job: Job, tree: Tree, batches: Mapping[Pool, Batch]) -> None:
    def read_local() -> Metadata:
        status, mounted = long_paths.status(job.source), os.path.ismount(job.source)
        return metadata.read(job.source, status, plan.keep or Keep(), mount_point=mounted)

    def make_local() -> None:
        make_folders(job.root if job.name else os.path.dirname(job.root))
        tree.make_folder(os.path.realpath(job.root), to_stored(job.name), wanted)

    if not isinstance(job.origin, Pools):
        wanted = await blocking(read_local)
    elif stored := await folder_metadata(*job.origin.client.locate(job.source), job.item):
        wanted = stored if plan.moving or plan.keep else stored._replace(mtime_ns=None)
    else:
        return
    if isinstance(plan.destination, Disk):
        await blocking(make_local)
    elif isinstance(plan.destination, Pools):
        pool, path = plan.destination.client.locate(job.target)
        await store(pool, path, wanted, batches.get(pool))


async def store(pool: Pool, path: str, wanted: Metadata, batch: Batch | None) -> None:
    await (batch.add_folder(path, wanted) if batch else write_folder(pool, path, wanted))


async def remove_moved(job: Job, records: MovedSources) -> None:
    if isinstance(job.origin, Pools) and isinstance(job.item, Entry) and job.source != job.target:
        pool, path = job.origin.client.locate(job.source)
        await records.add(job, pool, names.record_path(path), job.item)
