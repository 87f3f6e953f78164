"""Refuses to put a slot in a domain that would then have seen too much of some secret."""

from collections.abc import Collection

from ecstore.errors import DataLossError
from ecstore.format import keys
from ecstore.format.records import Slot
from ecstore.maintenance.membership.handover import stored_versions
from ecstore.maintenance.membership.places import with_slots
from ecstore.maintenance.repair.pool_records import stored_codes
from ecstore.store.cluster.placement import check_fit, overexposure
from ecstore.store.data.layout import load_striped
from ecstore.store.namespace.inventory import take_inventory
from ecstore.store.namespace.scan import Scope
from ecstore.store.namespace.versions import PathVersions
from ecstore.store.pool import Pool
from ecstore.util.tasks import NAMES_AT_ONCE, map_bounded


async def refuse_exposure(
    pool: Pool, changed: Collection[Slot], *, allow_stale: bool = False
) -> None:
    """`changed` are slots as they are to be. The names are scanned only if a code is secure."""
    slots = with_slots(pool.members.descriptor, changed)
    check_fit(await pool.codes.choose(None), slots)
    fingerprints = await stored_codes(pool, pool.members.voters)
    if not any([await _is_secret(pool, fingerprint) for fingerprint in fingerprints]):
        return

    def with_shards(name: PathVersions) -> list[keys.Entry]:
        return [entry for entry in name.holders if entry.kind in (keys.STRIPED, keys.PACKED)]

    async def check(version: tuple[PathVersions, keys.Entry]) -> None:
        manifest = (await pool.catalog.read_copies(*version)).first
        if manifest and (striped := await load_striped(pool, manifest)):
            code, striping, segments = striped.code, striped.striping, range(striped.segments)
            for slot in changed:
                if why := overexposure(code, striping, segments, slots, slot.domain):
                    path = pool.catalog.full_path(manifest.path)
                    raise ValueError(f"{path}: {why}; choose a node in another domain")

    inventory = await take_inventory(pool, Scope.of_tree(""), allow_stale=allow_stale)
    async for versions in stored_versions(inventory, with_shards):
        await map_bounded(check, versions, NAMES_AT_ONCE)


async def _is_secret(pool: Pool, fingerprint: str) -> bool:
    try:
        return bool((await pool.codes.load(fingerprint, pool.name)).secrecy)
    except DataLossError:  # nothing under it can be rebuilt, so nothing can be shown
        return False
