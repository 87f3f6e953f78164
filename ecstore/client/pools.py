"""Creates pools, and recovers or drops their local definitions."""

import os
import warnings
from collections.abc import Awaitable, Callable, Iterable
from datetime import timedelta
from functools import partial
from pathlib import Path

from ecstore.format.records import FORMATS
from ecstore.maintenance.node_status import shared_disks
from ecstore.maintenance.reports import PoolStatus
from ecstore.nodes.urls import open_node, split_weight
from ecstore.store.create import PoolCreation, already_defined, rediscover
from ecstore.store.definition import (
    Definition,
    UnknownPoolError,
    definition_path,
    load_definition,
    save_definition,
)
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.util.home import home_folder
from ecstore.util.loop import run
from ecstore.util.threads import blocking
from ecstore.util.units import doubt_about_duration, parse_duration

Place = str | os.PathLike[str]


def create_pool(
    name: str,
    nodes: Iterable[Place],
    code: str | None = None,
    *,
    keep_versions: str | float | timedelta | None = None,
    home: Place | None = None,
    format: int = 2,
) -> PoolStatus:
    """Make a pool on empty directories or S3 prefixes, creating those that are missing.

    Args:
        name: The first part of its paths.
        nodes: Directories and node URLs. With `?weight=2`, one takes twice the usual share.
        code: The default spec. Without it, Reed-Solomon with parity to suit the number of nodes.
        keep_versions: How long replaced and deleted files stay restorable, such as "30d".
            The units are s, min (or m), h, d, w, mo (30 days) and y.
        home: The folder for its local definition, if not the usual one.
        format: 1 makes a pool that version 0.1.0 can use too, with no packs, links or folders.
    """
    if type(format) is not int or format not in FORMATS:
        raise ValueError(f"format must be {' or '.join(map(str, FORMATS))}, not {format!r}")
    folder = home_folder(home)
    path = definition_path(name, folder)
    if os.path.lexists(path):
        raise already_defined(name, path)
    keep_seconds = 0 if keep_versions is None else parse_retention(keep_versions)
    places = _listed(nodes)
    creation = PoolCreation(name, _urls(places), Settings(), Runtime())
    weights = [split_weight(node)[1] if isinstance(node, str) else None for node in places]
    create = partial(creation.create, code, keep_seconds, format=format, weights=weights)
    report = run(_create(creation, create, folder))
    report.warnings += [
        f"{len(names)} nodes are on one disk, and will be lost with it: {', '.join(names)}"
        for names in shared_disks(report.nodes)
    ]
    if not report.survives_domains and len({n.domain for n in report.nodes}) < len(report.nodes):
        warnings.warn(
            f"{name} survives losing {report.survives_nodes} of its nodes but 0 of its domains: "
            f"too many nodes are in {_largest_domain(report)!r}",
            stacklevel=2,
        )
    return report


def attach_pool(name: str, nodes: Iterable[Place], *, home: Place | None = None) -> PoolStatus:
    """Write the local definition of an existing pool, given any of its nodes in any order."""
    folder = home_folder(home)
    path = definition_path(name, folder)
    definition = run(rediscover(name, _urls(nodes), Settings(), Runtime()))
    if os.path.lexists(path) and _defined_id(name, folder) not in (None, definition.id):
        raise already_defined(name, path)
    save_definition(definition, folder)
    return run(_status(definition))


def forget_pool(name: str, *, home: Place | None = None, dry_run: bool = False) -> list[str]:
    """Drop a pool's local definition, and return the nodes that it listed. They are not touched."""
    folder = home_folder(home)
    try:
        nodes = list(load_definition(name, folder).nodes)
    except UnknownPoolError:
        raise
    except ValueError:  # a damaged definition can be dropped too
        nodes = []
    path = definition_path(name, folder)
    if not dry_run:
        path.unlink()
    return nodes


def parse_retention(value: str | float | timedelta) -> int:
    if isinstance(value, str) and value.strip().lower() == "off":
        return 0
    if doubt := doubt_about_duration(value):
        warnings.warn(f"the time to keep versions: {doubt}", stacklevel=3)
    return parse_duration(value)


async def _create(
    creation: PoolCreation, create: Callable[[], Awaitable[Definition]], home: Path
) -> PoolStatus:
    try:
        definition = await create()
        await blocking(save_definition, definition, home)
    except BaseException:
        await creation.undo()
        raise
    return await _status(definition)


async def _status(definition: Definition) -> PoolStatus:
    from ecstore.maintenance.status import status  # most programs need none of what it imports

    return await status(Pool(definition))


def _listed(nodes: Iterable[Place]) -> list[Place]:
    if isinstance(nodes, str | os.PathLike):
        raise ValueError("nodes must be a list of directories and URLs, not a single one")
    if not (places := list(nodes)):
        raise ValueError("no nodes were given")
    return places


def _urls(nodes: Iterable[Place]) -> list[str]:
    return [open_node(node).url for node in _listed(nodes)]


def _defined_id(name: str, home: Path) -> str | None:
    try:
        return load_definition(name, home).id
    except ValueError:  # a damaged definition is as good as a lost one
        return None


def _largest_domain(report: PoolStatus) -> str:
    domains = [node.domain for node in report.nodes]
    return max(domains, key=domains.count)
