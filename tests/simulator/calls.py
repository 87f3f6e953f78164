"""What users do, each checked against the model."""

import asyncio
import errno
import functools
from dataclasses import replace as changed

from ecstore.errors import DataLossError, StorageError
from ecstore.format import keys, names
from ecstore.maintenance import history, recode
from ecstore.maintenance.gc import collector
from ecstore.maintenance.membership import replace
from ecstore.maintenance.membership.upgrade import upgrade as upgrade_pool
from ecstore.maintenance.repair import scrub
from ecstore.maintenance.repair.give_up import give_up_index
from ecstore.store.namespace import tree
from ecstore.store.read import known
from ecstore.store.read.reader import open_path, with_current
from ecstore.store.write import copying, deleting
from ecstore.store.write.writer import Writer
from tests.simulator.clock import Violation, require
from tests.simulator.model import Model
from tests.simulator.wire import CALL
from tests.simulator.world import INLINE

_WRITES = ("write", "write_batch", "transact", "take_over")
_LOOKUPS = ("read", "read_known", "read_pinned", "copy", "move")
_UPKEEP = ("collect", "repair", "replace_node", "merge_all", "remove_node", "rebalance")


class Call:
    """One call by a user. It learns from the wire which changes it began to publish."""

    def __init__(self, client, name):
        self.client, self.name = client, name
        self.world, self.pool, self.model = client.world, client.pool, client.world.model
        self.floors = self.model.snapshot()
        self._began = self.world.clock.now
        self.source = None
        self.seen = {}
        """By path, the entries that it means to delete."""
        self.made = []
        self.done = False

    def publishes(self, versions):
        """They are new, and leave in one manifest or index."""
        earlier = list(self.made)
        for version in versions:
            self._publishes(version)
        made = self.made[len(earlier) :]
        if self.name == "transact" and versions[0].heads:
            require(not earlier, "half a transaction: it takes two indexes")
            self.model.transactions.append(made)
        for path, change in made if self.name == "write_batch" else ():
            if change.size is not None and any(
                p == path and c.rank > change.rank for p, c in earlier
            ):
                raise Violation(f"lost: a write to {path:.9} ranks below its batch's earlier one")

    def _publishes(self, version):
        entry, path, model = version.entry, version.path, self.model
        secret = version.striped and version.striped.code.secrecy
        if entry.live and not secret and entry.size in model.secrets:
            raise Violation(f"overexposed: {self.name} stores a secret in the clear")
        if self.name in _WRITES and secret:
            model.secrets.add(entry.size)
        if self.name in _UPKEEP:
            require(version.repeats, f"stale: {self.name} makes up the version {entry}")
            self.world.count("version relocated" if entry.live else "tombstone written again")
            return
        if self.name == "recode_all":
            return
        if version.repeats and not (entry.live or version.heads or self._deletes_seen(version)):
            model.settle_alone(path, entry)
            return
        if path in self.seen and not entry.live:
            self.made.append((path, model.begin_move(path, entry, self.seen[path].size)))
            return
        if self.name == "move" and not entry.live:
            self.acknowledge()  # the copy, which from now on may be the only one
            self.made = [(path, model.begin_move(path, entry, self.made[-1][1].size))]
            return
        if self.source:
            self.found(self.source, entry.size)
        self.made.append((path, model.begin(path, entry)))

    def _deletes_seen(self, tombstone):
        """Two deletes of one write have the same place in the order."""
        meant = self.seen.get(tombstone.path) or (self.name == "move" and self.made)
        return meant and tombstone.entry.generation == keys.MOVED

    def new_content(self, size, small, large_share):
        """Returns its size, which is drawn if it is None."""
        chance, contents = self.world.chance, self.model.contents
        while size is None or size in contents:
            size = chance.randrange(400 if chance.random() < large_share else small)
        contents[size] = chance.randbytes(size)
        return size

    def acknowledge(self):
        if not self.made:
            raise Violation(f"lost: {self.name} went on without publishing anything")
        path, change = self.made[-1]
        if "moved" not in change.rank:
            self.model.check_outranks(path, change, self.floors)
        self.model.acknowledge(path, change)

    def found(self, path, size):
        """A lookup that finds a file trusts a voter that was unmounted for one of two listings."""
        excused = size is not None and self.client.half_listed_at >= self._began
        excused = excused and self.name in _LOOKUPS
        return self.model.check(path, size, Model().floors if excused else self.floors)

    def found_something(self, path):
        if all(change.size is None for change in self.model.possible(path, self.floors)):
            raise Violation(f"stale: {path:.9} exists")

    def rely_on_absence(self, path):
        """Whoever is told that a file is gone relies on it as much as on a delete."""
        self.model.rely_on(path, None, self.floors)

    def check_error(self, error, paths):
        """Any call may find too few nodes, but none may report a loss that no fault caused."""
        versions = self.world.ledger.versions.values()
        if isinstance(error, DataLossError) and not any(
            version.was_doomed for version in versions if not paths or version.path in paths
        ):
            raise Violation(f"lost: {self.name}: {error}") from error

    def doomed_paths(self):
        """Without a whole manifest, a hashed name is reported by its folder."""
        paths = {v.path for v in self.world.ledger.versions.values() if v.was_doomed}
        return {f"vault/{each}" for path in paths for each in (path, names.folder_of(path))}

    def check_report(self, report):
        """A file may be unavailable at any time, but lost only if faults doomed a version of it."""
        for path in set(report.lost) - set(report.unavailable) - self.doomed_paths():
            raise Violation(f"lost: {self.name} says so of {path:.20}: {report.errors[path]}")
        self.world.counts["file called unavailable"] += len(report.unavailable)
        return report


