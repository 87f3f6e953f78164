"""Changes a pool's slots by one election, without the waits and the work of the commands."""

from collections import Counter

from ecstore.maintenance.membership.paxos import elect
from ecstore.util.loop import run


def _change(disks, change):
    async def announce():
        pool = disks.client()._client.pool("vault")
        await pool.members.connect()
        await elect(pool, change)

    run(announce())
    disks.fs = disks.client()


def set_slots(disks, indexes, **fields):
    async def change(base):
        slots = (s.model_copy(update=fields) if s.id in indexes else s for s in base.slots)
        return {"slots": tuple(slots)}

    _change(disks, change)


def retire(disks, *indexes):
    async def change(base):
        slots = tuple(slot for slot in base.slots if slot.id not in indexes)
        voters = tuple(slot for slot in base.voters or () if slot not in indexes)
        return {"slots": slots, "voters": voters or None, "next_slot_id": len(disks.nodes)}

    _change(disks, change)


def shard_bytes(disks):
    """For each node, in order."""
    held = Counter()
    for file in disks.files("data/*/[0-9]*"):
        held[file.parents[2]] += file.stat().st_size
    return [held[node] for node in disks.nodes]
