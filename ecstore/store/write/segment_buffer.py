"""Gathers writes of any size into segments."""

import numpy as np

_FIRST_BUFFER = 64 * 1024


class SegmentBuffer:
    """It grows as needed, so small files stay cheap."""

    def __init__(self, segment_size: int) -> None:
        self._segment_size = segment_size
        self._capacity = min(segment_size, _FIRST_BUFFER)
        self._buffer = np.empty(0, np.uint8)
        self._used = 0

    @property
    def empty(self) -> bool:
        return not self._used

    @property
    def room(self) -> int:
        return self._segment_size - self._used

    def fill(self, data: memoryview) -> None:
        """Copy in data for which there is `room`."""
        end = self._used + len(data)
        if end > len(self._buffer):
            while self._capacity < end:
                self._capacity = min(self._capacity * 8, self._segment_size)
            grown = np.empty(self._capacity, np.uint8)
            grown[: self._used] = self._buffer[: self._used]
            self._buffer = grown
        # From a view of its own, so that a cancelled caller may release `data` meanwhile.
        self._buffer[self._used : end] = np.frombuffer(data[:], np.uint8)
        self._used = end

    def take(self) -> memoryview:
        segment = self._buffer[: self._used].data
        self._buffer, self._used = np.empty(0, np.uint8), 0
        return segment
