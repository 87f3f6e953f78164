"""Checks and mends the records that belong to the whole pool: its descriptor and its codes."""

from collections.abc import Awaitable, Callable, Sequence

from ecstore.format import keys
from ecstore.format.records import CorruptRecordError, Descriptor
from ecstore.maintenance.reports import Fault
from ecstore.nodes.base import KeyMissingError
from ecstore.nodes.link import Link
from ecstore.store.codes import encode_code
from ecstore.store.copies import is_lost, read_record
from ecstore.store.pool import Pool


async def stored_codes(pool: Pool, links: Sequence[Link]) -> list[str]:
    """The fingerprints that any of these nodes lists."""
    listings = await pool.roster.ask_all(lambda link: link.listing(keys.CODES), bool, links)
    found = {listed.key for page in listings.values.values() for listed in page.keys}
    return sorted({pool.roster.descriptor.code, *filter(None, map(keys.fingerprint_of, found))})


async def check_records(
    pool: Pool, links: Sequence[Link], *, mend: bool
) -> list[tuple[Fault, bool]]:
    """Each fault, and whether it was mended."""
    descriptor = pool.roster.descriptor

    def same(found: Descriptor) -> bytes:
        if found != descriptor:
            raise CorruptRecordError("it is another descriptor")
        return descriptor.encode()

    def code_reader(fingerprint: str) -> Callable[[Link], Awaitable[bytes]]:
        async def read(link: Link) -> bytes:
            return encode_code(await pool.codes.read_copy(link, fingerprint))

        return read

    faults = await _check(
        pool,
        links,
        descriptor.key,
        lambda k: read_record(k, descriptor.key, Descriptor, same),
        mend,
    )
    for fingerprint in await stored_codes(pool, links):
        faults += await _check(
            pool, links, keys.CODES + fingerprint, code_reader(fingerprint), mend
        )
    return faults


async def _check(
    pool: Pool,
    links: Sequence[Link],
    key: str,
    read: Callable[[Link], Awaitable[bytes]],
    mend: bool,
) -> list[tuple[Fault, bool]]:
    async def ask(link: Link) -> bytes:
        return await read(link)

    async def put(link: Link) -> None:
        await pool.roster.confirm(link)
        await link.write(key, [next(iter(copies.values.values()))])

    copies = await pool.roster.ask_all(ask, bool, links)
    bad = {k: why for k, why in copies.failures.items() if is_lost(why)}
    mended = {}
    if mend and bad and copies.values:
        pool.roster.descriptor.features.require("write")
        mended = (await pool.roster.ask_all(put, lambda done: len(done) == len(bad), bad)).values
    return [
        (
            Fault(
                path=pool.name,
                node=link.name,
                kind="record-missing" if isinstance(why, KeyMissingError) else "record-corrupt",
            ),
            link in mended,
        )
        for link, why in bad.items()
    ]
