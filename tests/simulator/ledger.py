"""Watches the wire: what each node was given, and what faults have since taken from it.

What the store itself deletes stays in the ledger, so that it can never excuse a loss.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from ecstore.format import keys, names
from ecstore.format.index import Head, Index
from ecstore.format.records import Manifest
from ecstore.store.data.layout import Striped
from tests.simulator.clock import Violation


@dataclass(eq=False)
class Version:
    path: str
    key: str
    """Its manifest's, or what that would be if it were not a row."""
    entry: keys.Entry
    striped: Striped | None
    heads: list[str] = field(default_factory=list)
    """The keys of the indexes that have it as a row."""
    repeats: bool = False
    """Whether an earlier version says the same, at the same place in the order."""
    was_doomed: bool = False

    @property
    def records(self):
        """The keys by which a node may hold it."""
        return self.heads or [self.key]

    def is_on(self, disk):
        return any(key in disk.node.values for key in self.records)

    def segments(self):
        """For each segment, its shards' keys."""
        striped = self.striped
        for index in range(striped.segments if striped else 0):
            yield [keys.shard_key(striped.id, index, s) for s in range(striped.code.n)]


@dataclass
class SentIndex:
    key: str
    parts: list[str]
    rows: list[Version]
    pages: int


ON_VOTERS = (names.NAMES, keys.INDEX, keys.PAGES)


def _nothing(disk, key):
    return False


def _says(entry):
    return entry.order, entry.live, entry.size


def entry_of(key):
    return keys.parse_entry(key.rpartition("/")[2]) if key.startswith(names.NAMES) else None


