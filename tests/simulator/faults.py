"""What goes wrong. Each seed switches on its own mix, so that rare pairs get their turn."""

from ecstore.format import keys, names
from tests.simulator.world import GRACE
from tests.support.memory import Stored

LATEST = GRACE / 4
"""How long after it was sent a change may land."""

_PER_REQUEST = {
    "crash": 0.006,
    "pause": 0.005,
    "suspend": 0.004,
    "slow": 0.03,
    "late": 0.03,
    "refuse": 0.04,
    "lose_answer": 0.04,
    "tear": 0.04,
    "cut_off": 0.06,
    "linger": 0.08,
}
_PER_CALL = {
    "outage": 0.25,
    "silence": 0.1,
    "fill_up": 0.1,
    "unmount": 0.15,
    "wipe": 0.08,
    "spoil": 0.5,
    "slow_down": 0.1,
    "throttle": 0.15,
}
_HARMLESS = ("pause", "linger", "slow_down", "throttle")
_CHANGES = ("write", "copy", "delete")


class Faults:
    def __init__(self, world, harmless=False, severity=1):
        """`harmless` faults only delay: no node may be given up on for them."""
        self._world, self._chance = world, world.chance
        self._harmless, self._severity = harmless, severity
        self._per_request = self._mix(_PER_REQUEST)
        self._per_call = self._mix(_PER_CALL)
        self._partitions = 0 if harmless else self._chance.choice((0, 0.3, 0.7)) * severity
        self._out_of_reach = {}
        self._deaf = {}
        self._over = False
        world.interceptor = self._intercept
        world.note(f"faults: {[name for name, _ in self._per_request + self._per_call]}")

    def before_call(self):
        """Harm nodes now, or a moment later, in the middle of the call."""
        for name, rate in self._per_call:
            if self._chance.random() < rate:
                delay = self._chance.choice((0, 0.08)) * self._chance.random()
                self._world.clock.after(delay, self._strike, name)

    def stop(self):
        self._over, self._world.interceptor = True, None
        for disk in self._world.disks.values():
            disk.state, disk.slowness, disk.throttled_until = "up", 0.0, float("-inf")

    def can_give_up(self, disk):
        """Whether the pool can lose this node for good, and still replace it."""
        world = self._world
        gone = [d for slot, d in world.by_slot.items() if d.retired or slot in world.replacing]
        lost = {disk, *gone}
        return world.can_spare(lost) and (
            world.reckless or world.ledger.can_afford(lambda each, key: each in lost)
        )

    def _mix(self, rates):
        chance = self._chance
        if self._harmless:
            return [(name, 3 * rate) for name, rate in rates.items() if name in _HARMLESS]
        chosen = [name for name in rates if chance.random() < 0.4]
        return [(k, rates[k] * self._severity * chance.choice((0.5, 1, 2))) for k in chosen]

    def _strike(self, name):
        disk = self._chance.choice([*self._world.slots, *self._world.replacing.values()])
        if not self._over and disk.state == "up":
            (self.wipe if name == "wipe" else getattr(self, f"_{name}"))(disk)

    def _intercept(self, request):
        if request.call and request.call not in self._out_of_reach:
            self._partition(request.call)
        request.unreachable = self._out_of_reach.get(request.call) is request.disk
        if self._deaf.get((request.call, request.disk)):
            request.refused = True
        # The requests that publish or reclaim are few, and the ones that matter most.
        decisive = request.operation in _CHANGES and request.key.startswith(
            (names.NAMES, keys.INDEX, keys.POOL)
        )
        draw = self._chance.random() / (3 if decisive else 1)
        for name, rate in self._per_request:
            if (draw := draw - rate) < 0:
                if getattr(self, f"_{name}")(request) is not False:
                    self._world.count(name.replace("_", " "))
                return

    def _partition(self, call):
        """Calls that each miss another node leave and meet the barest quorums."""
        apart = call.name != "collect" and self._chance.random() < self._partitions
        apart = apart and len(self._world.by_slot) > 2
        self._out_of_reach[call] = self._chance.choice(self._world.slots) if apart else None
        self._world.counts["call partitioned from a node"] += apart

    def _linger(self, request):
        """Stop in the middle of a change, so that the next calls overtake it."""
        if request.operation not in _CHANGES:
            return False
        request.client.freeze(self._chance.choice((0.3, 4, 10)))
        return True

    def _crash(self, request):
        request.client.crash()

    def _pause(self, request):
        request.client.freeze(self._chance.uniform(0, 12))

    def _suspend(self, request):
        seconds = GRACE * self._chance.choice((0.3, 0.6, 1.3, 2.5))
        suspend = self._chance.random() < 0.7
        # Once the client is idle: no check can cover a sleep between itself and the wire.
        self._world.clock.after(0, lambda: request.client.freeze(seconds, suspend=suspend))

    def _slow(self, request):
        request.delay = self._chance.choice((0.05, 0.5, 4)) * self._chance.random()

    def _late(self, request):
        if request.operation not in _CHANGES:
            return False
        request.delay = self._chance.choice((10, LATEST)) * self._chance.random()
        return True

    def _refuse(self, request):
        request.refused = True

    def _lose_answer(self, request):
        request.answer_lost = True

    def _tear(self, request):
        """A retry would mend it, so often none gets through."""
        request.torn = request.operation in _CHANGES
        if request.torn and self._chance.random() < 0.5:
            self._deaf[request.call, request.disk] = True
        return request.torn

    def _cut_off(self, request):
        """From now on, this call cannot reach this node."""
        if request.operation not in _CHANGES or request.call is None:
            return False
        request.refused = self._deaf[request.call, request.disk] = True
        return True

    def _slow_down(self, disk):
        """Often for longer than any timeout, on each request."""
        disk.slowness = self._chance.choice((0.3, 2, 8)) * self._chance.uniform(0.5, 1)
        self._world.count("node slow")
        self._world.note(f"{disk.name} takes {disk.slowness:.1f} s more")
        self._world.clock.after(60 * self._chance.random(), setattr, disk, "slowness", 0.0)

    def _throttle(self, disk):
        world, chance = self._world, self._chance
        if world.clock.now > disk.throttled_until + 30:
            seconds = chance.choice((0.5, 2) if self._harmless else (0.5, 2, 20)) * chance.random()
            disk.throttled_until = world.clock.now + seconds
            disk.retry_after = chance.choice((None, 1, 4))
            world.count("node throttled")
            world.note(f"{disk.name} throttles for {seconds:.1f} s")

    def _outage(self, disk):
        self._set(disk, "down")

    def _silence(self, disk):
        self._set(disk, "silent")

    def _fill_up(self, disk):
        self._set(disk, "full")

    def _unmount(self, disk):
        if disk in self._world.slots:
            self._set(disk, "unmounted")

    def _set(self, disk, state):
        world = self._world
        troubled = [each for each in world.slots if each.state != "up" or each.retired]
        if world.can_spare([disk, *troubled]) or self._chance.random() < 0.2:
            disk.state = state
            world.count(f"node {state}")
            world.note(f"{disk.name} is {state}")
            seconds = self._chance.choice((0.2, 3, 30, 2 * GRACE)) * self._chance.random()
            world.clock.after(seconds, self._recover, disk)

    def _recover(self, disk):
        # No client can notice a disk that comes back between an answer and the check after it.
        if any(call and not (call.done or call.client.crashed) for call in disk.fooled):
            self._world.clock.after(3, self._recover, disk)
        else:
            disk.state = "up"
            self._world.note(f"{disk.name} is up")

    def wipe(self, disk):
        world = self._world
        is_settled = disk in world.slots and disk not in world.moving
        if is_settled and not disk.wiped and self.can_give_up(disk):
            world.note(f"{disk.name} is wiped")
            world.count("node wiped")
            disk.node.values.clear()
            disk.wiped = True
            world.retire(disk)

    def _spoil(self, disk):
        world, chance, values = self._world, self._chance, disk.node.values
        candidates = [key for key, stored in values.items() if len(stored.value) > 1]
        if not candidates or not world.may_harm(disk, key := chance.choice(candidates)):
            return
        value, kind = values[key].value, chance.choice(("rot", "cut", "lost", "misplaced"))
        at = chance.randrange(len(value))
        if kind == "lost":
            if not self._can_vanish(disk, key):
                return
            del values[key]
        else:
            # Another shard's or version's bytes, which are whole in themselves.
            others = [v for k, v in world.ledger.originals.items() if k[:4] == key[:4]]
            spoiled = {
                "rot": value[:at] + bytes([value[at] ^ 0x10]) + value[at + 1 :],
                "cut": value[:at],
                "misplaced": chance.choice(others),
            }[kind]
            values[key] = Stored(spoiled, values[key].mtime_ns)
        world.ledger.landed(disk, key, values[key].value if key in values else None)
        world.ledger.note_doom()
        is_pack = keys.version_of_shard(key) in world.ledger.packs
        world.count(f"{'pack' if is_pack else key.partition('/')[0]} {kind}")
        world.note(f"{disk.name} {key} is {kind}")

    def _can_vanish(self, disk, key):
        """Votes rest on keys being listed, so a majority must still list this one."""
        holders = [d for d in self._world.members() if d is not disk and key in d.node.values]
        return key.startswith((keys.DATA, keys.PAGES)) or self._world.is_majority(holders)
