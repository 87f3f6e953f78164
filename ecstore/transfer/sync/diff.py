"""Compares two inventories. No I/O."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from ecstore.format.keys import Entry
from ecstore.transfer.endpoints.base import Item
from ecstore.transfer.local.walk import parents
from ecstore.transfer.sync.inventory import Inventory
from ecstore.util.files import PARTIAL_NAME
from ecstore.util.local_names import canonical

Fold = Callable[[str], str]
"""Gives one spelling to all the names that the target takes for the same."""

_LEFT_ALONE = "something that sync must leave alone is in its way"


@dataclass
class Diff:
    pairs: dict[str, Item | None] = field(default_factory=dict)
    """The source's files, each with what the target has under that name."""
    blocked: dict[str, str] = field(default_factory=dict)
    """Those that can be copied only after the deletions, and what is in their way."""
    refused: dict[str, str] = field(default_factory=dict)
    extra: list[str] = field(default_factory=list)
    """What `delete` removes from the target."""
    folders: list[str] = field(default_factory=list)
    """The source's recorded folders that nothing is in the way of."""
    blocked_folders: list[str] = field(default_factory=list)
    extra_folders: list[str] = field(default_factory=list)
    """Those that `delete` removes from the target, if that leaves nothing in them."""
    folders_in_the_way: list[str] = field(default_factory=list)
    leftovers: list[str] = field(default_factory=list)
    """Partial downloads."""
    kept: dict[str, str] = field(default_factory=dict)
    """Links and special files in the target, which stay: the source could not have held them."""


def loosely(name: str) -> str:
    """As the disks see it that ignore case and the way in which accents are written."""
    return unicodedata.normalize("NFD", canonical(name)).upper().casefold()


def lookalikes(source: Inventory, target: Inventory) -> Iterator[list[str]]:
    """The groups of names, folders included, that some disks take for one."""
    names = {*source.files, *target.files, *target.others, *target.excluded, *target.folders}
    groups: dict[str, list[str]] = {}
    for name in names | _folders_of(source.files) | source.folders:
        groups.setdefault(loosely(name), []).append(name)
    # A disk that holds two of them has shown that it tells them apart.
    return (
        group
        for group in groups.values()
        if len(group) > 1 and sum(n in target.files or n in target.folders for n in group) < 2
    )


def adopt_spellings(disk: Inventory, pool: Inventory) -> None:
    """Call each local file what the pool does, so that it is not stored under a second spelling."""
    for name in pool.files:
        if (usual := canonical(name)) not in pool.files and usual in disk.files:
            disk.files[name] = disk.files.pop(usual)


def drop_older_spellings(pool: Inventory) -> dict[str, str]:
    """Of the names that come to the same bytes on a disk, keep the latest. Returns the rest."""
    groups: dict[str, list[tuple[int, str]]] = {}
    for name, file in pool.files.items():
        if isinstance(file, Entry) and not name.isascii():
            groups.setdefault(canonical(name), []).append((file.stamp, name))
    older = [name for group in groups.values() for _, name in sorted(group)[:-1]]
    for name in older:
        del pool.files[name]
    return dict.fromkeys(older, "the pool has a later file of this name, in another spelling")


def make_plan(source: Inventory, target: Inventory, *, to_disk: bool, fold: Fold = str) -> Diff:
    plan = Diff()
    wanted = Counter(map(fold, source.files))
    recorded = set(map(fold, source.records))
    implied = _folders_of(wanted) | _folders_of(recorded)
    needed_folders = implied | recorded
    # Of these, and of all below them, the source says nothing.
    silent = *source.others, *source.unlisted, *source.guarded, *source.excluded, *source.vanished
    unknown = {fold(canonical(name)) for name in silent}
    for name in sorted((*target.files, *target.others)):
        key = fold(name)
        if name in target.files and key in wanted:
            continue
        if name in target.files and to_disk and PARTIAL_NAME.fullmatch(name.rpartition("/")[2]):
            plan.leftovers.append(name)
        elif not unknown.isdisjoint(_self_and_parents(fold(canonical(name)))):
            continue
        elif (
            name in target.files
            or key in needed_folders
            or wanted.keys() & set(_self_and_parents(key))
        ):
            plan.extra.append(name)
        else:
            plan.kept[name] = target.others[name]

    theirs = {fold(name): file for name, file in target.files.items()}
    to_delete = set(map(fold, plan.extra))
    movable = _Obstacles(to_delete, set(map(fold, target.folders)) - needed_folders)
    staying = (theirs.keys() | set(map(fold, target.others))) - to_delete - wanted.keys()
    staying -= set(map(fold, plan.leftovers))
    fixed = _Obstacles(
        staying | set(map(fold, (*target.excluded, *target.unlisted, *target.guarded)))
    )
    for name in sorted(source.files):
        key = fold(name)
        if wanted[key] > 1:
            plan.refused[name] = "the target cannot tell its name from another file's"
        elif to_disk and key in needed_folders:
            plan.refused[name] = "the source has a folder of the same name"
        elif fixed.blocking(key):
            plan.refused[name] = _LEFT_ALONE
        else:
            plan.pairs[name] = theirs.get(key)
            if obstacle := movable.blocking(key):
                plan.blocked[name] = obstacle
    for name in source.records:
        key = fold(name)
        if name in source.unlisted or not unknown.isdisjoint(("", *parents(key))):
            continue
        if fixed.holds(key):
            if key not in implied:  # or what is in it says so
                plan.refused[name] = _LEFT_ALONE
        else:
            (plan.blocked_folders if movable.holds(key) else plan.folders).append(name)
    if source.whole or not to_disk:
        needed = needed_folders | _folders_of(unknown)
        plan.extra_folders = [
            name
            for name in sorted(target.records)
            if name
            and fold(name) not in needed
            and unknown.isdisjoint(_self_and_parents(fold(canonical(name))))
        ]
    blocked = set(map(fold, plan.blocked))
    plan.folders_in_the_way = [
        f for f in target.folders if not blocked.isdisjoint(_self_and_parents(fold(f)))
    ]
    return plan


class _Obstacles:
    def __init__(self, names: set[str], folders: Iterable[str] = ()) -> None:
        self._names = names
        self._folders = _folders_of(names).union(folders)

    def blocking(self, file: str) -> str | None:
        if file in self._folders:
            return "a folder"
        return "a file or link" if self.holds(file) else None

    def holds(self, name: str) -> bool:
        """Whether this name, or one above it, is taken."""
        return not self._names.isdisjoint(_self_and_parents(name))


def _self_and_parents(name: str) -> Iterator[str]:
    yield name
    yield from parents(name)


def _folders_of(names: Iterable[str]) -> set[str]:
    return {folder for name in names for folder in parents(name)}
