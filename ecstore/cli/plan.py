"""Which files `cp` and `mv` mean and where each goes, settled before anything is written."""

import errno
import os
import posixpath
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ecstore.cli.arguments import SCHEME
from ecstore.cli.places import Kind, Local, Pipe, Place, Stored, parse_place
from ecstore.cli.problems import UsageError
from ecstore.fs.bridge import run
from ecstore.fs.bulk import refuse_escapes
from ecstore.fs.listing import not_found
from ecstore.fs.selection import is_pattern
from ecstore.nodes.urls import open_node
from ecstore.store.changes import settle_tree

_FEW = 8


class Job(NamedTuple):
    origin: Place
    source: str
    target: str
    size: int | None


class _Source(NamedTuple):
    place: Place
    path: str
    kind: Kind
    contents_only: bool = False
    matched: bool = False


@dataclass
class Plan:
    destination: Place
    moving: bool
    jobs: list[Job] = field(default_factory=list)
    refused: list[OSError] = field(default_factory=list)
    empty_folders: list[str] = field(default_factory=list)
    local_folders: set[str] = field(default_factory=set)
    """The local directories that were named as sources."""


def make_plan(
    fs: Any, arguments: list[str], target: str, *, recursive: bool, moving: bool = False
) -> Plan:
    plan = Plan(parse_place(fs, target), moving)
    places = [parse_place(fs, argument, moving=moving) for argument in arguments]
    for place in places:
        _check_ends(place, plan)
    sources = [
        source
        for place, argument in zip(places, arguments, strict=True)
        for source in _expand(place, argument, moving)
    ]
    many = len(sources) > 1 or sources[0].matched
    destination = plan.destination
    kind = destination.kind(destination.path)
    into = not isinstance(destination, Pipe) and (kind == "directory" or many or _slashed(target))
    for source in sources:
        _check_source(source, destination, recursive, into)
        if kind == "file" and (into or source.kind == "directory"):
            raise _not_a_directory(destination, destination.path)
        _add(fs, plan, source, into)
    _check_targets(plan)
    _refuse_clashes(plan)
    return plan


def _check_ends(origin: Place, plan: Plan) -> None:
    ends = origin, plan.destination
    if not any(isinstance(end, Stored) for end in ends):
        raise UsageError(f"neither side is in a pool; write one of them as {SCHEME}POOL/PATH")
    if plan.moving and not all(isinstance(end, Stored | Local) for end in ends):
        raise UsageError("mv works on pools and local paths; for anything else, use cp")


def _expand(place: Place, argument: str, moving: bool) -> list[_Source]:
    """A name that exists is never a pattern."""
    path = place.path
    if moving and isinstance(place, Stored):
        _settle(place)
    if kind := place.kind(path):
        if kind == "file" and _slashed(argument):
            raise _not_a_directory(place, path)
        return [_Source(place, path, kind, contents_only=_slashed(argument))]
    matches = place.matches(path) if is_pattern(path, destructive=moving) else []
    if not matches:
        raise not_found(place.label(path))
    return [_Source(place, match, place.kind(match), matched=True) for match in matches]


def _settle(place: Stored) -> None:
    """So that no file which the listing skips as deleted can come back after the move."""
    path = place.path
    while "/" in path and is_pattern(path, destructive=True):
        path = path.rpartition("/")[0]

    async def settle() -> None:
        await settle_tree(*place.fs._locate(path))

    run(settle())


def _check_source(source: _Source, destination: Place, recursive: bool, into: bool) -> None:
    if isinstance(source.place, Pipe) and into:
        raise UsageError(
            f"a pipe has no name; give one: {destination.label(destination.path)}/NAME"
        )
    if source.kind == "directory" and (isinstance(destination, Pipe) or not recursive):
        step = "name a file in it" if isinstance(destination, Pipe) else "add -r to copy it"
        raise OSError(errno.EISDIR, f"Is a directory; {step}", source.place.label(source.path))


def _add(fs: Any, plan: Plan, source: _Source, into: bool) -> None:
    place, root, base = source.place, source.path, plan.destination.path
    if into and not source.contents_only:
        base = posixpath.join(base, posixpath.basename(root))
    if type(place) is type(plan.destination) and f"{base}/".startswith(f"{root}/"):
        raise ValueError(
            f"{place.label(root)} cannot go onto or into itself; choose another target"
        )
    if isinstance(place, Local) and plan.moving:
        _refuse_nodes(fs, root)
        if source.kind == "directory":
            plan.local_folders.add(root)
    found = place.contents(root)
    for file, size in found.sizes.items():
        below = file[len(root) :].lstrip("/")
        plan.jobs.append(Job(place, file, posixpath.join(base, below) if below else base, size))
    plan.refused += found.refused
    plan.empty_folders += map(place.label, found.empty_folders)


def _refuse_nodes(fs: Any, path: str) -> None:
    """Moving a node's own files would take them from under their pool."""
    moved = open_node(Path(path).resolve()).location()
    for pool, definition in fs._client.definitions().items():
        for node in map(open_node, definition["nodes"]):
            if all(a == b for a, b in zip(moved, node.location(), strict=False)):
                raise ValueError(f"{path} overlaps {node.name}, a node of {pool}; it must stay")


def _check_targets(plan: Plan) -> None:
    destination = plan.destination
    if isinstance(destination, Pipe):
        return
    if isinstance(destination, Local):
        refuse_escapes([(job.source, job.target) for job in plan.jobs])
    sources = {job.source for job in plan.jobs if type(job.origin) is type(destination)}
    for target, count in Counter(job.target for job in plan.jobs).items():
        if count > 1:
            raise ValueError(f"{count} files would all be written to {destination.label(target)}")
        if target in sources:
            raise ValueError(f"{destination.label(target)} is a source and a target; use two steps")


def _refuse_clashes(plan: Plan) -> None:
    """A pool would take a file and a directory of one name, but no disk could then hold them."""
    place = plan.destination
    if not isinstance(place, Stored) or place.kind(place.path) != "directory":
        return
    tops: dict[str, bool] = {}
    for job in plan.jobs:
        name, slash, _ = job.target[len(place.path) + 1 :].partition("/")
        tops[f"{place.path}/{name}"] = bool(slash)
    # One listing for many names, and one lookup for a few in what may be a large directory.
    if len(tops) > _FEW:
        kinds = {entry["name"]: entry["type"] for entry in place.fs.ls(place.path)}
    else:
        kinds = {path: place.kind(path) for path in tops}
    for path, is_folder in tops.items():
        if is_folder and kinds.get(path) == "file":
            raise _not_a_directory(place, path)
        if not is_folder and kinds.get(path) == "directory":
            raise OSError(errno.EISDIR, "Is a directory, not a file", place.label(path))


def _slashed(argument: str) -> bool:
    """Whether it can only mean a directory, and as a source means what is in it."""
    return argument.replace(os.sep, "/").rpartition("/")[2] in ("", ".", "..")


def _not_a_directory(place: Place, path: str) -> OSError:
    return OSError(errno.ENOTDIR, "Is a file, not a directory", place.label(path))
