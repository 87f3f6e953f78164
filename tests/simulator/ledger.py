"""Watches the wire: what each node was given, and what faults have since taken from it.

What the store itself deletes stays in the ledger, so that it can never excuse a loss.
"""

from collections import defaultdict
from dataclasses import dataclass

from ecstore.format import keys, names
from ecstore.format.records import Manifest
from ecstore.store.data.layout import Striped
from tests.simulator.clock import Violation


@dataclass
class Version:
    path: str
    key: str
    entry: keys.Entry
    striped: Striped | None
    was_doomed: bool = False

    def segments(self):
        """For each segment, its shards' keys."""
        striped = self.striped
        for index in range(striped.segments if striped else 0):
            yield [keys.shard_key(self.entry.version_id, index, s) for s in range(striped.code.n)]


def entry_of(key):
    return keys.parse_entry(key.rpartition("/")[2]) if key.startswith(names.NAMES) else None


class Ledger:
    def __init__(self, codes):
        self.versions = {}
        self.originals = {}
        self.copies = defaultdict(dict)
        """By key, the disks that were given it, and whether each one's copy is still whole."""
        self._marked = set()
        """The disks that were given a marker. Until then, nobody reads what they hold."""
        self._codes = codes
        self._copied_from = {}

    def sent(self, key, value):
        """Returns the version, if this is the first sight of its manifest."""
        if not value:  # stands in for a manifest that is lost, so that no older one wins
            return None
        known = key in self.originals
        if self.originals.setdefault(key, value) != value:
            raise Violation(f"rewritten: {key} was sent with other bytes than at first")
        return None if known or not key.startswith(names.NAMES) else self._publish(key, value)

    def landed(self, disk, key, value):
        self.copies[key][disk] = value == self.originals.get(key)
        if keys.parse_identity([key]).pools:
            self._marked.add(disk)

    def copied(self, source, target):
        self.originals[target] = self.originals[source]
        self._copied_from[target] = self._copied_from.get(source, source)

    def deleting(self, disk, key, members):
        entry = entry_of(key)
        if entry is None or disk not in members or key not in disk.node.values:
            return
        folder = key.rpartition("/")[0]
        others = [v for v in self.versions.values() if v.key.rpartition("/")[0] == folder]
        if any(v.entry > entry and disk in self.copies[v.key] for v in others):
            return
        if entry.live:
            raise Violation(f"unsafe delete: {disk.name} loses {entry} and has nothing newer")
        if any(
            v.entry < entry and v.entry.live and v.key in member.node.values
            for v in others
            for member in members
        ):
            raise Violation(f"unsafe delete: the tombstone {entry} goes before what it hides")

    def is_doomed(self, version, without=lambda disk, key: False):
        """Whether faults took more than the version can survive, counting those `without` names."""

        def is_whole(key):
            copies = [(d, whole) for d, whole in self.copies[key].items() if d in self._marked]
            return any(whole and not (d.retired or without(d, key)) for d, whole in copies)

        if self.copies[version.key] and not is_whole(version.key):
            return True
        return not all(
            version.striped.code.decodes([s for s, key in enumerate(shards) if is_whole(key)])
            for shards in version.segments()
        )

    def can_afford(self, without):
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
        seen = defaultdict(set)
        for version in self.versions.values():
            for shards in version.segments():
                secrecy = version.striped.code.secrecy
                for key in shards if secrecy else ():
                    original = self._copied_from.get(key, key)
                    for disk in self.copies[key]:
                        view = seen[original.rpartition(".")[0], disk.domain]
                        view.add(original)
                        if len(view) > secrecy:
                            raise Violation(f"overexposed: {disk.domain} saw {sorted(view)}")

    def _publish(self, key, value):
        manifest = Manifest.decode(value)
        striping = manifest.striping
        striped = striping and Striped(manifest, striping, self._codes[striping.code])
        version = self.versions[key] = Version(manifest.path, key, manifest.entry, striped)
        for shards in version.segments():
            stored = [shard for shard, each in enumerate(shards) if self.copies[each]]
            if not striped.code.survives(stored, int(striped.code.tolerance > 1)):
                raise Violation(f"published early: {manifest.entry} has only shards {stored}")
        if striping and striping.secret and manifest.digest:
            raise Violation("overexposed: a secret's manifest holds its digest")
        version.was_doomed = self.is_doomed(version)
        return version
