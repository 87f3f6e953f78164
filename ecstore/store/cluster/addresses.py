"""Finds a pool's nodes after a change, in such a way that one node alone can mislead no client."""

from collections.abc import Callable, Sequence
from functools import partial

from ecstore.format.records import Descriptor
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.clients import Clients
from ecstore.store.cluster.identity import TRUST_SECONDS, Identities
from ecstore.store.cluster.records import Records
from ecstore.store.cluster.requests import Hedging, race

_WITNESSES = 2
_MOST_TRIED = 4


class Addresses:
    def __init__(
        self,
        records: Records,
        clients: Clients,
        identities: Identities,
        hedging: Hedging,
        on_change: Callable[[], None],
    ) -> None:
        self._records = records
        self._clients = clients
        self._identities = identities
        self._hedging = hedging
        self._on_change = on_change
        self._located: Descriptor | None = None
        self._located_since = 0.0
        """What `trusted_since` was when the nodes were last looked for."""

    def are_in_doubt(self) -> bool:
        """An address that could not be confirmed is looked into again as often as a marker."""
        descriptor, identities = self._identities.descriptor, self._identities
        if descriptor is None or descriptor is not self._located:
            return True
        is_due = identities.trusted_since() > self._located_since + TRUST_SECONDS
        return is_due and bool(self._clients.awaited(descriptor))

    async def locate(self) -> None:
        """Hear from the known nodes until no more addresses come to light."""
        heard = set[NodeClient]()
        while (descriptor := self._identities.descriptor) and (
            nodes := [node for node in self._worth_hearing(descriptor) if node not in heard]
        ):
            heard.update(nodes)
            await self._hear(nodes, need=0)
            await self.confirm_awaited()
        self._located, self._located_since = descriptor, self._identities.trusted_since()

    async def confirm_awaited(self) -> None:
        descriptor = self._identities.descriptor
        if descriptor and self._clients.awaited(descriptor):
            await self._confirm()

    async def unconfirmed(self, descriptor: Descriptor) -> list[str]:
        """Those that one node alone may have made up. Copying them would give it a second voice."""
        clients, urls = self._clients, [slot.url for slot in descriptor.slots]
        if len(clients.by_url) == 1:
            return []
        if not clients.confirmed.issuperset(urls):
            await self._hear(list(clients.by_url.values()), need=_WITNESSES)
            await self._confirm()
        return [url for url in urls if url not in clients.confirmed]

    def _worth_hearing(self, descriptor: Descriptor) -> list[NodeClient]:
        clients, known = self._clients, list(self._clients.by_url.values())
        if clients.awaited(descriptor):
            return known
        if descriptor.voters is None or clients.epoch == descriptor.epoch:
            return []
        # After a removal, one that is listed under another address may be in any slot.
        usual = {slot.url for slot in descriptor.slots}
        return [node for node in known if node.driver.url not in usual]

    async def _hear(self, nodes: Sequence[NodeClient], need: int) -> None:
        hear = partial(self._identities.require, fresh=True)
        await race(nodes, hear, self._hedging, want=len(nodes), need=need)

    async def _confirm(self) -> None:
        """By the nodes' last proofs. In format 1, one node's word is enough."""
        newest, agreed = self._identities.descriptor, await self._agreed_descriptor()
        descriptors = [agreed] if agreed else []
        if newest and newest.format == 1:  # or so one node says
            others = descriptors or await self._newest_of_each()
            descriptors += [newest] * all(each.format == 1 for each in others)
        self._clients.confirmed.update(slot.url for each in descriptors for slot in each.slots)
        self._on_change()

    async def _newest_of_each(self) -> list[Descriptor]:
        proofs = self._identities.proofs
        held = {node: proof.descriptors[-1] for node, proof in proofs.items() if proof.descriptors}

        async def load(node: NodeClient) -> Descriptor:
            return await self._records.load_descriptor(node, held[node])

        return list((await race(list(held), load, self._hedging, want=len(held))).values.values())

    async def _agreed_descriptor(self) -> Descriptor | None:
        """The newest that two nodes hold with the same content. It may lead to more nodes."""
        holders: dict[str, list[NodeClient]] = {}
        counted: set[str] = set()
        for node, proof in self._identities.proofs.items():
            if proof.descriptors and counted.isdisjoint(proof.node_ids):  # it may have two URLs
                counted.update(proof.node_ids)
                for key in proof.descriptors:
                    holders.setdefault(key, []).append(node)
        shared = sorted((key for key in holders if len(holders[key]) >= _WITNESSES), reverse=True)
        for key in shared[:_MOST_TRIED]:
            nodes, load = holders[key], partial(self._records.load_descriptor, key=key)
            for want in sorted({_WITNESSES, len(nodes)}):
                answers = await race(nodes, load, self._hedging, want=want, need=_WITNESSES)
                copies = list(answers.values.values())
                if agreed := next((c for c in copies if copies.count(c) >= _WITNESSES), None):
                    return agreed
        return None
