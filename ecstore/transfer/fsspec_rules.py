"""Where `put`, `get`, `copy` and `mv` send each file: by the rules of fsspec's `copy`."""

from typing import Any

from fsspec.utils import other_paths

from ecstore.client.client import Client
from ecstore.transfer import guards
from ecstore.transfer.endpoints.base import (
    Endpoint,
    Listing,
    is_pattern,
    needs_recursive,
    not_found,
)
from ecstore.transfer.plan import Job, JobList, Plan
from ecstore.transfer.selection import Selection, ends_in_slash, is_many, select
from ecstore.util.tasks import FILES_AT_ONCE, map_bounded, together


async def fill_plan(
    client: Client,
    plan: Plan,
    origin: Endpoint,
    source: Any,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
) -> None:
    known, plan.recursive = None, recursive
    if is_many(source) and is_many(target):
        await _add_pairs(plan, origin, source, target, recursive)
    else:
        root = "" if is_many(target) else plan.destination.strip(target)
        selecting = select(origin, source, recursive, maxdepth, wary=plan.moving)
        into: bool | None = None
        if is_many(source) or is_many(target) or is_pattern(origin.strip(source)):
            chosen = await selecting
        else:
            chosen, into = await together(selecting, _is_folder(plan, target))
        files = _all_or_none(chosen.found).files
        if plan.moving and not recursive and chosen.found.folders:
            raise needs_recursive(min(chosen.found.folders))
        if is_many(target):
            await _add_pairs(plan, origin, list(files), target, recursive)
        elif chosen.root is None:
            whole_trees = recursive and maxdepth is None
            _add_matches(plan, origin, chosen, root, whole_trees, flatten=is_many(source))
        else:
            into = await _is_folder(plan, target) if into is None else into
            if not ends_in_slash(target):
                known = Listing(folders={root} if into else set())
            inside = into and (files.keys() == {chosen.root} or not ends_in_slash(source))
            plan.add(origin, chosen.root, chosen.found, root, inside=inside)
    await guards.check(client, plan)
    # Looking for clashes costs requests, which a call on one file or on listed targets is spared.
    if (len(plan.jobs) > 1 or plan.folders) and not is_many(target):
        await guards.refuse_clashes(plan, known)


async def _is_folder(plan: Plan, target: Any) -> bool:
    destination = plan.destination
    return ends_in_slash(target) or await destination.is_directory(destination.strip(target))


def _add_matches(
    plan: Plan, origin: Endpoint, chosen: Selection, root: str, whole_trees: bool, *, flatten: bool
) -> None:
    # Matched directories count towards the common prefix, which is cut off.
    if sources := chosen.paths if whole_trees else chosen.files:
        names = [plan.respell(origin, path) for path in sources]
        targets = other_paths(names, root, exists=len(sources) == 1, flatten=flatten)
        for source, target in zip(sources, targets, strict=True):
            if source in chosen.found.files:
                plan.jobs.append(Job(origin, source, target, root, chosen.found.files[source]))
            if source in chosen.found.records and not flatten:
                plan.folders.append(Job(origin, source, target, root, chosen.found.records[source]))
            elif source in chosen.found.records and plan.moving:
                plan.emptied.append(Job(origin, source, target, root, chosen.found.records[source]))


async def _add_pairs(
    plan: Plan, origin: Endpoint, sources: Any, targets: Any, recursive: bool
) -> None:
    if len(sources) != len(targets):
        raise ValueError(f"{len(sources)} sources cannot go to {len(targets)} targets")

    async def files_at(source: str) -> Listing:
        if source in files:
            return Listing({source: files[source]})
        if not (found := await origin.look(source, None if recursive else 0)):
            raise not_found(source)
        return _all_or_none(found)

    sources = list(map(origin.strip, sources))
    files = {} if recursive else await origin.files_among(sources)
    listed = await map_bounded(files_at, sources, FILES_AT_ONCE)
    for source, found, target in zip(sources, listed, targets, strict=True):
        plan.add(origin, source, found, plan.destination.strip(target), inside=False)
    plan.jobs = JobList({(job.source, job.target): job for job in plan.jobs}.values())


def _all_or_none(found: Listing) -> Listing:
    """fsspec's calls have no way to report a file that they left out, so they take all or none."""
    if found.refused:
        raise found.refused[0]
    found.files = {path: found.files[path] for path in sorted(found.files)}
    return found
