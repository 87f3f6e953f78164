"""Once faults stop, repair must converge and gc must leave exactly the live files."""

from contextlib import suppress
from functools import partial

from ecstore.errors import StorageError, UnavailableError
from ecstore.format import keys, names
from ecstore.maintenance.relocation.rings import ring_of
from tests.simulator import calls, changes
from tests.simulator.clock import Violation
from tests.simulator.faults import LATEST
from tests.simulator.operators import finish_changes, look_at_pool
from tests.simulator.world import GRACE

_MOST_COLLECTIONS = 5


def heal(world, was_changed):
    world.note("healing")
    world.clock.wait(LATEST + 10)
    client = look_at_pool(world) if was_changed else world.client()
    for slot, disk in world.by_slot.items():
        if disk.wiped and slot not in world.replacing and not _can_be_removed(world, slot):
            world.replacing[slot] = world.new_disk()
    for slot in list(world.replacing):
        try:
            _replace(client, slot)
        except ValueError as error:
            if not calls.is_refused_for_secrecy(error):
                raise
            world.replacing[slot] = world.new_disk()
            _replace(client, slot)
    for disk in [disk for disk in world.moving if disk in world.slots]:
        client = look_at_pool(world)
        client.run(changes.move_node(client, disk, world.moving[disk]))
    if was_changed and not _has_unreadable_index(world):
        finish_changes(world)
    client = world.client()
    if _has_unreadable_index(world):
        world.count("index lost to faults beyond the budget")
        with suppress(UnavailableError):
            client.run(calls.repair(client, True))
        _read_or_fail(client, list(world.model.changes))
    else:
        _converge(client)
    world.ledger.check_exposure()


def _can_be_removed(world, slot):
    """Whether the removal of a dead node has begun, and can be finished without it."""
    begun = any(s.id == slot and s.leaving and not s.joining for s in world.descriptor.slots)
    doomed = any(version.was_doomed for version in world.ledger.versions.values())
    return begun and not doomed and world.is_majority(world.members())


def _converge(client):
    world = client.world
    report = client.run(calls.repair(client, True))
    if report.damaged_indexes:
        _give_up_unneeded(client, report)
        report = client.run(calls.repair(client, True))
    # The keys are compared at the end anyway, so a second scrub is not worth every seed's time.
    if report.unrepaired or report.lost or (report.damage and world.chance.random() < 0.2):
        report = client.run(calls.examine(client))
    held_back = _held_back(world)
    excused = [*_excused(world, report), *held_back]
    paths = [path for path in list(world.model.changes) if path not in excused]
    if report.offline or _ailing(world, report).difference(excused, ["vault"] * bool(held_back)):
        raise Violation(f"repair does not converge: {report.damage} {report.errors}")
    sizes = {path: client.run(calls.read(client, path)) for path in paths}
    world.model.check_transactions(sizes)
    _read_or_fail(client, excused)
    # A tombstone goes only once it is alone, and gc makes its age start anew when it drops a row.
    for _ in range(_MOST_COLLECTIONS):
        world.clock.wait(1.5 * GRACE + world.longest_keep)
        client.run(calls.collect(client, True))
        if not (garbage := _check_keys(world, sizes, excused)):
            return
    raise Violation(f"garbage: gc leaves {garbage}")


def _give_up_unneeded(client, report):
    """What a merge or a failed write left on a minority may have lost its last whole copy."""
    for index in sorted({damaged.index for damaged in report.damaged_indexes}):
        client.world.ledger.given_up.add(index)
        client.run(calls.give_up(client, index))


def _read_or_fail(client, paths):
    for path in paths:
        try:
            client.run(calls.read(client, path))
        except StorageError:
            client.world.count("file lost to faults beyond the budget")


def _stored_indexes(world):
    indexes = world.ledger.indexes.values()
    return [each for each in indexes if _holders(world, each.key)]


def _holders(world, key):
    return [disk for disk in world.voters() if key in disk.node.values]


def _has_unreadable_index(world):
    """Of those that a majority was given, and so may have been acknowledged."""
    ledger = world.ledger
    return any(
        ledger.is_unreadable(each.key) and world.is_majority(ledger.copies[each.key])
        for each in _stored_indexes(world)
    )