class Ledger:
    def __init__(self, codes):
        self.versions = {}
        self.indexes = {}
        """By the key of the head."""
        self.given_up = set()
        """The ids of the indexes that an operator has chosen to do without."""
        self.originals = {}
        self.copies = defaultdict(dict)
        """By key, the disks that were given it, and whether each one's copy is still whole."""
        self._marked = set()
        """The disks that were given a marker. Until then, nobody reads what they hold."""
        self._codes = codes
        self.voters = set()
        self._retired_slots = set()
        self._emptied = set()
        """The disks and keys that were deleted while the disk had no vote."""
        self._removed = set()
        """The disks and keys that the store has deleted, and not written again."""
        self.packs = {}
        """By id, the index that published each."""

    def sent(self, key, value):
        """Returns the versions of which this is the first sight."""
        if not value:  # stands in for a manifest that is lost, so that no older one wins
            return []
        known = key in self.originals
        if self.originals.setdefault(key, value) != value:
            if key.startswith(keys.PAGES) and not self._is_whole(key, _nothing):
                return []  # some of a damaged part's pages may be whole, so it is copied as it is
            raise Violation(f"rewritten: {key} was sent with other bytes than at first")
        if not known and key.startswith(names.NAMES):
            return [self._publish(Manifest.decode(value))]
        if not known and key.startswith(keys.INDEX):
            return self._publish_index(key, Index(Head.decode(value)))
        return []

    def landed(self, disk, key, value):
        self.copies[key][disk] = value == self.originals.get(key)
        self._removed.discard((disk, key))
        self._emptied.discard((disk, key))
        for part in self.indexes[key].parts if key in self.indexes and value else ():
            if disk not in self.copies[part] and not disk.retired:
                raise Violation(f"published early: {disk.name} gets {key} before {part}")
        if keys.parse_identity([key]).pools:
            self._marked.add(disk)

    def copied(self, source, target):
        self.originals[target] = self.originals[source]

    def deleting(self, disk, key, members):
        """`members` are the disks that vote."""
        if key not in disk.node.values or disk.retired:
            return
        self._removed.add((disk, key))
        if disk not in members:
            if key.startswith(ON_VOTERS):
                self._emptied.add((disk, key))
            return
        if key in self.versions:
            self._check_loss(disk, self.versions[key], members)
        if (name := keys.parse_head_key(key)) and name.id in self.given_up:
            return
        for row in self.indexes[key].rows if key in self.indexes else ():
            self._check_loss(disk, row, members)

    def retire_slots(self, slots, floors):
        """A drain must leave behind no acknowledged version that faults have spared."""
        before, self._retired_slots = self._retired_slots, slots
        for version in self.versions.values() if slots - before else ():
            is_last = all(other.entry <= version.entry for other in self.of_path(version.path))
            is_due = is_last and floors[version.path].rank == version.entry.write
            shards = [key for segment in version.segments() for key in segment]
            spared = all(map(self._is_spared, [*shards, *version.records]))
            if is_due and spared and not version.was_doomed and self.is_doomed(version):
                raise Violation(f"lost: a slot is retired with shards that {version.entry} needs")
        self.note_doom()

    def is_doomed(self, version, without=_nothing):
        """Whether faults took more than the version can survive, counting those `without` names."""
        if any(self.is_unreadable(key, without) for key in version.records):
            return True
        retired = () if self._retired_slots and self.is_relocated(version) else self._retired_slots

        def whole(index, shards):
            slot_of = version.striped.striping.slot_of
            present = (s for s in range(len(shards)) if slot_of(index, s) not in retired)
            return [shard for shard in present if self._is_whole(shards[shard], without)]

        return not all(
            version.striped.code.decodes(whole(*each)) for each in enumerate(version.segments())
        )

    def is_relocated(self, version):
        entry, others = version.entry, self.of_path(version.path)
        return any(other.entry > entry and other.entry.order == entry.order for other in others)

    def is_unreadable(self, record, without=_nothing):
        """Whether faults have left no whole copy of a manifest, or of some key of an index."""
        parts = self.indexes[record].parts if record in self.indexes else ()
        needed = (record, *parts) if self.copies[record] else ()
        return not all(self._is_whole(key, without) for key in needed)

    def can_afford(self, without):
        if any(self.is_unreadable(k, without) > self.is_unreadable(k) for k in self.indexes):
            return False
        return not any(
            self.is_doomed(version, without) and not self.is_doomed(version)
            for version in self.versions.values()
        )

    def note_doom(self):
        for version in self.versions.values():
            version.was_doomed = version.was_doomed or self.is_doomed(version)

    def of_path(self, path):
        return [version for version in self.versions.values() if version.path == path]

    def check_exposure(self):
        """No domain may ever have held more shards of a secret and its copies than it allows."""
        seen, first_with = defaultdict(set), {}
        for version in self.versions.values():
            for shards in version.segments():
                secrecy = version.striped.code.secrecy
                for key in shards if secrecy else ():
                    original = first_with.setdefault(self.originals.get(key, key), key)
                    for disk in self.copies[key]:
                        view = seen[original.rpartition(".")[0], disk.domain]
                        view.add(original)
                        if len(view) > secrecy:
                            raise Violation(f"overexposed: {disk.domain} saw {sorted(view)}")

    def _is_whole(self, key, without):
        copies = self.copies[key]
        whole = [
            disk
            for disk, is_whole in copies.items()
            if is_whole and disk in self._marked and not (disk.retired or without(disk, key))
        ]
        if len(whole) < len(copies) and key.startswith(ON_VOTERS):
            return any(disk in self.voters and (disk, key) not in self._emptied for disk in whole)
        return bool(whole)

    def _is_spared(self, key):
        return all(whole and not disk.retired for disk, whole in self.copies[key].items())

    def _check_loss(self, disk, version, members):
        """A node may lose a version for a newer one, and a tombstone once it hides nothing."""
        entry, others = version.entry, self.of_path(version.path)
        newer = [key for other in others if other.entry > entry for key in other.records]
        if any(disk in self.copies[key] for key in newer):
            return
        if any(disk in self.copies[k] and (disk, k) not in self._removed for k in version.heads):
            return
        if entry.live:
            raise Violation(f"unsafe delete: {disk.name} loses {entry} and has nothing newer")
        if any(v.entry < entry and v.entry.live and any(map(v.is_on, members)) for v in others):
            raise Violation(f"unsafe delete: the tombstone {entry} goes before what it hides")

    def _publish_index(self, key, index):
        parts = [keys.part_key(index.name.id, part) for part in range(len(index.part_sizes))]
        sent = self.indexes[key] = SentIndex(key, parts, [], len(index.pages))
        new = []
        for page in index.pages:
            held = index.head.attachment if page.part is None else self.originals[parts[page.part]]
            for row in page.decode(held[page.start : page.start + page.size])[0]:
                manifest = row.manifest(index.head.pool_id)
                if (version := self.versions.get(manifest.key)) is None:
                    new.append(version := self._publish(manifest))
                    if manifest.pack and self.packs.setdefault(manifest.pack.id, key) != key:
                        raise Violation(
                            f"published late: a second index adds to {manifest.pack.id}"
                        )
                version.heads.append(key)
                sent.rows.append(version)
        return new

    def _publish(self, manifest):
        key, striping = manifest.key, manifest.striping
        repeats = any(_says(v.entry) == _says(manifest.entry) for v in self.of_path(manifest.path))
        striped = striping and Striped(manifest, striping, self._codes[striping.code])
        version = Version(manifest.path, key, manifest.entry, striped, repeats=repeats)
        self.versions[key] = version
        for shards in version.segments():
            stored = [shard for shard, each in enumerate(shards) if self.copies[each]]
            if not striped.code.survives(stored, int(striped.code.tolerance > 1)):
                raise Violation(f"published early: {manifest.entry} has only shards {stored}")
        if striping and striping.secret and (manifest.digest or striped.digest):
            raise Violation("overexposed: a secret's manifest holds its digest")
        version.was_doomed = self.is_doomed(version)
        return version
