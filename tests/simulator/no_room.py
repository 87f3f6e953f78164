"""What a delete may do once a full disk has refused its tombstone."""

from ecstore.format import keys, names
from tests.simulator.ledger import entry_of


def note_refusal(world, key):
    world.model.index_was_refused |= key.startswith((keys.INDEX, keys.PAGES))
    version = world.ledger.versions.get(key)
    if version and not version.entry.live:
        world.model.refused[names.folder_of(version.path)][key] = version


def is_excused(world, key):
    """Whether a manifest may go although its node holds nothing newer."""
    entry, refused = entry_of(key), world.model.refused.get(key.rpartition("/")[0] + "/", {})
    above = [version for version in refused.values() if entry and version.entry >= entry]
    if not above:
        return False
    tombstone = max(above, key=lambda version: version.entry)
    if not world.is_majority([disk for disk in world.members() if tombstone.is_on(disk)]):
        rank, unrecorded = (*tombstone.entry[:2], "moved"), world.model.unrecorded
        unrecorded[tombstone.path] = max(rank, unrecorded.get(tombstone.path, rank))
        # A manifest that arrives after such a delete shows a file that has no shards.
        for version in world.ledger.of_path(tombstone.path):
            version.was_doomed |= version.entry < tombstone.entry
    return True