def is_refused_for_secrecy(error):
    return isinstance(error, ValueError) and "the domain" in str(error)


def call(work):
    """Makes `work(client, ...)` a checked call. A `StorageError` is checked and passed on."""

    @functools.wraps(work)
    async def checked(client, *args):
        this, world = Call(client, work.__name__), client.world
        CALL.set(this)
        title = f"{client.name} {this.name}({', '.join(f'{arg!s:.30}' for arg in args)})"
        world.note(title)
        try:
            result = await work(this, *args)
        except StorageError as error:
            world.note(f"{title} fails: {error}")
            world.count(f"{this.name}: {type(error).__name__}")
            this.check_error(error, [arg for arg in args if arg in list(world.model.changes)])
            raise
        finally:
            this.done = True
        world.note(f"{title} returns {result!r:.600}")
        world.count(this.name)
        return result

    return checked


@call
async def write(this, path, spec=None, size=None):
    chance, contents = this.world.chance, this.model.contents
    size = this.new_content(size, 2 * INLINE, 0.7)
    async with await Writer.open(this.pool, path, spec) as writer:
        writer.commits_at_once = size % 4 != 0  # and otherwise as in a transaction
        cut = chance.randint(0, size)
        await writer.write(memoryview(contents[size][:cut]))
        await writer.finish(contents[size][cut:])
        await writer.commit()
    this.acknowledge()
    return size


@call
async def read(this, path):
    """Returns the size, or None if there is no such file."""

    async def whole(reader):
        return reader.size, b"".join([bytes(piece) async for piece in reader.stream()])

    try:
        size, data = await with_current(this.pool, path, whole)
    except FileNotFoundError:
        this.found(path, None)
        return None
    this.found(path, size)
    this.model.check_bytes(size, 0, size, data)
    return size


@call
async def read_known(this, path):
    """As `cat_file`, which begins on the version that this client last read."""
    try:
        data = await known.read_range(this.pool, path, None, None)
    except FileNotFoundError:
        this.found(path, None)
    else:
        this.found(path, len(data))
        this.model.check_bytes(len(data), 0, len(data), data)


@call
async def exists(this, path):
    found = await tree.exists(this.pool.catalog, path)
    if path == "d":
        this.model.check_directory(path, found, this.floors)
    elif not found:
        this.found(path, None)
    else:
        this.found_something(path)


