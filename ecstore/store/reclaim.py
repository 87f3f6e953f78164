"""Takes superseded versions off the nodes, in the reverse of the order they were written."""

import logging
from collections.abc import Collection, Sequence

from ecstore.format import keys
from ecstore.format.keys import Entry
from ecstore.nodes.link import Link
from ecstore.store.pool import Pool

log = logging.getLogger(__name__)


async def reclaim(pool: Pool, folder: str, old: Sequence[Entry], links: Collection[Link]) -> None:
    """Remove versions from `links`, which must be a majority and hold a newer one.

    What cannot be removed is left for gc.
    """

    async def remove(link: Link) -> None:
        await pool.roster.confirm(link)
        await link.delete([folder + str(entry) for entry in old])
        for entry in old:
            if entry.kind == keys.STRIPED:
                await delete_shards(link, entry.version_id)

    if old:
        for name, problem in (await pool.roster.ask_all(remove, bool, links)).problems().items():
            log.info("%s keeps an old version until gc: %s", name, problem)


async def delete_shards(link: Link, version_id: str) -> None:
    listing = await link.listing(keys.shards_prefix(version_id))
    await link.delete([listed.key for listed in listing.keys])
