"""Once faults stop, repair must converge and gc must leave exactly the live files."""

from ecstore.errors import StorageError, UnavailableError
from ecstore.format import keys, names
from tests.simulator import calls
from tests.simulator.clock import Violation
from tests.simulator.faults import LATEST
from tests.simulator.world import GRACE


def heal(world):
    world.note("healing")
    world.clock.wait(LATEST + 10)
    client = world.client()
    for slot, disk in enumerate(world.slots):
        if disk.wiped and slot not in world.replacing:
            world.replacing[slot] = world.new_disk()
    for slot in list(world.replacing):
        try:
            _replace(client, slot)
        except ValueError as error:
            if not calls.is_refused_for_secrecy(error):
                raise
            world.replacing[slot] = world.new_disk()
            _replace(client, slot)
    client = world.client()
    report = client.run(calls.repair(client, True))
    # The keys are compared at the end anyway, so a second scrub is not worth every seed's time.
    if report.unrepaired or report.lost or (report.damage and world.chance.random() < 0.2):
        report = client.run(calls.examine(client))
    excused = _excused(world, report)
    paths = [path for path in list(world.model.changes) if path not in excused]
    if report.offline or _ailing(world, report).difference(excused):
        raise Violation(f"repair does not converge: {report.damage} {report.errors}")
    sizes = {path: client.run(calls.read(client, path)) for path in paths}
    for path in excused:
        try:
            client.run(calls.read(client, path))
        except StorageError:
            world.count("file lost to faults beyond the budget")
    world.clock.wait(1.5 * GRACE + world.shape.keep)
    client.run(calls.collect(client))
    # A tombstone goes only once it is alone.
    if any(f".{keys.TOMBSTONE}." in key for disk in world.slots for key in disk.node.values):
        client.run(calls.collect(client))
    _check_keys(world, sizes, excused)
    world.ledger.check_exposure()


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
            version
            for version in ledger.of_path(path)
            if any(version.key in disk.node.values for disk in world.slots)
        ]
        stored.sort(key=lambda version: version.entry)
        matter = stored if world.shape.keep else stored[-1:]
        secret = any(v.striped and v.striped.code.secrecy for v in matter)
        shared = len({disk.domain for disk in world.disks.values()}) < len(world.disks)
        damaged = path in _ailing(world, report)
        if any(map(ledger.is_doomed, matter)) or (secret and shared and damaged):
            excused.append(path)
    return excused


def _check_keys(world, sizes, excused):
    """Each node holds each live file's manifest and its shards, as first written, and no more."""
    ledger = world.ledger
    expected = [set() for _ in world.slots]
    for path, size in sizes.items():
        stored = [v for v in ledger.of_path(path) if v.key in world.slots[0].node.values]
        if size is None:
            continue
        if not stored or max(v.entry for v in stored).size != size:
            raise Violation(f"lost: gc changed {path:.9}")
        version = max(stored, key=lambda version: version.entry)
        for wanted in expected:
            wanted.add(version.key)
        for index, shards in enumerate(version.segments()):
            for shard, key in enumerate(shards):
                expected[version.striped.striping.slot_of(index, shard)].add(key)
    spared = [version.entry.version_id for path in excused for version in ledger.of_path(path)]
    for disk, wanted in zip(world.slots, expected, strict=True):
        values = disk.node.values
        for key in sorted(wanted):
            if key not in values or values[key].value != ledger.originals[key]:
                raise Violation(f"lost: after repair and gc, {disk.name} has no whole {key}")
        for key in values:
            kept = key in wanted or key.startswith((keys.POOL, keys.CODES))
            if not kept and not any(version_id in key for version_id in spared):
                raise Violation(f"garbage: gc leaves {key} on {disk.name}")
