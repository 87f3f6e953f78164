"""Which files `cp` and `mv` mean and where each goes, decided before anything is written."""

import errno
import posixpath
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ecstore.errors import UsageError
from ecstore.fs.base import Base
from ecstore.store.namespace import tree
from ecstore.transfer.endpoints.base import Contents, Side, Stored
from ecstore.transfer.endpoints.foreign import Disk, End, Pipe
from ecstore.transfer.endpoints.pool import Settled
from ecstore.transfer.node_guard import Guarded, keep_out, node_folders
from ecstore.transfer.select import Selection, check_targets, land, select
from ecstore.util.loop import run
from ecstore.util.threads import blocking

_FEW = 8


class Job(NamedTuple):
    origin: Side
    source: str
    target: str
    size: int | None


@dataclass
class Plan:
    destination: Side
    moving: bool
    code: str | None
    jobs: list[Job] = field(default_factory=list)
    refused: list[OSError] = field(default_factory=list)
    empty_folders: list[str] = field(default_factory=list)
    local_folders: set[str] = field(default_factory=set)
    """The local directories that are being moved."""


def make_plan(
    fs: Base,
    sources: Sequence[End],
    target: End,
    *,
    recursive: bool = False,
    moving: bool = False,
    code: str | None = None,
) -> Plan:
    if code is not None and not isinstance(target.side, Stored):
        raise UsageError("--code needs a DST in a pool: ecstore://POOL/PATH")
    for sides in ((source.side, target.side) for source in sources):
        if not any(isinstance(side, Stored) for side in sides):
            raise UsageError("neither side is in a pool; write one of them as ecstore://POOL/PATH")
        if moving and not all(isinstance(side, Stored | Disk) for side in sides):
            raise UsageError("mv works on pools and local paths; for anything else, use cp")
    if moving:
        settled = Settled(fs)
        sources = [s._replace(side=settled) if isinstance(s.side, Stored) else s for s in sources]
    return run(_Planner(fs, target, Plan(target.side, moving, code), recursive).plan(sources))


class _Planner:
    def __init__(self, fs: Base, target: End, plan: Plan, recursive: bool) -> None:
        self._fs = fs
        self._target = target
        self._plan = plan
        self._recursive = recursive
        self._piped = isinstance(target.side, Pipe)
        self._nodes: Guarded = {}

    async def plan(self, sources: Sequence[End]) -> Plan:
        plan, target = self._plan, self._target
        chosen = [(source, await self._select(source)) for source in sources]
        if plan.moving and any(isinstance(end.side, Disk) for end in (*sources, target)):
            # A move from or into a node's folder would change its keys under their pool.
            self._nodes = await blocking(lambda: node_folders(self._fs._client.definitions()))
        there = await target.side.look(target.path, 0)
        is_directory = bool(there.folders)
        many = len(chosen) > 1 or chosen[0][1].root is None
        into = not self._piped and (is_directory or many or target.slashed)
        for source, selection in chosen:
            plan.refused += selection.found.refused
            for root in selection.paths:
                is_folder = root in selection.found.folders
                self._check_source(End(source.side, root), is_folder, into)
                if there and not is_directory and (into or is_folder):
                    raise _not_a_directory(target)
                contents_only = source.slashed and selection.root is not None
                await self._add(source.side, root, selection.found, into and not contents_only)
        if not self._piped:
            same = {job.source for job in plan.jobs if _both_stored(job.origin, target.side)}
            check_targets(target.side, [(job.source, job.target) for job in plan.jobs], same)
        if plan.moving and isinstance(target.side, Disk):
            await blocking(self._keep_targets_out_of_nodes)
        if is_directory and isinstance(target.side, Stored):
            await self._refuse_clashes()
        elif isinstance(target.side, Stored):
            await self._refuse_file_above()
        return plan

    async def _select(self, source: End) -> Selection:
        try:
            chosen = await select(
                source.side, source.path, False, None, wary=True, slashed=source.slashed
            )
        except FileNotFoundError as error:
            raise FileNotFoundError(errno.ENOENT, error.strerror, source.label) from None
        if source.slashed and chosen.root in chosen.found.files:
            raise _not_a_directory(source)
        return chosen

    def _check_source(self, source: End, is_folder: bool, into: bool) -> None:
        if isinstance(source.side, Pipe) and into:
            raise UsageError(f"a pipe has no name; give one: {self._target.label}/NAME")
        if is_folder and (self._piped or not self._recursive):
            step = "name a file in it" if self._piped else "add -r to copy it"
            raise OSError(errno.EISDIR, f"Is a directory; {step}", source.label)

    async def _add(self, side: Side, root: str, named: Contents, inside: bool) -> None:
        plan, target = self._plan, self._target.path
        base = posixpath.join(target, posixpath.basename(root)) if inside else target
        if _both_stored(side, plan.destination) and f"{base}/".startswith(f"{root}/"):
            raise ValueError(
                f"{side.label(root)} cannot go onto or into itself; choose another target"
            )
        is_folder = root in named.folders
        if plan.moving and isinstance(side, Disk):
            await blocking(keep_out, root, self._nodes)
            plan.local_folders.update([root] if is_folder else ())
        # In a pool, a file can have others under it.
        deep = is_folder or (self._recursive and not self._piped and isinstance(side, Stored))
        found = await side.look(root, None) if deep else Contents({root: named.files[root]})
        pairs = land((side, plan.destination), root, found.files, target, inside=inside)
        plan.jobs += [Job(side, file, there, found.files[file]) for file, there in pairs]
        plan.refused += found.refused
        plan.empty_folders += map(side.label, found.empty_folders)

    def _keep_targets_out_of_nodes(self) -> None:
        for job in self._plan.jobs:
            keep_out(job.target, self._nodes)

    async def _refuse_file_above(self) -> None:
        pool, path = self._fs._locate(self._target.path)
        if above := await tree.file_above(pool.catalog, path):
            raise _not_a_directory(End(self._target.side, pool.catalog.full_path(above)))

    async def _refuse_clashes(self) -> None:
        """A pool would take a file and a directory of one name, but no disk could hold them."""
        side, folder = self._target.side, self._target.path
        tops: dict[str, bool] = {}
        for job in self._plan.jobs:
            name, slash, _ = job.target[len(folder) + 1 :].partition("/")
            tops[f"{folder}/{name}"] = bool(slash)
        # One listing for many names, and one lookup for a few in what may be a large directory.
        there = Contents()
        for path, depth in [(folder, 1)] if len(tops) > _FEW else [(top, 0) for top in tops]:
            there.add(await side.look(path, depth))
        for path, is_folder in tops.items():
            if is_folder and path in there.files:
                raise _not_a_directory(End(side, path))
            if not is_folder and path in there.folders:
                raise OSError(errno.EISDIR, "Is a directory, not a file", side.label(path))


def _both_stored(origin: Side, destination: Side) -> bool:
    return isinstance(origin, Stored) and isinstance(destination, Stored)


def _not_a_directory(end: End) -> OSError:
    return OSError(errno.ENOTDIR, "Is a file, not a directory", end.label)