def _held_back(world):
    """The paths of the indexes that repair leaves on a minority, since a file of them is lost."""
    return [
        row.path
        for each in _stored_indexes(world)
        if not world.is_majority(_holders(world, each.key))
        and any(row.was_doomed for row in each.rows)
        for row in each.rows
    ]


def _replace(client, slot):
    """With every node up, only a file that faults doomed may stand in the way."""
    try:
        client.run(calls.replace_node(client, slot))
    except UnavailableError as error:
        doomed = any(version.was_doomed for version in client.world.ledger.versions.values())
        if not (doomed and "without the old node" in error.problem):
            raise
        client.world.count("replacement went on without a doomed file")
        client.run(calls.replace_node(client, slot, True))


def _ailing(world, report):
    """Without a whole manifest, a hashed name is reported by its folder."""
    paths = {names.folder_of(path): path for path in world.model.changes}
    found = [fault.path for fault in report.damage] if report.unrepaired else []
    inside = (path.removeprefix("vault/") for path in (*found, *report.lost, *report.errors))
    return {paths.get(path, path) for path in inside}


def _excused(world, report):
    """The paths that faults took too much of, or whose secrecy forbids a repair."""
    ledger, excused = world.ledger, []
    for path in list(world.model.changes):
        stored = [
            version for version in ledger.of_path(path) if any(map(version.is_on, world.voters()))
        ]
        stored.sort(key=lambda version: version.entry)
        matter = stored if world.longest_keep else stored[-1:]
        secret = any(v.striped and v.striped.code.secrecy for v in matter)
        shared = any(disk.domain != disk.name for disk in world.disks.values())
        damaged = path in _ailing(world, report)
        if any(map(ledger.is_doomed, matter)) or (secret and shared and damaged):
            excused.append(path)
    return excused


def _check_keys(world, sizes, excused):
    """Each node holds each live file's manifest or row and its shards, as first written.

    Returns something else that a node holds, if there is any.
    """
    ledger, current = world.ledger, []
    for path, size in sizes.items():
        stored = [v for v in ledger.of_path(path) if v.is_on(world.voters()[0])]
        newest = max(stored, key=lambda version: version.entry, default=None)
        if size != (newest.entry.size if newest and newest.entry.live else None):
            raise Violation(f"lost: gc changed {path:.9}")
        current += [newest] * (size is not None)
    for version in current:
        if version.striped and set(ring_of(version.striped).slots) - set(world.by_slot):
            raise Violation(f"repair does not converge: {version.entry} names a retired slot")
    garbage = None
    for slot, disk in world.by_slot.items():
        values = disk.node.values
        for key in sorted(wanted := _keys_of(world, current, slot)):
            if key not in values or values[key].value != ledger.originals[key]:
                raise Violation(f"lost: after repair and gc, {disk.name} has no whole {key}")
        garbage = garbage or _garbage_on(world, disk, wanted, current, excused)
    return garbage


def _keys_of(world, versions, slot):
    found, values = set(), world.by_slot[slot].node.values
    votes = world.by_slot[slot] in world.voters()
    for version in versions:
        if votes:
            found.update([key for key in version.records if key in values] or version.records[-1:])
        for index, shards in enumerate(version.segments()):
            slot_of = partial(version.striped.striping.slot_of, index)
            found.update(key for shard, key in enumerate(shards) if slot_of(shard) == slot)
    indexes = world.ledger.indexes
    return found.union(*(indexes[key].parts for key in found if key in indexes))


def _garbage_on(world, disk, wanted, current, excused):
    ledger = world.ledger
    spared = [version for path in excused for version in ledger.of_path(path)]
    ids = [v.striped.id if v.striped else v.entry.version_id for v in spared]
    ids += [keys.parse_head_key(key).id for version in spared for key in version.heads]
    notes = [keys.nonce_key(v.striped.id, v.striped.striping.nonce) for v in current if v.striped]
    for key in disk.node.values:
        if key.startswith((keys.POOL, keys.CODES, *notes)) or any(each in key for each in ids):
            continue
        if key not in wanted:
            return f"{key} on {disk.name}"
        for row in ledger.indexes[key].rows if key in ledger.indexes else ():
            if row not in current:
                return f"the row {row.key} on {disk.name}"
    for pack in {v.striped.id for v in current if v.entry.kind == keys.PACKED}.difference(ids):
        if any(
            v.striped and v.striped.id == pack and v not in current
            for v in ledger.versions.values()
        ):
            return f"dead bytes in the pack {pack}"
    return None
