"""Makes a new pool, or finds an existing one from its nodes."""

import asyncio
import errno
from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest

from ecstore.coding.registry import get_code
from ecstore.format import keys
from ecstore.format.records import FORMATS, GRACE_SECONDS, MAX_SLOTS, Descriptor, Slot
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster import admission
from ecstore.store.cluster.placement import check_fit
from ecstore.store.cluster.records import Records
from ecstore.store.cluster.voter_choice import choose_voters
from ecstore.store.codes import record_of, vet
from ecstore.store.definition import Definition, describe_pool
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings


def default_spec(nodes: int) -> str:
    if nodes < 2:
        raise ValueError(f"a pool needs at least 2 nodes to survive losing one, not {nodes}")
    parity = 1 if nodes <= 3 else 2 if nodes <= 8 else 3 if nodes <= 12 else 4
    return f"rs:k={min(nodes, 256) - parity},m={parity}"


class PoolCreation:
    """A pool being made. Unless `create` and whatever must follow it succeed, call `undo`."""

    def __init__(
        self, name: str, urls: Sequence[str], settings: Settings, runtime: Runtime
    ) -> None:
        if len(urls) > MAX_SLOTS:
            raise ValueError(f"a pool can have at most {MAX_SLOTS} nodes, not {len(urls)}")
        self._name = name
        self._runtime = runtime
        drivers = [runtime.open_node(url, settings.timeouts) for url in urls]
        self._nodes = [NodeClient(driver, settings.request_timeout) for driver in drivers]
        self._written: dict[NodeClient, list[str]] = {node: [] for node in self._nodes}
        self._creating = asyncio.Lock()

    async def create(
        self,
        spec: str | None,
        keep_seconds: int = 0,
        grace_seconds: int = GRACE_SECONDS,
        format: int = FORMATS[-1],
        weights: Sequence[float | None] = (),
    ) -> Definition:
        if format == 1 and any(weights):
            raise ValueError("the nodes of a format 1 pool cannot have weights")
        runtime, nodes = self._runtime, self._nodes
        await runtime.compute(admission.refuse_overlap, [node.driver for node in nodes])
        code = await runtime.compute(get_code, default_spec(len(nodes)) if spec is None else spec)
        slots = tuple(
            Slot(
                id=index,
                node_id=runtime.random(16).hex(),
                url=node.driver.url,
                domain=node.driver.domain,
                since_epoch=1,
                weight=weight or 1,
            )
            for index, (node, weight) in enumerate(zip_longest(nodes, weights))
        )
        check_fit(code, slots)
        await runtime.compute(vet, code)
        voters = choose_voters(slots, code.tolerance) if format > 1 else range(len(slots))
        descriptor = Descriptor(
            format=format,
            pool_id=runtime.random(16).hex(),
            epoch=1,
            id=runtime.timed_id(),
            code=code.fingerprint,
            spec=code.spec,
            tolerance=code.tolerance,
            slots=slots,
            keep_seconds=keep_seconds,
            grace_seconds=grace_seconds,
            voters=tuple(voters) if len(voters) < len(slots) else None,
        )
        await admission.on_each(nodes, self._prepare, "a node cannot be used", self._name)
        await admission.probe(nodes, runtime, self._name)
        records = Records(descriptor.pool_id)
        contents = {keys.CODES + code.fingerprint: record_of(code), descriptor.key: descriptor}
        writers = {key: records.writer(key, record) for key, record in contents.items()}

        async def initialize(node: NodeClient) -> None:
            slot = slots[nodes.index(node)]
            markers = (
                keys.ready_key(slot.node_id),
                keys.marker_key(descriptor.pool_id, slot.node_id),
            )
            for key in (*(writers if slot.id in voters else [descriptor.key]), *markers):
                self._written[node].insert(0, key)
                await (writers[key](node) if key in writers else records.mark(node, key))

        await admission.on_each(nodes, initialize, "a node cannot be written", self._name)
        return describe_pool(self._name, descriptor, [slot.url for slot in slots])

    async def undo(self) -> None:
        await asyncio.gather(*(admission.undo_writes(k, v) for k, v in self._written.items() if v))
        for node in reversed(self._nodes):
            if not node.silent():
                with suppress(NodeError):
                    await node.call(lambda driver: driver.undo_create())

    async def _prepare(self, node: NodeClient) -> None:
        async with self._creating:  # in order, so that `undo` reaches a shared parent folder last
            await node.call(lambda driver: driver.create())
        await admission.refuse_occupied(node)


async def rediscover(
    name: str, urls: Sequence[str], settings: Settings, runtime: Runtime
) -> Definition:
    """The definition of the pool that these nodes belong to. Its descriptor names the others."""
    pool = Pool(Definition(name, tuple(dict.fromkeys(urls))), settings, runtime)
    await pool.members.connect()
    given = [pool.members.clients.at(url) for url in pool.definition.nodes]
    answers = await pool.members.ask_all(pool.members.confirm, nodes=given)
    descriptor = pool.members.descriptor
    found = {slot.node_id: node.driver.url for node, slot in answers.values.items()}
    nodes = tuple(found.get(slot.node_id, slot.url) for slot in descriptor.slots)
    return describe_pool(name, descriptor, nodes)


def already_defined(name: str, path: object) -> FileExistsError:
    problem = f"the pool {name!r} is already defined; choose another name, or remove its definition"
    return FileExistsError(errno.EEXIST, problem, str(path))
