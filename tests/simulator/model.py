"""What each path may hold. Every content has a size of its own, so a size names a content."""

from collections import defaultdict
from typing import NamedTuple

from ecstore.format import keys
from tests.simulator.clock import Violation


class Change(NamedTuple):
    """A write or a delete that a user asked for, and that began to publish."""

    rank: tuple
    size: int | None
    """None for a delete."""


NEVER_WRITTEN = Change((-1,), None)


def _change_of(entry):
    rank = (*entry.write, "moved") if entry.generation == keys.MOVED else entry.write
    return Change(rank, entry.size if entry.live else None)


class Model:
    """A path holds its last acknowledged change, or a higher one that may have taken effect.

    Repair, recode, replace and gc are absent from it, since they must change nothing.
    """

    def __init__(self):
        self.contents = {}
        self.secrets = set()
        self.changes = defaultdict(lambda: [NEVER_WRITTEN])
        self.floors = defaultdict(lambda: NEVER_WRITTEN)
        self.refused = defaultdict(dict)
        """By folder and key, the tombstones that a full disk has refused."""
        self.index_was_refused = False
        """Whether a full disk has refused any part of an index."""
        self.unrecorded = {}
        """By path, the highest delete that went ahead with no majority for its tombstone."""
        self.transactions = []
        """The paths and changes of each."""

    def snapshot(self):
        """The floors as a call starts, which is all that it is bound by."""
        return self.floors.copy()

    def begin(self, path, entry):
        self.changes[path].append(change := _change_of(entry))
        return change

    def settle_alone(self, path, tombstone):
        """Full nodes have no room for its whole index, so its transaction may show in part."""
        if self.index_was_refused:
            alone = path, _change_of(tombstone)
            self.transactions = [made for made in self.transactions if alone not in made]

    def begin_move(self, path, tombstone, size):
        """A move deletes the write that it copied, and no other."""
        writes = [change for change in self.changes[path] if change.size == size]
        named = [change for change in writes if change.rank == tombstone[:2]]
        change = Change((*max(named or writes).rank, "moved"), None)
        self.changes[path].append(change)
        return change

    def acknowledge(self, path, change):
        self.floors[path] = max(self.floors[path], change, key=lambda each: each.rank)

    def rely_on(self, path, size, floors):
        """What was found is settled, and with it the whole of a transaction that made it."""
        change = self.check(path, size, floors)
        self.acknowledge(path, change)
        if sum(each.size == size for each in self.possible(path, floors)) == 1:
            for made in (made for made in self.transactions if (path, change) in made):
                for each in made:
                    self.acknowledge(*each)

    def check_transactions(self, sizes):
        """Once repair has settled all, each has taken effect for all its paths or for none."""
        floors = self.snapshot()
        for path, size in sizes.items():
            self.rely_on(path, size, floors)
        for path, size in sizes.items():
            if all(change.size != size for change in self.possible(path, self.floors)):
                raise Violation(f"half a transaction: {path:.9} is left with size {size}")

    def check_outranks(self, path, change, floors):
        if change.rank < self._floor(path, floors):
            raise Violation(f"lost: a change to {path:.9} ranks below one acknowledged before it")

    def possible(self, path, floors):
        return [change for change in self.changes[path] if change.rank >= self._floor(path, floors)]

    def check(self, path, size, floors):
        """Returns the lowest change that explains finding this size, or nothing, at a path."""
        possible = self.possible(path, floors)
        if matches := [change for change in possible if change.size == size]:
            return min(matches, key=lambda change: change.rank)
        problem = "false absence" if size is None else "stale"
        sizes = [change.size for change in possible]
        raise Violation(f"{problem}: {path:.9} shows size {size}, not one of {sizes}")

    def check_bytes(self, size, start, end, data):
        if data != self.contents[size][start:end]:
            raise Violation(f"wrong bytes: [{start}:{end}] of the content of size {size}")

    def _floor(self, path, floors):
        """A delete that found no room for its tombstone leaves nothing to outrank."""
        rank = floors[path].rank
        return NEVER_WRITTEN.rank if rank <= self.unrecorded.get(path, ()) else rank

    def check_directory(self, directory, exists, floors):
        under = [path for path in self.changes if path.startswith(directory + "/")]
        live = [[c.size is not None for c in self.possible(path, floors)] for path in under]
        if exists and not any(map(any, live)):
            raise Violation(f"stale: the directory {directory} is back")
        if not exists and any(map(all, live)):
            raise Violation(f"false absence: the directory {directory} is not shown")
