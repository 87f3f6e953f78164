"""Turns a seed into a pool, its users and their bad luck, and runs it."""

import asyncio
import random
import re

from ecstore.errors import StorageError
from tests.simulator import batches, calls
from tests.simulator.batches import DELETE, Step
from tests.simulator.clock import Violation
from tests.simulator.faults import Faults
from tests.simulator.healing import heal
from tests.simulator.operators import Operators, is_refused
from tests.simulator.world import GRACE, LARGEST_PACKED, Client, Limits, Shape, World

SKEW = GRACE / 10

_SECURE = "+secure:nodes=1"
# Small pools come up most: they are cheap, and their quorums have the least to spare.
_POOLS = {
    (2, ("rs:k=1,m=1",)): 2,
    (3, ("rs:k=2,m=1", "rs:k=1,m=2")): 8,
    (3, ("rs:k=1,m=2", "rs:k=1,m=1")): 5,
    (3, ("rs:k=2,m=1" + _SECURE, "rs:k=2,m=1")): 2,
    (4, ("clay:k=2,m=2", "rs:k=2,m=1")): 2,
    (4, ("rs:k=2,m=1", "rs:k=2,m=2", "rs:k=2,m=2" + _SECURE)): 2,
    (5, ("rs:k=2,m=2", "clay:k=3,m=2", "rs:k=2,m=3")): 2,
    (6, ("rs:k=4,m=2", "clay:k=4,m=2", "rs:k=4,m=2" + _SECURE)): 0.5,
    (7, ("lrc:k=4,l=2,g=1", "rs:k=3,m=3")): 0.5,
}
# These have a node to spare, or soon get one.
_CHANGING_POOLS = {
    (3, ("rs:k=2,m=1", "rs:k=1,m=2")): 3,
    (4, ("rs:k=2,m=1", "rs:k=1,m=2")): 6,
    (4, ("rs:k=1,m=1", "rs:k=2,m=1")): 3,
    (4, ("rs:k=2,m=1" + _SECURE, "rs:k=2,m=1")): 2,
    (5, ("rs:k=2,m=1", "clay:k=2,m=2")): 1.5,
}
_PATHS = ("a", "d/b", "d/e/c", "g/h", "d/" + "x" * 300)  # the last is too long to spell in a key
_CALLS = {
    "write": 6,
    "read": 4,
    "read_known": 4,
    "exists": 1,
    "read_pinned": 1.5,
    "find": 1.5,
    "children": 1,
    "remove": 3,
    "copy": 1.5,
    "move": 2,
    "restore": 1,
    "recode_all": 2,
    "repair": 1.5,
    "collect": 2,
    "replace_node": 1,
    "remove_tree": 0.7,
    "look_up_many": 0.7,
}
_BATCHES = {"write_batch": 9, "transact": 4, "hand_over": 3, "remove_tree": 2, "collect": 4}
_IMPATIENT = re.compile("no answer|not answering|slow down")


