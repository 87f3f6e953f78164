"""The people who change a seed's pool: what they choose to do, and how they finish it."""

import asyncio
import re
import shlex

from ecstore.errors import UnavailableError
from ecstore.maintenance.membership.unfinished import unfinished_changes
from tests.simulator import calls, changes
from tests.simulator.clock import Violation
from tests.simulator.world import GRACE

_RATES = {"add": 3, "remove": 4, "remove_dead": 2, "move": 1.5, "set_code": 1.5, "set_keep": 2.5}
_FEWEST_NODES = 3
_MOST_NODES = 6
_MOST_COMMANDS = 8
_REFUSALS = re.compile(
    r"cannot be removed|first finish|already, but is offline|is not a node of|needs \d+ nodes|"
    "keeps no versions"
)


def is_refused(error):
    """Whether it is what a command or a write says when another change has got in its way."""
    return isinstance(error, ValueError) and bool(_REFUSALS.search(str(error)))


class Operators:
    def __init__(self, world, faults, new_disk):
        self._world, self._chance = world, world.chance
        self._faults, self._new_disk = faults, new_disk
        self._replacers = {}
        self._unfinished = []
        """The commands that have not returned. Each may be run again, even beside itself."""
        self._running = []

    async def change(self, client):
        world, chance = self._world, self._chance
        self._running = [(c, t) for c, t in self._running if not (t.done() or c.crashed)]
        if self._unfinished and chance.random() < (0.2 if self._running else 0.7):
            command = chance.choice(self._unfinished)
            world.count("change run again")
        else:
            (kind,) = chance.choices(list(_RATES), _RATES.values())
            command = getattr(self, f"_{kind}")() or self._add() or self._set_keep()
            self._unfinished.append(command)
        world.counts["change beside a rival"] += bool(self._running)
        self._running.append((client, asyncio.current_task()))
        try:
            await command[0](client, *command[1:])
        except UnavailableError:
            if chance.random() < 0.5:
                raise
            await asyncio.sleep(chance.choice((1, 30)))
            if command in self._unfinished:
                await command[0](client, *command[1:])
        self._unfinished = [each for each in self._unfinished if each != command]
        if command[0] is changes.add_node and chance.random() < 0.6:
            await changes.rebalance(client)
        elif command[0] is changes.remove_node and not command[1].retired and chance.random() < 0.5:
            world.count("node added again")
            await changes.add_node(client, command[1])

    async def replace(self, client):
        """Replace a wiped node, finish a replacement, or replace a node that may come back."""
        world, chance = self._world, self._chance
        joining = [slot.id for slot in world.descriptor.slots if slot.joining]
        slots = [s for s, d in world.by_slot.items() if not (d in world.moving or s in joining)]
        urgent = [s for s in slots if world.by_slot[s].wiped or s in world.replacing]
        if not slots:
            return
        slot = chance.choice([*urgent, *urgent, chance.choice(slots)])
        operator, task = self._replacers.get(slot, (None, None))
        if operator and not (task.done() or operator.crashed):
            return
        old = world.by_slot[slot]
        if slot not in world.replacing:
            if not self._faults.can_give_up(old):
                return
            domain = chance.choice((None, None, None, chance.choice(world.slots).domain))
            world.replacing[slot] = self._new_disk(domain)
        self._replacers[slot] = client, asyncio.current_task()
        try:
            await calls.replace_node(client, slot)
        finally:
            new = world.replacing.get(slot)
            if new and not new.node.values and not old.retired:
                del world.replacing[slot]

    def _add(self):
        """An empty place, a node that is being removed, or one that has been."""
        world, chance = self._world, self._chance
        former = [disk for disk in world.given_notice if not (disk.retired or self._is_busy(disk))]
        if former and chance.random() < 0.6:
            world.count("node added again")
            return changes.add_node, chance.choice(former)
        if len(world.slots) >= _MOST_NODES:
            return None
        return changes.add_node, self._new_disk(None), chance.choice((None, 4, 4))

    def _remove(self, dead=False):
        world = self._world
        staying = [d for d in world.slots if d not in world.given_notice and not self._is_busy(d)]
        if len(staying) <= _FEWEST_NODES:
            return None
        disk = self._chance.choice([d for d in staying if d.wiped] or staying)
        if dead:
            self._faults.wipe(disk)
        world.given_notice.append(disk)
        return changes.remove_node, disk

    def _remove_dead(self):
        return self._remove(dead=True)

    def _move(self):
        world = self._world
        disks = [d for d in world.members() if not (self._is_busy(d) or d in world.given_notice)]
        if not disks:
            return None
        world.move(disk := self._chance.choice(disks))
        return changes.move_node, disk, world.moving[disk]

    def _set_code(self):
        specs = self._world.shape.specs
        return changes.set_code, self._chance.choice(specs[1:] + specs)

    def _set_keep(self):
        return changes.set_retention, 0 if self._world.descriptor.keep_seconds else GRACE // 2

    def _is_busy(self, disk):
        world = self._world
        is_added = any(each[:2] == (changes.add_node, disk) for each in self._unfinished)
        is_replaced = any(world.by_slot.get(slot) is disk for slot in world.replacing)
        return is_added or is_replaced or disk in world.moving


def look_at_pool(world):
    """A client that has attached afresh. The descriptor that it finds is the pool's."""
    world.attach()
    client = world.client()
    client.run(client.pool.members.refresh())
    world.follow(client.pool.members.descriptor)
    return client


def finish_changes(world):
    """Run the commands that `status` names, until it names none."""
    for _ in range(_MOST_COMMANDS):
        client = look_at_pool(world)
        commands = client.run(_advice(client.pool))
        if not commands:
            return
        world.count("change finished as status advises")
        try:
            client.run(_obey(client, commands[0]))
        except ValueError as error:
            if "cannot be removed" not in str(error):
                raise
            world.count("removal needed one more node")
            client.run(changes.add_node(client, world.new_disk()))
    raise Violation(f"a change is never finished: {commands}")


async def _advice(pool):
    return list(unfinished_changes(pool).values())


def _obey(client, command):
    disks = client.world.disks
    match shlex.split(command)[1:]:
        case "node", "add", _, url:
            return changes.add_node(client, disks[url])
        case "node", "remove", _, url:
            return changes.remove_node(client, disks[url])
        case "config", _, "--code", spec:
            return changes.set_code(client, spec)
        case "config", _, "--keep-versions", time:
            return changes.set_retention(client, 0 if time == "off" else int(time[:-1]))
    raise Violation(f"status advises {command}")
