"""What a node's own history says about how long a request may go without moving."""

from collections import deque
from itertools import islice

_KEPT = 64
_FEW = 5
MIN_PATIENCE = 0.02
_FIRST_PATIENCE = 0.25
_SLOW_BYTES_PER_SECOND = 20e6
_FAST_BYTES_PER_SECOND = 50e6
_SMALL_BYTES = 64 * 1024


class History:
    """The latest durations of one kind of request."""

    def __init__(self) -> None:
        self._seconds: deque[float] = deque(maxlen=_KEPT)
        self._sorted: list[float] = []
        self.recent = 0.0
        """The quickest of the last few, so that one stall does not count and recovery does."""

    def __len__(self) -> int:
        return len(self._seconds)

    def add(self, seconds: float) -> None:
        self._seconds.append(seconds)
        self._sorted = []
        if len(self._seconds) > 1:
            self.recent = min(islice(reversed(self._seconds), 3))

    def quantile(self, share: float) -> float:
        if not self._sorted:
            self._sorted = sorted(self._seconds)
        return self._sorted[int(share * len(self._sorted))] if self._sorted else 0.0


class Latency:
    """Each request's longest wait, by operation and size, in classes four times apart."""

    def __init__(self) -> None:
        self._histories: dict[tuple[str, int], History] = {}
        self.small = History()
        """The durations of small reads and listings, as a measure of the node's round trip."""

    def record(self, operation: str, size: int, seconds: float) -> None:
        self._history(operation, size).add(seconds)

    def patience(self, operation: str, size: int) -> float:
        """Seconds without movement after which such a request is late."""
        history = self._history(operation, size)
        if len(history) < _FEW:
            usual = max(history.quantile(0.5), self.small.quantile(0.5))
            return _FIRST_PATIENCE + 2 * usual + size / _SLOW_BYTES_PER_SECOND
        # The median's bound keeps frequent stalls from passing for the node's normal tail.
        usual = min(2.5 * history.quantile(0.9), 8 * history.quantile(0.5))
        return max(MIN_PATIENCE + size / _FAST_BYTES_PER_SECOND, usual)

    def _history(self, operation: str, size: int) -> History:
        kind = operation, ((size // _SMALL_BYTES).bit_length() + 1) // 2
        if kind not in self._histories:
            self._histories[kind] = History()
        return self._histories[kind]
