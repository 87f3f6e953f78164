"""Works out how a pack was striped from its shards alone, when no row leads to it."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import mode

from ecstore.coding.code import Code
from ecstore.format import keys
from ecstore.format.framing import BLOCK_SIZE, DIGEST_SIZE
from ecstore.format.records import MAX_PACK_BYTES, Pack, Striping
from ecstore.store.data.layout import Segment
from ecstore.store.data.shards import Shards
from ecstore.store.pool import Pool

_Place = tuple[int, int, int]
"""A shard's segment, its number, and the slot that lists it."""


def guesses(pool: Pool, pack_id: str, listed: Shards, codes: Sequence[Code]) -> Iterator[Pack]:
    """Under a wrong one, every block fails its checksum. None has the true number of `files`."""
    places: list[_Place] = []
    sizes: dict[int, list[int]] = {}
    nonces: list[str] = []
    for slot, held in listed.items():
        for key, shard in held.items():
            if nonce := keys.nonce_of(key):
                nonces.append(nonce)
                continue
            segment, number = map(int, key.rpartition("/")[2].split("."))
            places.append((segment, number, slot))
            sizes.setdefault(segment, []).append(shard.size)
    if not sizes:
        return
    last, slot_ids = max(sizes), [slot.id for slot in pool.members.descriptor.slots]
    for code in (code for code in codes if code.n <= len(slot_ids)):
        slots, rotation = _ring(places, code.n, slot_ids)
        for block_size in dict.fromkeys([BLOCK_SIZE, pool.settings.block_size]):
            striping = Striping(
                code=code.fingerprint,
                secret=bool(code.secrecy),
                nonce=mode(nonces or [pack_id]),
                segment_size=1,
                block_size=block_size,
                slots=slots,
                rotation=rotation,
                epoch=1,
            )
            full, tail = (_payload_size(striping, code, mode(sizes[i])) for i in (min(sizes), last))
            size = last * full + tail - DIGEST_SIZE * striping.secret
            if full and tail and 0 < size <= MAX_PACK_BYTES:
                striping = striping.model_copy(update={"segment_size": full})
                yield Pack(id=pack_id, size=size, files=1, striping=striping)


def _payload_size(striping: Striping, code: Code, stored_size: int) -> int:
    """Of a segment whose shards have this size, or 0. A pack fills its last row of the message."""

    def stored(width: int) -> int:
        return Segment("", striping, code, 0, width * len(code.message)).stored_size

    width = bisect_left(range(stored_size + 1), stored_size, lo=1, key=stored)
    return width * len(code.message) if stored(width) == stored_size else 0


def _ring(places: list[_Place], n: int, slot_ids: list[int]) -> tuple[tuple[int, ...], int]:
    """The slots and the rotation that put the most shards where they are listed."""

    def fit(length: int, rotation: int) -> tuple[int, tuple[int, ...], int]:
        votes = Counter(((s + index * rotation) % length, slot) for index, s, slot in places)
        ring: dict[int, int] = {}
        for (at, slot), _ in votes.most_common():
            if at not in ring and slot not in ring.values():
                ring[at] = slot
        spare = (slot for slot in slot_ids if slot not in ring.values())
        slots = tuple(ring[at] if at in ring else next(spare) for at in range(length))
        return sum(votes[each] for each in ring.items()), slots, rotation

    fits = (fit(length, turn) for length in range(n, len(slot_ids) + 1) for turn in (0, 1))
    return max(fits, key=lambda each: each[0])[1:]
