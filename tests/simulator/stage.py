"""A world in which a test, and not chance, says what goes wrong and when."""

from contextlib import contextmanager

from ecstore.errors import UnavailableError
from ecstore.store.cluster.quorum import all_of
from tests.simulator import calls
from tests.simulator.world import World


class Gate:
    """Picks requests by operation, key prefix, client and nodes. None stands for any."""

    def __init__(self, action, operation, prefix, client, disks):
        self.caught = []
        self._action, self._operation, self._prefix = action, operation, prefix
        self._client, self._disks = client, disks
        self._condition = lambda: True

    def only_if(self, condition):
        self._condition = condition
        return self

    def offer(self, request):
        if (
            self._action
            and request.operation == self._operation
            and request.key.startswith(self._prefix)
            and self._client in (None, request.client)
            and request.disk in (self._disks or [request.disk])
            and self._condition()
        ):
            self.caught.append(request)
            self._action(request)

    def open(self):
        """Let requests through again, beginning with those that were held."""
        self._action = None
        for request in self.caught:
            if request.delay is None:
                request.deliver()


class Stage(World):
    def __enter__(self):
        self._gates = []
        self.interceptor = lambda request: [gate.offer(request) for gate in self._gates]
        return super().__enter__()

    def hold(self, operation, prefix, client=None, on=None):
        return self._gate(lambda r: setattr(r, "delay", None), operation, prefix, client, on)

    def refuse(self, operation, prefix, client=None, on=None):
        return self._gate(lambda r: setattr(r, "refused", True), operation, prefix, client, on)

    def watch(self, operation, prefix, client=None, on=None):
        return self._gate(lambda request: None, operation, prefix, client, on)

    def reach(self, gate, client, call, *args):
        """Start a call, and run until it has come to a gate."""
        task = client.start(call(client, *args))
        self.clock.run_until(lambda: gate.caught or task.done())
        if not gate.caught:
            raise RuntimeError(f"the call ended before the gate, with {task.result()}")
        self.clock.wait(0.02)
        return task

    def do(self, call, *args, by=None):
        """Make a call, by default from a new client."""
        client = by or self.client()
        return client.run(call(client, *args))

    def attempt(self, call, *args, by=None):
        """Whether a call succeeds, where it may also find too few nodes."""
        client = by or self.client()
        return self.succeeds(client.start(call(client, *args)))

    def succeeds(self, task):
        try:
            self.finish(task)
        except UnavailableError:
            return False
        return True

    def warm_client(self, **options):
        """A client that has just seen every node's markers."""
        client = self.client(**options)
        client.run(client.pool.codes.choose(None))
        client.run(client.pool.members.writable_nodes(all_of(self.slots)))
        return client

    def plan_replacement(self, slot):
        self.replacing[slot] = self.new_disk()
        return self.replacing[slot]

    def replace(self, slot):
        self.plan_replacement(slot)
        self.do(calls.replace_node, slot)

    @contextmanager
    def down(self, *disks, state="down"):
        for disk in disks:
            disk.state = state
        yield
        for disk in disks:
            disk.state = "up"

    @contextmanager
    def asleep(self, client):
        since, client.loop.stopped = self.clock.now, True
        yield
        client.loop.resume(self.clock.now - since)

    def _gate(self, *fields):
        self._gates.append(Gate(*fields))
        return self._gates[-1]
