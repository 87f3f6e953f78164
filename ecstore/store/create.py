"""Makes a new pool, or finds an existing one from its nodes."""

import asyncio
import errno
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ecstore.coding.code import Code
from ecstore.coding.registry import get_code
from ecstore.format import keys
from ecstore.format.records import GRACE_SECONDS, MAX_SLOTS, Descriptor, Slot
from ecstore.nodes.base import NodeError
from ecstore.nodes.client.node_client import Link
from ecstore.store.cluster import admission
from ecstore.store.cluster.placement import check_fit
from ecstore.store.codes import vet
from ecstore.store.definition import Definition
from ecstore.store.pool import Pool
from ecstore.store.runtime import Runtime
from ecstore.store.settings import Settings


def default_spec(nodes: int) -> str:
    if nodes < 2:
        raise ValueError(f"a pool needs at least 2 nodes to survive losing one, not {nodes}")
    parity = 1 if nodes <= 3 else 2 if nodes <= 8 else 3 if nodes <= 12 else 4
    return f"rs:k={min(nodes, 256) - parity},m={parity}"


class Founding:
    """A pool being made. Unless `create` and whatever must follow it succeed, call `undo`."""

    def __init__(
        self, name: str, urls: Sequence[str], settings: Settings, runtime: Runtime
    ) -> None:
        if len(urls) > MAX_SLOTS:
            raise ValueError(f"a pool can have at most {MAX_SLOTS} nodes, not {len(urls)}")
        self._name = name
        self._runtime = runtime
        nodes = [runtime.open_node(url, settings.timeouts) for url in urls]
        self._links = [Link(node, settings.request_timeout) for node in nodes]
        self._written: dict[Link, list[str]] = {link: [] for link in self._links}
        self._creating = asyncio.Lock()

    async def create(
        self, spec: str | None, keep_seconds: int = 0, grace_seconds: int = GRACE_SECONDS
    ) -> Definition:
        runtime, links = self._runtime, self._links
        await runtime.compute(admission.refuse_overlap, [link.node for link in links])
        code = await runtime.compute(get_code, default_spec(len(links)) if spec is None else spec)
        slots = tuple(
            Slot(
                id=index,
                node_id=runtime.random(16).hex(),
                url=link.node.url,
                domain=link.node.domain,
                since_epoch=1,
            )
            for index, link in enumerate(links)
        )
        check_fit(code, slots)
        record = await runtime.compute(vet, code)
        descriptor = self._describe(code, slots, keep_seconds, grace_seconds)
        await admission.on_each(links, self._prepare, "a node cannot be used", self._name)
        await admission.probe(links, runtime, self._name)

        async def found(link: Link) -> None:
            node_id = slots[links.index(link)].node_id
            for key, value in (
                (keys.CODES + code.fingerprint, record),
                (descriptor.key, descriptor.encode()),
                (keys.ready_key(node_id), b"\n"),
                (keys.marker_key(descriptor.pool_id, node_id), b"\n"),
            ):
                self._written[link].insert(0, key)
                await link.write(key, [value])

        await admission.on_each(links, found, "a node cannot be written", self._name)
        return Definition(self._name, tuple(s.url for s in slots), descriptor.pool_id, 1)

    async def undo(self) -> None:
        await asyncio.gather(*(admission.forget(k, v) for k, v in self._written.items() if v))
        for link in reversed(self._links):
            if not link.silent():
                with suppress(NodeError):
                    await link.call(lambda node: node.undo_create())

    async def _prepare(self, link: Link) -> None:
        async with self._creating:  # in order, so that `undo` reaches a shared parent folder last
            await link.call(lambda node: node.create())
        await admission.refuse_occupied(link)

    def _describe(self, code: Code, slots: tuple[Slot, ...], keep: int, grace: int) -> Descriptor:
        return Descriptor(
            pool_id=self._runtime.random(16).hex(),
            epoch=1,
            id=keys.timed_id(self._runtime.now_ns(), self._runtime.random(8)),
            code=code.fingerprint,
            spec=code.spec,
            tolerance=code.tolerance,
            slots=slots,
            keep_seconds=keep,
            grace_seconds=grace,
        )


async def rediscover(
    name: str, urls: Sequence[str], settings: Settings, runtime: Runtime
) -> Definition:
    """The definition of the pool that these nodes belong to. Its descriptor names the others."""
    pool = Pool(Definition(name, tuple(dict.fromkeys(urls))), settings, runtime)
    await pool.roster.connect()
    given = [pool.roster.link_to(url) for url in pool.definition.nodes]
    answers = await pool.roster.ask_all(pool.roster.confirm, bool, given)
    descriptor = pool.roster.descriptor
    found = {slot.node_id: link.node.url for link, slot in answers.values.items()}
    nodes = tuple(found.get(slot.node_id, slot.url) for slot in descriptor.slots)
    return replace(pool.definition, nodes=nodes, id=descriptor.pool_id, epoch=descriptor.epoch)


def already_defined(name: str, path: object) -> FileExistsError:
    problem = f"the pool {name!r} is already defined; choose another name, or remove its definition"
    return FileExistsError(errno.EEXIST, problem, str(path))
