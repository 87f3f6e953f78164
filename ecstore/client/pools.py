"""Creates pools, and recovers their local definitions."""

import os
import warnings
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path

from ecstore.format.records import FORMATS
from ecstore.maintenance.node_status import shared_disks
from ecstore.maintenance.reports import PoolStatus
from ecstore.maintenance.status import status
from ecstore.nodes.urls import open_node
from ecstore.store.create import PoolCreation, already_defined, rediscover
from ecstore.store.definition import (
    Definition,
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
        nodes: Directories and node URLs.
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
    keep_seconds = 0 if keep_versions is None else parse_duration(keep_versions)
    if doubt := doubt_about_duration(keep_versions):
        warnings.warn(f"the time to keep versions: {doubt}", stacklevel=2)
    report = run(_create(name, _urls(nodes), code, keep_seconds, format, folder))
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


async def _create(
    name: str, urls: list[str], code: str | None, keep: int, format: int, home: Path
) -> PoolStatus:
    creation = PoolCreation(name, urls, Settings(), Runtime())
    try:
        definition = await creation.create(code, keep, format=format)
        await blocking(save_definition, definition, home)
    except BaseException:
        await creation.undo()
        raise
    return await _status(definition)


async def _status(definition: Definition) -> PoolStatus:
    return await status(Pool(definition))


def _urls(nodes: Iterable[Place]) -> list[str]:
    if isinstance(nodes, str | os.PathLike):
        raise ValueError("nodes must be a list of directories and URLs, not a single one")
    if not (urls := [open_node(node).url for node in nodes]):
        raise ValueError("no nodes were given")
    return urls


def _defined_id(name: str, home: Path) -> str | None:
    try:
        return load_definition(name, home).id
    except ValueError:  # a damaged definition is as good as a lost one
        return None


def _largest_domain(report: PoolStatus) -> str:
    domains = [node.domain for node in report.nodes]
    return max(domains, key=domains.count)
