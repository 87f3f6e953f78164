"""Nodes that outlive their clients, and the requests that travel to them."""

from contextvars import ContextVar
from dataclasses import dataclass

from ecstore.format import keys, names
from ecstore.nodes import progress
from ecstore.nodes.base import (
    Node,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    ThrottledError,
    TransientNodeError,
)
from tests.simulator.clock import Violation
from tests.simulator.ledger import ON_VOTERS
from tests.simulator.listing import ForgetfulNode
from tests.simulator.no_room import is_excused, note_refusal
from tests.support.memory import MemoryNode, Stored

CALL = ContextVar("call", default=None)
"""The user's call that a request belongs to."""

_TRICKLE_SECONDS = 0.4


class Disk:
    """One place. Its `state` is up, down, silent, full or unmounted."""

    def __init__(self, world, name, domain):
        self.name, self.domain = name, domain
        self.url = f"memory://{name}"
        self.state = "up"
        self.skew = 0.0
        self.slowness = 0.0
        """How many more seconds each request takes, moving all the while."""
        self.throttled_until = float("-inf")
        self.retry_after = None
        self.retired = False
        """Wiped, or given up by a replacement: nothing on it counts any more."""
        self.wiped = False
        self.checks_anchor = True
        self.listed_at = {}
        """By client, when it last answered a listing of names or indexes while mounted."""
        self.fooled = []
        """The calls that it has answered while unmounted."""
        self.node = ForgetfulNode(name, clock=lambda: world.wall_ns(self.skew), seed=0)
        self.mount_point = MemoryNode(name)

    def __repr__(self):
        return self.name


@dataclass
class Request:
    """A fault changes its fields before it leaves."""

    client: object
    disk: Disk
    operation: str
    key: str
    call: object
    delay: float
    """None holds it until `deliver` is called."""
    deliver: object = None
    unreachable: bool = False
    refused: bool = False
    torn: bool = False
    answer_lost: bool = False


class Wire(Node):
    """One client's view of a disk."""

    def __init__(self, client, disk, url):
        self.url = self.name = url
        self.domain = disk.domain
        self._client, self._world, self._disk = client, client.world, disk

    def location(self):
        return ("memory", self.name)

    def create(self):
        return self._send("create", "", lambda node, _: _now(node.create()))

    def undo_create(self):
        return self._send("undo_create", "", lambda node, _: _now(node.undo_create()))

    def read(self, key, start, length):
        return self._send("read", key, lambda node, _: _now(node.read(key, start, length)))

    def list(self, prefix, **options):
        return self._send("list", prefix, lambda node, _: _now(node.list(prefix, **options)))

    def write(self, key, chunks):
        value = b"".join(chunks)
        self._world.sending(key, value)

        def write(node, request):
            _now(node.write(key, [value]))
            if request.torn and self._world.may_harm(self._disk, key):
                node.values[key] = Stored(value[: len(value) // 2], node.values[key].mtime_ns)
                self._world.count("torn write")
            self._landed(node, key)

        return self._send("write", key, write)

    def copy(self, source, target):
        def copy(node, _):
            _now(node.copy(source, target))
            self._world.ledger.copied(source, target)
            self._landed(node, target)

        return self._send("copy", target, copy)

    def delete(self, doomed):
        has_names = any(key.startswith(ON_VOTERS) for key in doomed)
        empties = has_names and not self._world.may_vote(self._disk)

        def delete(node, request):
            if empties and self._world.may_vote(self._disk):
                self._world.count("delete kept from a node that votes again")
                raise TransientNodeError("server error")  # see "What it leaves out" in the manual
            for key in doomed[len(doomed) // 2 :] if request.torn else doomed:
                if node is self._disk.node and not is_excused(self._world, key):
                    self._world.ledger.deleting(self._disk, key, self._world.voters())
                _now(node.delete([key]))

        return self._send("delete", " ".join(doomed), delete)

    def _landed(self, node, key):
        if node is self._disk.node:
            self._world.landed(self._disk, key)

    def _send(self, operation, key, perform):
        world = self._world
        answer = self._client.loop.create_future()
        request = Request(self._client, self._disk, operation, key, CALL.get(), world.latency())
        request.deliver = lambda: self._arrive(request, perform, answer)
        world.intercept(request)
        if request.delay is not None:
            world.clock.after(request.delay + self._disk.slowness, request.deliver)
            self._trickle(progress.listener.get(), self._disk.slowness)
        return answer

    def _trickle(self, tell, seconds):
        if tell and seconds > 0 and self._disk.state != "silent":
            if not self._client.loop.stopped:
                tell(0)
            self._world.clock.after(
                _TRICKLE_SECONDS, self._trickle, tell, seconds - _TRICKLE_SECONDS
            )

    def _arrive(self, request, perform, answer):
        world, disk = self._world, self._disk
        if disk.state == "silent":
            return
        if answer.cancelled() and request.operation in ("write", "copy", "delete"):
            world.count("change landed after its client gave up")
        try:
            outcome = self._perform(request, perform)
        except NodeError as error:
            outcome = error
        world.trace(request, outcome)
        world.clock.after(world.latency(), _answer, answer, outcome)

    def _perform(self, request, perform):
        disk = self._disk
        changes = request.operation not in ("read", "list")
        if disk.state == "down" or request.unreachable or disk.url != self.url:
            raise NodeUnreachableError("connection refused")
        if disk.state == "full" and request.operation in ("write", "copy"):
            note_refusal(self._world, request.key)
            raise NodeFullError("the disk is full")
        if self._world.clock.now < disk.throttled_until:
            raise ThrottledError("slow down", disk.retry_after)
        if request.refused:
            raise TransientNodeError("server error")
        node = disk.node
        if disk.state == "unmounted":
            node = disk.mount_point
            disk.fooled.append(request.call)
            if changes and self.anchor is None:
                raise NodeUnreachableError("the mount point is read-only")
        if request.operation == "list" and request.key.startswith((keys.INDEX, names.NAMES)):
            self._note_listing(node)
        # A bucket cannot check its marker for free, and so takes writes after it is emptied.
        node.anchor = self.anchor if disk.checks_anchor or node is not disk.node else None
        result = perform(node, request)
        if request.torn or request.answer_lost:
            raise TransientNodeError("connection reset")
        return result

    def _note_listing(self, node):
        disk, client = self._disk, self._client
        if node is disk.node:
            disk.listed_at[client] = self._world.clock.now
        elif self._world.allows_format_2:
            client.half_listed_at = max(client.half_listed_at, disk.listed_at.get(client, -1))


def _answer(answer, outcome):
    if not answer.done():
        (answer.set_exception if isinstance(outcome, NodeError) else answer.set_result)(outcome)


def _now(coroutine):
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    raise Violation("a memory node waited")
