"""What a user asks of a pool, and what the advisor assumes about nodes and prices."""

import math
from dataclasses import dataclass, field, fields

DEFAULT_OBJECT_SIZE = 100 * 2**20


@dataclass(frozen=True)
class Prices:
    """In any one currency. The defaults are near a large cloud's, in dollars."""

    storage: float = 0.023  # for a GB in a month
    egress: float = 0.09  # for a GB
    get: float = 0.40  # for a million
    put: float = 5.0  # for a million

    def __post_init__(self) -> None:
        for price in fields(self):
            if not 0 <= getattr(self, price.name) < 1e12:
                raise ValueError(f"the {price.name} price must be a number from 0 up")


@dataclass(frozen=True)
class Needs:
    """The nodes are spread evenly over the domains. `tolerate` and `secure` count domains."""

    nodes: int
    domains: int
    tolerate: int
    secure: int = 0
    object_size: int = DEFAULT_OBJECT_SIZE
    failure_rate: float = 0.02  # of one domain, in a year
    repair_days: float = 3.0
    prices: Prices = field(default_factory=Prices)

    def __post_init__(self) -> None:
        if not 1 <= self.domains <= self.nodes:
            raise ValueError(f"{self.nodes} nodes cannot fill {self.domains} domains")
        if self.tolerate < 1 or self.secure < 0 or self.object_size < 1:
            raise ValueError("the losses and the object size must be 1 or more, secrecy 0 or more")
        if not (0 < self.failure_rate <= 1 and 0 < self.repair_days < math.inf):
            raise ValueError("the failure rate must be above 0 and up to 1, and the days above 0")
        if self.held_by(self.tolerate, self.nodes) > self.nodes // 2:
            raise ValueError(
                f"losing {self.tolerate} of {self.domains} {self.unit}s leaves fewer than half the "
                f"nodes, and a lookup needs half to vote; use {2 * self.tolerate} {self.unit}s "
                "of one size"
            )
        if self.tolerate + self.secure >= self.domains:
            raise ValueError(
                f"after {self.tolerate} losses the rest must decode, so they cannot also be kept "
                f"from the data; that takes {self.tolerate + self.secure + 1} {self.unit}s"
            )

    @property
    def unit(self) -> str:
        return "node" if self.nodes == self.domains else "domain"

    def held_by(self, domains: int, count: int) -> int:
        """The most of `count` things, dealt out evenly, that so many domains hold."""
        each, extra = divmod(count, self.domains)
        return domains * each + min(domains, extra)

    def nines(self, survived: int, next_share: float) -> float:
        """-log10 of the yearly rate at which one more domain fails than can be borne.

        Any `survived` losses are borne, `next_share` of the ways to lose one more, and no others.
        """
        down = min(1.0, self.failure_rate * self.repair_days / 365)
        others = self.domains - survived
        log_rate = (
            math.log10(math.comb(self.domains, survived) * others)
            + survived * (math.log10(self.failure_rate) + math.log10(self.repair_days / 365))
            + math.log10(self.failure_rate)
        )
        one_further = min(1.0, down * (others - 1) / (survived + 1))
        return max(0.0, -log_rate - math.log10(1 - next_share + next_share * one_further))