@call
async def read_pinned(this, path, seconds):
    try:
        reader = await open_path(this.pool, path)
    except FileNotFoundError:
        this.found(path, None)
        return
    this.found(path, reader.size)
    for pause in (0, seconds):
        await asyncio.sleep(pause)
        start, end = sorted(this.world.chance.randint(0, reader.size + 2) for _ in "se")
        try:
            this.model.check_bytes(reader.size, start, end, await reader.read(start, end))
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            _check_stale(this, path, reader.entry)
    if reader.striped and reader.striped.entry != reader.entry:
        this.world.count("open file followed a repack")


def _check_stale(this, path, entry):
    this.world.count("ESTALE")
    versions = this.world.ledger.of_path(path)
    if not any(
        v.entry.order > entry.order or (v.entry >= entry and v.was_doomed) for v in versions
    ):
        raise Violation(f"lost: {entry} is stale, but nothing replaced it")


@call
async def find(this, directory):
    files = await tree.find(this.pool.catalog, directory)
    for path in [*files, *this.model.changes]:
        if tree.is_under(path, directory):
            this.found(path, files[path].size if path in files else None)
    return {path: entry.size for path, entry in files.items()}


@call
async def children(this, directory):
    files, directories = await tree.children(this.pool.catalog, directory)
    for path in [*files, *this.model.changes]:
        if tree.is_under(path, directory):
            end = path.find("/", len(directory) + 1)
            if end < 0:
                this.found(path, files[path].size if path in files else None)
            else:
                this.model.check_directory(path[:end], path[:end] in directories, this.floors)


@call
async def remove(this, path):
    try:
        await deleting.remove(this.pool, path)
    except FileNotFoundError:
        this.rely_on_absence(path)
    else:
        this.acknowledge()


@call
async def copy(this, path, target):
    await _transfer(this, copying.copy, path, target)


@call
async def move(this, path, target):
    await _transfer(this, copying.move, path, target)


async def _transfer(this, how, path, target):
    this.source = path
    try:
        await how(this.pool, path, copying.Target(this.pool, target))
    except FileNotFoundError:
        this.found(path, None)
    else:
        this.acknowledge()


@call
async def restore(this, path):
    try:
        restored = await history.restore(this.pool, path)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):  # none is kept, or no longer
            raise
    else:
        this.acknowledge()
        if sum(change.size == restored.size for change in this.model.changes[path]) < 2:
            raise Violation(f"stale: {path:.9} never held what was restored")


@call
async def recode_all(this, spec):
    report = await recode.recode(this.pool, "", spec)
    this.world.counts["file recoded"] += len(report.recoded)
    return report


@call
async def repair(this, deep):
    report = await scrub.scrub(this.pool, "", scrub.ScrubOptions(deep=deep, repair=True))
    this.world.counts["fault repaired"] += len(report.damage) - report.unrepaired
    return this.check_report(report)


@call
async def give_up(this, index):
    """What it salvages are files of their own, under `lost+found`."""
    return await give_up_index(this.pool, index, scrub.ScrubOptions(repair=True))


@call
async def examine(this):
    return this.check_report(await scrub.scrub(this.pool, "", scrub.ScrubOptions(deep=True)))


@call
async def collect(this, purge=False):
    report = await collector.collect(this.pool, purge=purge)
    this.world.counts["pack repacked"] += report.repacked
    for kind in ("versions", "tombstones", "orphans", "packs"):
        this.world.counts[f"{kind} collected"] += getattr(report, kind)
    return report


@call
async def upgrade(this):
    await upgrade_pool(this.pool)


@call
async def replace_node(this, slot, accept_loss=False):
    """Run, or run again, the replacement that `world.replacing` holds for a slot."""
    world = this.world
    old, new = world.by_slot[slot], world.replacing[slot]
    # Of two nodes, the one that is left is no majority.
    alone = old.wiped and any(len(each) == 2 and old in each for each in world.voter_sets())
    how = scrub.ScrubOptions(allow_stale=accept_loss or alone)
    report, _ = await replace.replace_node(this.pool, old.url, new.url, how)
    this.check_report(report)
    if world.replacing.get(slot) is new:
        world.retire(old)
        world.by_slot[slot] = world.replacing.pop(slot)
        world.definition = changed(world.definition, nodes=tuple(d.url for d in world.slots))
