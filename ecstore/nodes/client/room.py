"""What a client has lately learnt of a node's free room."""

from dataclasses import dataclass

_REFUSAL_SECONDS = 60.0
_SPACE_SECONDS = 10.0
_MOST_KEPT_FREE = 2**30
_SHARE_KEPT_FREE = 0.01


def spare_bytes(free: int, total: int) -> float:
    """The last of a disk is left for manifests, and for writes that are already under way."""
    return free - min(_MOST_KEPT_FREE, total * _SHARE_KEPT_FREE)


@dataclass
class Room:
    """Times are on the loop's clock."""

    refused_at: float = float("-inf")
    asked_at: float = float("-inf")
    is_low: bool = False

    def is_full(self, now: float) -> bool:
        return now < self.refused_at + _REFUSAL_SECONDS

    def is_known(self, now: float) -> bool:
        return now < self.asked_at + _SPACE_SECONDS

    def note_space(self, space: tuple[int, int] | None) -> None:
        if space is None:
            self.asked_at = float("inf")  # this kind of node never knows
        else:
            self.is_low = spare_bytes(*space) < 0
