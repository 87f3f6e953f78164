"""Which files a call on many files means, and where each one goes.

A name that exists is always taken literally, even if it looks like a pattern.
"""

import errno
import glob
import os
import posixpath
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from fsspec.utils import other_paths, stringify_path

from ecstore.fs import listing
from ecstore.transfer.endpoints.base import Contents, Side, is_pattern
from ecstore.transfer.local.walk import join
from ecstore.util.tasks import map_bounded

Pairs = Sequence[tuple[str, str]]
"""Files, each with its target."""

AT_ONCE = 32


class Selection(NamedTuple):
    found: Contents
    root: str | None = None
    """The one path that was named, unless it was a pattern or one of a list."""

    @property
    def files(self) -> list[str]:
        return sorted(self.found.files)

    @property
    def paths(self) -> list[str]:
        return sorted({*self.found.files, *self.found.folders})


def is_many(paths: object) -> bool:
    return isinstance(paths, list | tuple | set)


async def select(
    side: Side,
    paths: Any,
    recursive: bool,
    maxdepth: int | None,
    *,
    wary: bool = False,
    slashed: bool = False,
) -> Selection:
    """Raises `FileNotFoundError` for a path or pattern that names nothing.

    A pattern that ends in a slash, or is `slashed` since it did, matches only directories. Deletes,
    moves and the command line are `wary`: in doubt, they take a name literally.
    """
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    if is_many(paths):
        found = Contents()
        for part in await map_bounded(
            lambda path: select(side, path, recursive, maxdepth, wary=wary),
            paths,
            AT_ONCE,
        ):
            found.add(part.found)
        return Selection(found)
    path = side.strip(paths)
    pattern = is_pattern(path, wary=wary)
    literal_possible = not pattern or side.may_be_literal(path)
    if literal_possible and (found := await side.look(path, maxdepth if recursive else 0)):
        return Selection(found, path)
    # Repeating the delete of a file named `*` must not take its neighbours.
    if pattern and wary and literal_possible and await side.was_deleted(path):
        problem = "No such file; one of this very name was deleted, so it is no pattern"
        raise FileNotFoundError(errno.ENOENT, problem, path)
    found = Contents()
    if pattern:
        found = await side.glob(await _spare_brackets(side, path, wary), maxdepth)
    if slashed or ends_in_slash(paths):
        found = Contents(folders=found.folders)
    if not found:
        raise listing.not_found(path)
    if recursive and (maxdepth is None or maxdepth > 1):
        depth = None if maxdepth is None else maxdepth - 1
        folders = sorted(found.folders)
        for below in await map_bounded(lambda each: side.look(each, depth), folders, AT_ONCE):
            found.add(below)
    return Selection(found)


async def _spare_brackets(side: Side, pattern: str, wary: bool) -> str:
    """`photos [2019]/*` means what is in that directory, and never what is in `photos 2`."""
    parts = pattern.split("/")
    for index, part in enumerate(parts):
        if "[" in part and not is_pattern(part, wary=True):
            prefix = "/".join(pattern.split("/")[: index + 1])
            if wary or (side.may_be_literal(prefix) and await side.is_directory(prefix)):
                parts[index] = glob.escape(part)
    return "/".join(parts)


def land(
    sides: tuple[Side, Side], root: str, files: Collection[str], target: str, *, inside: bool
) -> Pairs:
    """Where the files at and under `root` go, if it becomes `target` or goes `inside` that."""
    base = join(target, _carry(sides, posixpath.basename(root))) if inside else target
    return [(file, join(base, _carry(sides, file[len(root) :].lstrip("/")))) for file in files]


def _carry(sides: tuple[Side, Side], name: str) -> str:
    """A name of the first side's, as the second spells it."""
    return sides[1].own_name(sides[0].stored_name(name))


def check_targets(side: Side, pairs: Pairs, sources_there: Collection[str]) -> None:
    """Refuse what would lose a file. `sources_there` are those on the targets' own side."""
    counts = Counter(target for _, target in pairs)
    for source, target in pairs:
        side.check_target(source, target)
        if counts[target] > 1:
            raise ValueError(f"{counts[target]} files would all be written to {side.label(target)}")
        if target != source and target in sources_there:  # it could be replaced before it is read
            raise ValueError(f"{side.label(target)} is both a source and a target; use two steps")


async def pair_up(
    source_side: Side,
    source: Any,
    target_side: Side,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
    *,
    moving: bool = False,
) -> Pairs:
    """Each file to transfer and its target, by the rules of fsspec's `copy`."""
    if is_many(source) and is_many(target):
        pairs = await _zip(source_side, source, target_side, target, recursive)
    else:
        chosen = await select(source_side, source, recursive, maxdepth, wary=moving)
        files = _all_files(chosen.found)
        if moving and not recursive and chosen.found.folders:
            directory = min(chosen.found.folders)
            raise IsADirectoryError(errno.EISDIR, "Is a directory; pass recursive=True", directory)
        if is_many(target):
            pairs = await _zip(source_side, files, target_side, target, recursive)
        else:
            whole_trees = recursive and maxdepth is None
            pairs = await _gather(chosen, source, (source_side, target_side), target, whole_trees)
    check_targets(target_side, pairs, dict(pairs) if source_side is target_side else ())
    return pairs


async def _gather(
    chosen: Selection, source: Any, sides: tuple[Side, Side], target: Any, whole_trees: bool
) -> Pairs:
    """Pairs for a single target."""
    side = sides[1]
    files, stripped = chosen.files, side.strip(target)
    if chosen.root is not None:
        into = ends_in_slash(target) or await side.is_directory(stripped)
        inside = into and (files == [chosen.root] or not ends_in_slash(source))
        return land(sides, chosen.root, files, stripped, inside=inside)
    # Matched directories count towards the common prefix, which is cut off.
    if not (sources := chosen.paths if whole_trees else files):
        return []
    names = [_carry(sides, path) for path in sources]
    targets = other_paths(names, stripped, exists=len(sources) == 1, flatten=is_many(source))
    return [pair for pair in zip(sources, targets, strict=True) if pair[0] in chosen.found.files]


async def _zip(
    source_side: Side, sources: Any, target_side: Side, targets: Any, recursive: bool
) -> Pairs:
    if len(sources) != len(targets):
        raise ValueError(f"{len(sources)} sources cannot go to {len(targets)} targets")

    async def expand(pair: tuple[str, str]) -> Pairs:
        source, target = source_side.strip(pair[0]), target_side.strip(pair[1])
        if not (found := await source_side.look(source, None if recursive else 0)):
            raise listing.not_found(source)
        return land((source_side, target_side), source, _all_files(found), target, inside=False)

    expanded = await map_bounded(expand, zip(sources, targets, strict=True), AT_ONCE)
    return list(dict.fromkeys(pair for pairs in expanded for pair in pairs))


def _all_files(found: Contents) -> list[str]:
    """fsspec's calls have no way to report a file that they left out, so they take all or none."""
    if found.refused:
        raise found.refused[0]
    return sorted(found.files)


def ends_in_slash(path: Any) -> bool:
    return bool(stringify_path(path).endswith(("/", os.sep)))
