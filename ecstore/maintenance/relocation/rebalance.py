"""Moves shards from the slots that are most over their share to those most under it."""

from collections import Counter
from functools import partial

from ecstore.errors import UnavailableError
from ecstore.format.records import Descriptor
from ecstore.maintenance.membership.unfinished import unfinished_changes
from ecstore.maintenance.relocation.relocator import RelocationOptions, Relocator
from ecstore.maintenance.relocation.rings import bytes_by_slot, crowding_of, ring_of
from ecstore.maintenance.reports import NodeShare, RelocationReport
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.placement import Placement, shares
from ecstore.store.cluster.quorum import all_of
from ecstore.store.data.layout import Striped
from ecstore.store.pool import Pool
from ecstore.store.write.publish import require_format_2

_EVEN_ENOUGH = 0.02
_MOST_TURNS = 8  # a busy writer could else keep it going


class Balance:
    """What each slot holds, and what it should."""

    def __init__(self, descriptor: Descriptor) -> None:
        self.held: Counter[int] = Counter()
        self.has_secrets = False
        self._slots = descriptor.slots
        self._by_width: Counter[int] = Counter()
        self._targets: dict[int, float] = {}

    def count(self, striped: Striped) -> None:
        held = bytes_by_slot(striped)
        self.held.update(held)
        self._by_width[striped.code.n] += held.total()
        self.has_secrets |= striped.striping.secret

    @property
    def targets(self) -> dict[int, float]:
        """Ask once everything is counted. No slot can hold more than one shard of a segment."""
        if not self._targets:
            each = [(shares(n, self._slots), size) for n, size in self._by_width.items()]
            self._targets = {s.id: sum(x[s.id] * size for x, size in each) for s in self._slots}
        return self._targets

    @property
    def least_bytes(self) -> int:
        return round(sum(max(0, self._excess(slot)) for slot in self.targets))

    @property
    def is_even(self) -> bool:
        return all(abs(self._excess(s)) <= _EVEN_ENOUGH * x for s, x in self.targets.items())

    def improve(self, striped: Striped, relocator: Relocator, *, secret: bool) -> Placement | None:
        """Each move brings both of its slots nearer to their shares."""
        slots, rotation = ring_of(striped)
        if striped.striping.secret != secret or not self.targets.keys() >= set(slots):
            return None
        ring = list(slots[: striped.code.n] if secret else slots)
        sizes = bytes_by_slot(striped, Placement(tuple(ring), rotation))
        over = [slot for slot in ring if 2 * self._excess(slot) > sizes[slot]]
        if not over:
            return None
        bearable, moved = crowding_of(striped, ring, self._slots), False
        unfit = relocator.unfit(striped)
        under = sorted(
            (s for s in self.targets if s not in ring and s not in unfit), key=self._fill
        )
        for old in sorted(over, key=self._fill, reverse=True):
            for new in (slot for slot in under if -2 * self._excess(slot) > sizes[old]):
                changed = [new if slot == old else slot for slot in ring]
                if crowding_of(striped, changed, self._slots) <= bearable:
                    ring, moved = changed, True
                    under.remove(new)
                    break
        if not moved:
            return None
        placement = Placement(tuple(ring), rotation)
        self.held.subtract(bytes_by_slot(striped))
        self.held.update(bytes_by_slot(striped, placement))
        return placement

    def _excess(self, slot: int) -> float:
        return self.held[slot] - self.targets[slot]

    def _fill(self, slot: int) -> float:
        return self.held[slot] / (self.targets[slot] or 1)


async def rebalance(pool: Pool, options: RelocationOptions) -> RelocationReport:
    relocator = Relocator(pool, options)
    report = relocator.report
    with metered() as traffic:
        balance = await _take_stock(pool, relocator)
        held_before, least_bytes = balance.held.copy(), balance.least_bytes
        options.callback.set_size(least_bytes)
        for _ in range(_MOST_TURNS):
            if not await _even_out(balance, relocator) or options.dry_run:
                break
            balance = await _take_stock(pool, Relocator(pool, options))
            if not relocator.can_go_on:
                break
    report.charge(traffic)
    report.least_bytes = least_bytes
    report.warnings += [
        f"{pool.members.name_of(slot)} has no room for its share; "
        "lower its weight with 'ecstore node add'"
        for slot, target in balance.targets.items()
        if not (relocator.has_room(slot, target - balance.held[slot]) or balance.is_even)
    ]
    report.nodes = [
        NodeShare(
            name=pool.members.name_of(slot.id),
            weight=slot.weight,
            bytes_before=held_before[slot.id],
            bytes_after=balance.held[slot.id],
            target_bytes=round(balance.targets.get(slot.id, 0)),
        )
        for slot in pool.members.descriptor.slots
    ]
    return report


async def _take_stock(pool: Pool, relocator: Relocator) -> Balance:
    members = pool.members
    await members.connect()
    nodes = list(members.nodes.values())
    online = await members.confirm_afresh(all_of(nodes), nodes)
    require_format_2(pool, "relocated files, which a rebalance makes")
    for change, command in unfinished_changes(pool).items():
        raise ValueError(f"first finish {change}: {command}")
    if len(online.values) < len(members.descriptor.slots):
        problem = "a rebalance needs every node; bring them back, or remove them"
        raise UnavailableError(problem, pool.name, members.describe(online))
    balance = Balance(members.descriptor)
    await relocator.scan(balance.count)
    return balance


async def _even_out(balance: Balance, relocator: Relocator) -> bool:
    """Secrets come last, since all their shards move with one. Returns whether any was picked."""
    if balance.is_even:
        return False
    relocator.start_over()
    for secret in (False, True) if balance.has_secrets else (False,):
        if not balance.is_even:
            await relocator.scan(partial(balance.improve, relocator=relocator, secret=secret))
    return relocator.picked > 0