def run_seed(seed, log=None):
    """Raises if the store breaks a promise. Returns the world, for its counts and digest."""
    chance = random.Random(f"shape {seed}")
    changes = chance.random() < 0.45
    pools = _CHANGING_POOLS if changes else _POOLS
    ((nodes, specs),) = chance.choices(list(pools), pools.values())
    keep = chance.choice((0, 0, 0, GRACE // 2))
    if changes:
        shape = Shape(nodes, specs, keep, voters=chance.choice((3, 3, 7)))
    else:
        shape = Shape(nodes, specs, keep, chance.choice((1, 2)))
    limits = Limits(
        pack_size=chance.choice((1, 2, 8)) * LARGEST_PACKED,
        page_size=chance.choice((1, 400, 4000, 4000)),
        part_size=chance.choice((500, 10**6)),
        fan_in=chance.choice((2, 3, 3, 8)),
        crowd=chance.choice((4, 200)),
    )
    with World(shape, seed, log, limits) as world:
        world.note(f"{shape} {limits}")
        Story(world, changes).run()
        heal(world, changes)
    return world


class Story:
    """Rounds in which a few clients start calls at about the same time."""

    def __init__(self, world, changes):
        self._world, self._changes = world, changes
        self._chance = chance = world.chance
        self._upgrades = world.shape.format == 1 and chance.random() < 0.4
        self._batches = self._upgrades or (world.shape.format == 2 and chance.random() < 0.85)
        self._paths = chance.sample(_PATHS, chance.choice((2, 3, 3)) if self._batches else 2)
        self._skew = chance.choice((0, 0.05, SKEW))
        rates = _CALLS | _BATCHES if self._batches else _CALLS
        self._weights = {name: rate * chance.choice((0.2, 1, 2)) for name, rate in rates.items()}
        self._weights["restore"] *= bool(world.shape.keep or changes)
        self._harmless = not changes and chance.random() < 0.25
        self._weights["replace_node"] *= not self._harmless
        self._first_definition = world.definition
        self._clients = [self._new_client() for _ in range(3)]
        self._running = []
        world.reckless = chance.random() < 0.1
        for disk in world.slots:
            self._vary(disk)
        self._faults = self._operators = None

    def run(self):
        world, chance = self._world, self._chance
        first = self._clients[0]
        if self._batches and not self._upgrades and chance.random() < 0.7:
            first.run(batches.write_batch(first, *map(Step, self._paths)))
        else:
            first.run(calls.write(first, self._paths[0]))
        if self._changes and chance.random() < 0.6:
            first.run(calls.write(first, self._paths[1], None, chance.randrange(150, 300)))
        # A change makes many requests, and would seldom get to its last step.
        severity = chance.choice((0.2, 0.5, 1)) if self._changes else 1
        self._faults = Faults(world, self._harmless, severity)
        self._operators = Operators(
            world, self._faults, lambda domain: self._vary(world.new_disk(domain))
        )
        for number in range(chance.randint(1, 3) if self._changes else chance.randint(3, 6)):
            world.clock.wait(chance.choice((0.1, 0.1, 0.3, 3, 8, 0.6 * GRACE, 1.3 * GRACE)))
            if self._upgrades and number < 3 and not world.counts["upgrade"]:
                self._start("upgrade")
                world.clock.wait(chance.choice((0, 3.9, 4.2)))
            if self._changes and (not number or chance.random() < 0.5):
                self._start("change")
                # A change waits 4 seconds between its steps, and the other calls meet each.
                world.clock.wait(chance.choice((0, 0, 0.05, 4.1, 8.2, 12.3)))
            if world.parcels:
                self._start("take_over")
            for _ in range(chance.choice((1, 1, 2, 2 if self._changes else 3))):
                self._start(*chance.choices(list(self._weights), self._weights.values()))
        world.clock.wait(1)
        if world.parcels:
            self._start("take_over")
        deadline = world.clock.now + 200 * GRACE
        world.clock.run_until(lambda: self._is_idle() or world.clock.now > deadline)
        self._faults.stop()
        world.clock.run_until(self._is_idle)
        for client in world.clients:
            world.counts["shard healed in the background"] += client.repairer.repaired
            client.crash()
            if self._harmless and client.pool.missed_writes:
                raise Violation(f"given up on: {client.name} missed {client.pool.missed_writes}")

    def _is_idle(self):
        return all(task.done() or client.crashed for client, task in self._running)

    def _vary(self, disk):
        chance = self._chance
        disk.skew = chance.choice((0, SKEW, 3 * GRACE)) * chance.uniform(-1, 1)
        disk.node.page_size = chance.choice((3, 1000, 1000, 1000))
        disk.checks_anchor = chance.random() < 0.5
        return disk

    def _new_client(self):
        chance = self._chance
        definition = chance.choice((self._first_definition, self._world.definition))
        skew = self._skew * chance.uniform(-1, 1)
        return Client(self._world, definition, skew, heals=chance.random() < 0.5)

    def _start(self, name):
        index = self._chance.randrange(len(self._clients))
        if self._clients[index].loop.stopped:
            self._clients[index] = self._new_client()
        client = self._clients[index]
        self._faults.before_call()
        self._running.append((client, client.start(self._call(client, name))))

    async def _call(self, client, name):
        await asyncio.sleep(self._chance.choice((0.01, 0.1)) * self._chance.random())
        try:
            if name == "replace_node":
                await self._operators.replace(client)
            elif name == "change":
                await self._operators.change(client)
            else:
                work = getattr(calls, name, None) or getattr(batches, name)
                result = await work(client, *self._arguments(name))
                self._check_answers(getattr(result, "offline", {}))
        except StorageError as error:
            self._check_answers(error.answers)
        except Exception as error:
            if calls.is_refused_for_secrecy(error):
                self._world.count("refused for secrecy")
            elif self._changes and is_refused(error):
                self._world.count("refused as the pool stands")
            else:
                self._world.clock.fail(error)

    def _check_answers(self, answers):
        """A rival's change may fail a call, but a mere delay may not."""
        blamed = {node: why for node, why in answers.items() if _IMPATIENT.search(why)}
        if self._harmless and blamed:
            self._world.clock.fail(Violation(f"given up on: {blamed}"))

    def _arguments(self, name):
        chance, specs = self._chance, self._world.shape.specs
        path, other = chance.sample(self._paths, 2)
        if self._world.model.floors[path].size is None and chance.random() < 0.8:
            path, other = other, path
        directory = chance.choice(("", "d"))
        if name in ("write_batch", "transact", "hand_over"):
            return self._steps(name)
        return {
            "write": (path, chance.choice((None, *specs))),
            "read_pinned": (path, chance.choice((0.1, 10, GRACE))),
            "exists": (chance.choice((path, "d")),),
            "find": (directory,),
            "children": (directory,),
            "copy": (path, other),
            "move": (path, other),
            "recode_all": (chance.choice((*specs, *specs[1:])),),
            "repair": (chance.random() < 0.5,),
            "collect": (chance.random() < 0.5,),
            "remove_tree": (directory,),
            "look_up_many": self._paths,
            "upgrade": (),
            "take_over": (),
        }.get(name, (path,))

    def _steps(self, name):
        """Only a batch that publishes by itself changes a path twice."""
        chance, steps = self._chance, []
        paths = chance.sample(self._paths, chance.randint(1, len(self._paths)))
        if name == "write_batch" and chance.random() < 0.4:
            paths += chance.choices(self._paths, k=chance.randint(1, 2))
        spec = chance.choice((None, *self._world.shape.specs))
        for path in paths:
            step = Step(path, pause=chance.choice((0,) * 8 + (0.1, 6, 11)))
            if chance.random() < 0.25 and self._world.model.floors[path].size is not None:
                step.size = DELETE
            else:
                step.spec = spec if chance.random() < 0.8 else None
                step.exclusive = chance.random() < 0.1
            steps.append(step)
        return steps
