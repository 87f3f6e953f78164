"""Turns a seed into a pool, its users and their bad luck, and runs it."""

import asyncio
import random
import re

from ecstore.errors import StorageError
from tests.simulator import calls
from tests.simulator.clock import Violation
from tests.simulator.faults import Faults
from tests.simulator.healing import heal
from tests.simulator.world import GRACE, Client, Shape, World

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
}
_IMPATIENT = re.compile("no answer|not answering|slow down")


def run_seed(seed, log=None):
    """Raises if the store breaks a promise. Returns the world, for its counts and digest."""
    chance = random.Random(f"shape {seed}")
    ((nodes, specs),) = chance.choices(list(_POOLS), _POOLS.values())
    shape = Shape(nodes, specs, keep=chance.choice((0, 0, 0, GRACE // 2)))
    with World(shape, seed, log) as world:
        world.note(shape)
        Story(world).run()
        heal(world)
    return world


class Story:
    """Rounds in which a few clients start calls at about the same time."""

    def __init__(self, world):
        self._world = world
        self._chance = chance = world.chance
        self._paths = chance.sample(_PATHS, 2)
        self._skew = chance.choice((0, 0.05, SKEW))
        self._weights = {name: rate * chance.choice((0.2, 1, 2)) for name, rate in _CALLS.items()}
        self._weights["restore"] *= bool(world.shape.keep)
        self._harmless = chance.random() < 0.15
        self._weights["replace_node"] *= not self._harmless
        self._first_definition = world.definition
        self._clients = [self._new_client() for _ in range(3)]
        self._running = []
        self._operators = {}
        world.reckless = chance.random() < 0.1
        for disk in world.slots:
            self._vary(disk)
        self._faults = None

    def run(self):
        world, chance = self._world, self._chance
        self._clients[0].run(calls.write(self._clients[0], self._paths[0]))
        self._faults = Faults(world, self._harmless)
        for _ in range(chance.randint(3, 7)):
            world.clock.wait(chance.choice((0.1, 0.1, 0.3, 3, 8, 0.6 * GRACE, 1.3 * GRACE)))
            for _ in range(chance.choice((1, 1, 2, 3))):
                self._start(*chance.choices(list(self._weights), self._weights.values()))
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
                await self._replace(client)
            else:
                result = await getattr(calls, name)(client, *self._arguments(name))
                self._check_answers(getattr(result, "offline", {}))
        except StorageError as error:
            self._check_answers(error.answers)
        except Exception as error:
            if not calls.is_refused_for_secrecy(error):
                self._world.clock.fail(error)
            self._world.count("refused for secrecy")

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
            "collect": (),
        }.get(name, (path,))

    async def _replace(self, client):
        """Replace a wiped node, finish a replacement, or replace a node that may come back."""
        world, chance = self._world, self._chance
        urgent = [s for s, disk in enumerate(world.slots) if disk.wiped or s in world.replacing]
        slot = chance.choice([*urgent, *urgent, chance.randrange(world.shape.nodes)])
        operator, task = self._operators.get(slot, (None, None))
        if operator and not (task.done() or operator.crashed):
            return
        if slot not in world.replacing:
            if not self._faults.can_give_up(world.slots[slot]):
                return
            domain = chance.choice((None, None, None, chance.choice(world.slots).domain))
            world.replacing[slot] = self._vary(world.new_disk(domain))
        self._operators[slot] = client, asyncio.current_task()
        try:
            await calls.replace_node(client, slot)
        finally:
            new = world.replacing.get(slot)
            if new and not new.node.values and not world.slots[slot].retired:
                del world.replacing[slot]
