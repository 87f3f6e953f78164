"""Takes stock of what every node holds, those still being filled included."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from ecstore.errors import UnavailableError
from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.nodes.base import Listed, NodeError
from ecstore.nodes.client.node_client import Link
from ecstore.store.data.layout import Segment
from ecstore.store.namespace import retention
from ecstore.store.namespace.catalog import Name, group_names
from ecstore.store.pool import Pool

Shards = dict[int, dict[str, Listed]]
"""One version's shard keys, by slot."""

FEW_FILES = 200
"""For up to this many files, a listing each is taken to cost less than one of all shards."""


@dataclass
class Stock:
    names: dict[str, Name]
    listed: dict[Link, dict[str, Listed]]
    slots: dict[Link, int]
    """The nodes that answered."""
    voters: list[Link]
    offline: dict[str, str]

    def copies(self, name: Name, entry: Entry) -> dict[Link, Listed]:
        key = name.folder + str(entry)
        return {link: self.listed[link][key] for link in name.holders[entry]}


async def take_stock(
    pool: Pool, path: str, prefixes: Sequence[str], *, allow_stale: bool = False
) -> Stock:
    roster = pool.roster
    await roster.connect()
    need = 1 if allow_stale else roster.descriptor.half
    filling: set[Link] = set()

    async def ask(link: Link) -> dict[str, Listed]:
        voter_id = await roster.voter_id(link)
        pages = [await link.listing(prefix, bulk=True, details=True) for prefix in prefixes]
        if (await roster.confirm(link, fresh=True)).node_id != voter_id:
            filling.add(link)
        return {listed.key: listed for page in pages for listed in page.keys}

    def enough(links: Collection[Link]) -> bool:
        return sum(not (link in filling or roster.is_filling(link)) for link in links) >= need

    answers = await roster.ask_all(ask, enough)
    slots = {link: slot.id for link in answers.values if (slot := roster.slot_of(link))}
    voters = [link for link in slots if roster.votes(link) and link not in filling]
    described = roster.describe(answers)
    if len(voters) < need:
        problem = (
            f"only {len(voters)} of {len(roster.descriptor.slots)} nodes can vote; {need} must"
        )
        raise UnavailableError(problem, pool.catalog.full_path(path), described)
    listed = {link: answers.values[link] for link in slots}
    listings = {link: found.values() for link, found in listed.items()}
    names = await pool.runtime.compute(
        group_names, listings, size=2048 * sum(map(len, listed.values()))
    )
    offline = {node: answer for node, answer in described.items() if answer != "ok"}
    return Stock(names, listed, slots, voters, offline)


async def list_shards(
    pool: Pool,
    prefix: str,
    links: Iterable[Link],
    foreign: dict[Link, list[str]] | None = None,
    failures: dict[Link, NodeError] | None = None,
) -> tuple[dict[str, Shards], dict[Link, int]]:
    """The shard keys under a prefix by version id, and the slots of the nodes that answered.

    Other keys are added to `foreign`, and why a node did not answer to `failures`.
    """

    async def ask(link: Link) -> tuple[int, Sequence[Listed]]:
        page = await link.listing(prefix, bulk=True, details=True)
        return (await pool.roster.confirm(link)).id, page.keys

    asked = await pool.roster.ask_all(ask, bool, links)
    answers = asked.values
    if failures is not None:
        failures |= asked.failures

    def group() -> dict[str, Shards]:
        found: dict[str, Shards] = {}
        for link, (slot, listing) in answers.items():
            for listed in listing:
                if version_id := keys.version_of_shard(listed.key):
                    found.setdefault(version_id, {}).setdefault(slot, {})[listed.key] = listed
                elif foreign is not None:
                    foreign.setdefault(link, []).append(listed.key)
        return found

    return await pool.runtime.compute(group), {link: slot for link, (slot, _) in answers.items()}


def held_shards(segment: Segment, shards: Shards) -> frozenset[int]:
    """Those of a segment that are listed in their slots, at their full size."""
    size = segment.stored_size
    return frozenset(
        shard
        for shard in range(segment.code.n)
        if (listed := shards.get(segment.slot(shard), {}).get(segment.key(shard)))
        and listed.size == size
    )


def kept_versions(pool: Pool, stock: Stock, name: Name) -> list[Entry]:
    """The superseded versions that are still within `keep_versions`, newest first."""
    return retention.kept(pool, name, lambda entry: stock.copies(name, entry).values())
