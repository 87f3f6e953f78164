"""A pool, its clients, and the model and ledger that watch them."""

import asyncio
import contextvars
import logging
import random
import warnings
import zlib
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from unittest.mock import patch

from ecstore.coding.registry import get_code
from ecstore.errors import DegradedWriteWarning
from ecstore.format import index, keys
from ecstore.format.records import Descriptor
from ecstore.maintenance.repair.background import BackgroundRepairer
from ecstore.store import codes
from ecstore.store.cluster import voter_choice
from ecstore.store.create import PoolCreation
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings
from ecstore.store.write import merging, packing
from tests.simulator.clock import Clock, Loop, Violation
from tests.simulator.ledger import Ledger
from tests.simulator.model import Model
from tests.simulator.wire import CALL, Disk, Wire

GRACE = 400
INLINE = 24
LARGEST_PACKED = 120
SETTINGS = Settings(
    request_timeout=5, straggler_timeout=1, shard_size=128, block_size=32, inline_size=INLINE
)

_START_NS = 1_800_000_000 * 10**9
_code = cache(get_code)
_parsed = {}


@dataclass(frozen=True)
class Shape:
    nodes: int = 3
    specs: tuple[str, ...] = ("rs:k=2,m=1",)
    """The default code, and then others that fit."""
    keep: int = 0
    format: int = 2
    voters: int = 7
    """How many nodes vote, unless the code calls for more."""


