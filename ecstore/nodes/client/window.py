"""How many transfers a node is given at once, in one direction."""

from ecstore.util.tasks import FairQueue

TRANSFER_BYTES = 64 * 1024
"""A smaller request is no transfer: it never waits behind one."""

_FIRST_LIMIT = 2
_ALWAYS_BYTES = 512 * 1024  # so much may be in flight, in any number of transfers
_QUICK_SECONDS = 1.0
_FAST_BYTES_PER_SECOND = 128 * 1024
_SLOW_BYTES_PER_SECOND = 32 * 1024


class Window(FairQueue):
    """Grows while each transfer gets a good share of the line, and shrinks when it is spread thin.

    More transfers than the line carries only starve each other, until servers hang up on them.
    """

    def __init__(self, most: int) -> None:
        super().__init__()
        self.limit = _FIRST_LIMIT
        self._most = most

    def observe(self, size: int, seconds: float) -> None:
        """One transfer has moved so many bytes in that time."""
        if seconds < _QUICK_SECONDS or size > seconds * _FAST_BYTES_PER_SECOND:
            self.limit = min(self._most, self.limit + 1)
            self._admit()
        elif size < seconds * _SLOW_BYTES_PER_SECOND:
            self.shrink()

    def shrink(self) -> None:
        self.limit = max(1, self.limit // 2)

    def _fits(self, size: int) -> bool:
        is_small = self._bytes + size <= _ALWAYS_BYTES
        return self._count < (self._most if is_small else self.limit)
