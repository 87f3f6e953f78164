"""Finds the addresses that two known nodes agree on, so that one alone can mislead no client."""

from functools import partial

from ecstore.format.records import Descriptor
from ecstore.nodes.client.node_client import NodeClient
from ecstore.store.cluster.identity import Identities
from ecstore.store.cluster.records import Records
from ecstore.store.cluster.requests import Hedging, race

_WITNESSES = 2
_MOST_TRIED = 4


async def confirmed_addresses(
    newest: Descriptor, identities: Identities, records: Records, hedging: Hedging
) -> set[str]:
    """By the nodes' last proofs. In format 1, one node's word is enough."""
    agreed = await _agreed_descriptor(identities, records, hedging)
    descriptors = [agreed] if agreed else []
    if newest.format == 1:  # or so one node says
        others = descriptors or await _newest_of_each(identities, records, hedging)
        descriptors += [newest] * all(each.format == 1 for each in others)
    return {slot.url for each in descriptors for slot in each.slots}


async def _newest_of_each(
    identities: Identities, records: Records, hedging: Hedging
) -> list[Descriptor]:
    held = {k: proof.descriptors[-1] for k, proof in identities.proofs.items() if proof.descriptors}
    copies = await race(
        list(held), lambda k: records.load_descriptor(k, held[k]), hedging, want=len(held)
    )
    return list(copies.values.values())


async def _agreed_descriptor(
    identities: Identities, records: Records, hedging: Hedging
) -> Descriptor | None:
    """The newest that two nodes hold with the same content. An older one may lead to more nodes."""
    holders: dict[str, list[NodeClient]] = {}
    counted: set[str] = set()
    for node, proof in identities.proofs.items():
        if proof.descriptors and counted.isdisjoint(proof.node_ids):  # it may have two addresses
            counted.update(proof.node_ids)
            for key in proof.descriptors:
                holders.setdefault(key, []).append(node)
    shared = sorted((key for key in holders if len(holders[key]) >= _WITNESSES), reverse=True)
    for key in shared[:_MOST_TRIED]:
        nodes, load = holders[key], partial(records.load_descriptor, key=key)
        for want in sorted({_WITNESSES, len(nodes)}):
            answers = await race(nodes, load, hedging, want=want, need=_WITNESSES)
            copies = list(answers.values.values())
            if agreed := next((c for c in copies if copies.count(c) >= _WITNESSES), None):
                return agreed
    return None