@dataclass(frozen=True)
class Limits:
    """Low ones give a few files several packs, pages and parts, and chains of merges."""

    pack_size: int = 8 * LARGEST_PACKED
    page_size: int = index.PAGE_BYTES
    part_size: int = index._PART_BYTES
    fan_in: int = merging.FAN_IN
    crowd: int = merging.CROWD

    def patches(self):
        yield patch.object(packing, "_LARGEST_FILE_SHARE", self.pack_size // LARGEST_PACKED)
        yield patch.object(index, "_PART_BYTES", self.part_size)
        yield patch.multiple(
            merging, FAN_IN=self.fan_in, _OVERDUE=2 * self.fan_in, CROWD=self.crowd
        )


REAL_LIMITS = Limits()


class Machine(Runtime):
    def __init__(self, client):
        self._client, self._world = client, client.world

    def now_ns(self):
        return self._world.wall_ns(self._client.skew)

    def steady(self):
        return self._world.clock.now

    def random(self, size):
        return self._world.chance.randbytes(size)

    def open_node(self, url, timeouts):
        return Wire(self._client, self._world.disks[url], url)

    async def compute(self, work, *args, size=None):
        if size is None and self._world.chance.random() < 0.1:
            await asyncio.sleep(self._world.latency())
        if work is codes.vet:  # certifying takes seconds, and has tests of its own
            return codes.record_of(*args)
        if work is codes._parse:  # so that a code's cached plans serve every seed
            key = args[0].attachment, args[1]
            return _parsed.get(key) or _parsed.setdefault(key, work(*args))
        return work(*args)


class Client:
    """One process."""

    def __init__(self, world, definition, skew=0.0, heals=False, reuses=0.0):
        self.world, self.skew = world, skew
        self.name = f"c{len(world.clients)}"
        self.loop = Loop(world.clock)
        self.machine = Machine(self)
        self.crashed = False
        self.half_listed_at = -1
        """When it last had a listing from a disk that then answered another while unmounted."""
        self.repairer = BackgroundRepairer()
        sizes = {"pack_size": world.limits.pack_size, "page_size": world.limits.page_size}
        settings = replace(SETTINGS, listings_expiry_time=reuses, **sizes)
        self.pool = definition and Pool(definition, settings, self.machine)
        if heals:
            self.repairer.watch(self.pool)
        world.clients.append(self)

    def start(self, work):
        return self.loop.create_task(work, context=contextvars.Context())

    def run(self, work):
        return self.world.finish(self.start(work))

    def crash(self):
        self.world.note(f"{self.name} crashes")
        self.crashed = self.loop.stopped = True

    def freeze(self, seconds, *, suspend=False):
        if not self.loop.stopped:
            self.world.note(f"{self.name} {'sleeps' if suspend else 'pauses'} {seconds:.1f} s")
            self.loop.stopped = True
            self.world.clock.after(seconds, self._thaw, seconds if suspend else 0.0)

    def _thaw(self, slept):
        if not self.crashed:
            self.loop.resume(slept)


class World:
    """Use it in a `with`. Without an `interceptor`, nothing goes wrong."""

    def __init__(self, shape=Shape(), seed=0, log=None, limits=REAL_LIMITS):
        self.shape, self.limits = shape, limits
        self.chance = random.Random(seed)
        self.clock = Clock()
        self.model = Model()
        self.ledger = Ledger({_code(spec).fingerprint: _code(spec) for spec in _all_specs(shape)})
        self.counts = Counter()
        self.digest = 0
        """Of every request and its time: equal digests mean equal runs."""
        self.clients, self.disks = [], {}
        self.by_slot = {slot: self.new_disk() for slot in range(shape.nodes)}
        self.descriptor = None
        """The highest that any node has got. It may yet lose."""
        self.contenders = []
        """The last descriptor that reached a majority, and those that were sent since."""
        self.longest_keep = shape.keep
        self.replacing = {}
        """By slot, the disk that is to take over."""
        self.moving = {}
        """By disk, the address that the pool may still have for it."""
        self.given_notice = []
        """The disks that someone has begun to remove."""
        self.parcels = []
        """The rows that one client has handed over, for another to publish."""
        self.definition = None
        self.interceptor = None
        self.reckless = False
        """Whether faults may take more than the code survives."""
        self._descriptors = {}
        self._log = log
        self._over = False
        self._undo = ExitStack()
        self.allows_format_2 = shape.format == 2

    def __enter__(self):
        voters = patch.object(voter_choice, "_USUAL_VOTERS", self.shape.voters)
        for each in (warnings.catch_warnings(), voters, *self.limits.patches()):
            self._undo.enter_context(each)
        warnings.simplefilter("ignore", DegradedWriteWarning)
        logging.disable(logging.CRITICAL)
        if self.definition is None:
            self.definition, stored = _found(self.shape)
            for disk, values in zip(self.slots, stored, strict=True):
                disk.node.values.update(values)
                for key, each in values.items():
                    self.sending(key, each.value)
                    self.landed(disk, key)
        return self

    def __exit__(self, *exception):
        self._over, self.interceptor, self._log = True, None, None
        for client in self.clients:
            client.loop.close()
        logging.disable(logging.NOTSET)
        self._undo.close()

    @property
    def slots(self):
        """The pool's disks. One that is being replaced is among them, and its successor is not."""
        return list(self.by_slot.values())

    def client(self, **options):
        return Client(self, self.definition, **options)

    def new_disk(self, domain=None):
        name = f"n{len(self.disks)}"
        disk = Disk(self, name, domain or name)
        self.disks[disk.url] = disk
        return disk

    def members(self):
        return [disk for disk in self.slots if not disk.retired]

    def voter_sets(self):
        """The disks of each set of voters that some client may be counting on."""
        sets = dict.fromkeys(each for d in self.contenders for each in d.voter_sets)
        return [[self.by_slot.get(slot) for slot in sorted(each)] for each in sets]

    def voters(self):
        """The disks that vote whichever descriptor wins."""
        sets = [descriptor.voter_sets[0] for descriptor in self.contenders]
        votes = frozenset.intersection(*sets) if sets else ()
        return [disk for slot, disk in self.by_slot.items() if slot in votes and not disk.retired]

    def may_vote(self, disk):
        return any(disk in each for each in self.voter_sets())

    def is_majority(self, disks):
        return all(2 * sum(d in disks for d in each) > len(each) for each in self.voter_sets())

    def can_spare(self, disks):
        """Whether every set of voters keeps a majority without these, or loses only one."""
        return all(
            sum(d is None or d in disks for d in each) <= max(1, (len(each) - 1) // 2)
            for each in self.voter_sets()
        )

    def move(self, disk):
        self.moving[disk], disk.url = disk.url, f"{disk.url}m"
        self.disks[disk.url] = disk
        self.note(f"{disk.name} is moved")

    def attach(self):
        """Give later clients the addresses that the nodes have now."""
        urls = tuple(disk.url for disk in self.slots)
        self.definition = replace(self.definition, nodes=urls, epoch=1, voters=())

    def follow(self, descriptor):
        self.descriptor = descriptor
        named = {slot.id: self.disks[slot.url] for slot in descriptor.slots}
        replaced = {s: self.by_slot[s] for s in self.replacing if s in self.by_slot}
        self.by_slot = {slot: replaced.get(slot, disk) for slot, disk in named.items()}
        self.replacing = {slot: disk for slot, disk in self.replacing.items() if slot in named}
        voters = descriptor.voter_sets[0]
        self.ledger.voters = {d[s] for d in (named, replaced) for s in voters if s in d}
        retired = set(filter(descriptor.has_retired, range(descriptor.unused_slot_id)))
        self.ledger.retire_slots(retired, self.model.floors)

    def finish(self, task):
        self.clock.run_until(task.done)
        return task.result()

    def wall_ns(self, skew):
        return _START_NS + int((self.clock.now + skew) * 1e9)

    def latency(self):
        return 0.001 + 0.004 * self.chance.random()

    def count(self, event):
        self.counts[event] += 1

    def note(self, text):
        if self._log:
            self._log(f"{self.clock.now:10.4f} {text}")

    def intercept(self, request):
        self.counts["request"] += 1
        if self.interceptor:
            self.interceptor(request)

    def trace(self, request, outcome):
        line = f"{request.client.name} {request.operation} {request.disk.name} {request.key}"
        self.digest = zlib.crc32(f"{self.clock.now}{line}".encode(), self.digest)
        if self._log:
            found = [x.key.rpartition("/")[2][:60] for x in getattr(outcome, "keys", ())]
            failed = isinstance(outcome, Exception)
            self.note(f"    {line} -> {repr(outcome) if failed else found or 'ok'}")

    def sending(self, key, value):
        if self._over:
            return
        try:
            if (keys.parse_head_key(key) or keys.index_of_part(key)) and not self.allows_format_2:
                raise Violation(f"a format 1 pool gets {key}")
            is_first = key not in self.ledger.originals
            versions = self.ledger.sent(key, value)
            if is_first and key in self.ledger.indexes:
                self._count_index(self.ledger.indexes[key], versions)
            if versions:
                CALL.get().publishes(versions)
        except Violation as violation:
            self.clock.fail(violation)
        if keys.parse_identity([key]).descriptors:
            self._sending_descriptor(key, Descriptor.decode(value))

    def _sending_descriptor(self, key, descriptor):
        if key in self._descriptors:
            return
        self._descriptors[key] = descriptor
        self.contenders.append(descriptor)
        self.allows_format_2 |= descriptor.writes_format_2
        self.longest_keep = max(self.longest_keep, *descriptor.keep_times)
        self.counts["joint epoch"] += bool(descriptor.next_voters)
        self.counts["pool with non-voters"] |= len(descriptor.voter_sets[0]) < len(
            descriptor.staying
        )
        for slot in descriptor.slots:
            if slot.id in self.replacing and slot.url == self.replacing[slot.id].url:
                self.retire(self.by_slot[slot.id])

    def _descriptor_landed(self, descriptor):
        if not self.descriptor or descriptor.key > self.descriptor.key:
            try:
                self.follow(descriptor)
            except Violation as violation:
                self.clock.fail(violation)
        urls = {disk.url for disk in self.ledger.copies[descriptor.key]}
        holders = {slot.id for slot in descriptor.slots if slot.url in urls}
        if all(2 * len(holders & each) > len(each) for each in descriptor.voter_sets):
            self.contenders = [each for each in self.contenders if each.key >= descriptor.key]

    def _count_index(self, sent, new):
        packs = {row.striped.id for row in new if row.entry.kind == keys.PACKED}
        merges = len(new) < len(sent.rows)
        features = {
            "index": True,
            "index of several pages": sent.pages > 1,
            "index of several parts": len(sent.parts) > 1,
            "index of several packs": len(packs) > 1,
            "index in an upgraded pool": self.shape.format == 1,
            f"merge by {CALL.get().name}": merges,
            "merge of a merge": any(len(row.heads) > 2 for row in sent.rows),
        }
        self.counts.update(name for name, has in features.items() if has)
        self.counts.update(f"row of kind {row.entry.kind}" for row in new)
        self.counts.update("secret row" for row in new if row.striped and row.striped.code.secrecy)

    def landed(self, disk, key):
        self.ledger.landed(disk, key, disk.node.values[key].value)
        if not self.ledger.copies[key][disk]:
            self.ledger.note_doom()
        if key in self._descriptors:
            self._descriptor_landed(self._descriptors[key])

    def retire(self, disk):
        disk.retired = True
        self.ledger.note_doom()

    def may_harm(self, disk, key):
        """Whether the fault budget allows spoiling this copy of a key."""
        if key.startswith((keys.POOL, keys.CODES, keys.PROBES)):
            copies = self.ledger.copies[key].items()
            whole = [d for d, ok in copies if ok and d is not disk and not d.retired]
            return len(whole) >= 2 and self.is_majority(whole)
        return self.reckless or self.ledger.can_afford(lambda *copy: copy == (disk, key))


def _all_specs(shape):
    """A secret that is recoded to a plain code gets that code with its own precode."""
    precodes = {"", *("+" + spec.partition("+")[2] for spec in shape.specs if "+" in spec)}
    for spec in shape.specs:
        for precode in precodes:
            try:
                yield _code(spec.partition("+")[0] + precode).spec
            except ValueError:
                continue


@cache
def _found(shape):
    """A new pool's definition and keys, made once for all the seeds of a shape."""
    world = World(shape)
    client = Client(world, None)

    async def create():
        creation = PoolCreation("vault", list(world.disks), SETTINGS, client.machine)
        return await creation.create(shape.specs[0], shape.keep, GRACE, shape.format)

    return client.run(create()), [disk.node.values for disk in world.slots]
