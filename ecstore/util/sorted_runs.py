"""Sorts more tuples than memory holds, in compressed blocks of an unnamed temporary file."""

import errno
import heapq
import marshal
import tempfile
import threading
import weakref
import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, islice
from operator import itemgetter
from typing import Any, BinaryIO

Item = tuple[Any, ...]
"""Of plain values. The first is the text by which it is sorted and found."""

_BLOCK_ITEMS = 64
_CACHED_BLOCKS = 8
_FAN_IN = 64
_FIRST = itemgetter(0)


class Blocks:
    """Blocks that the disk does not take stay in memory, since freeing room must need none."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._ends = array("Q", [0])
        self._in_memory: dict[int, bytes] = {}
        self._file: BinaryIO | None = None
        with suppress(OSError):
            self._file = tempfile.TemporaryFile(buffering=0, prefix="ecstore-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def add(self, items: list[Item]) -> int:
        stored, written = zlib.compress(marshal.dumps(items), 1), 0
        with self._lock:
            number, start = len(self._ends) - 1, self._ends[-1]
            if self._file and not self._in_memory:
                with suppress(OSError):
                    self._file.seek(start)
                    written = self._file.write(stored)
            if written != len(stored):
                self._in_memory[number] = stored
            self._ends.append(start + len(stored))
        return number

    def read(self, number: int) -> list[Item]:
        with self._lock:
            stored = self._in_memory.get(number, b"")
            if self._file and not stored:
                self._file.seek(self._ends[number])
                stored = self._file.read(self._ends[number + 1] - self._ends[number])
        try:
            items: list[Item] = marshal.loads(zlib.decompress(stored))
        except zlib.error:
            raise OSError(errno.EIO, "A temporary file is damaged", tempfile.gettempdir()) from None
        return items


class Run:
    """Items in order. Only the first text of each block stays in memory."""

    def __init__(self, ordered: Iterable[Item], blocks: Blocks) -> None:
        self.firsts: list[str] = []
        self._numbers = array("Q")
        self._blocks = blocks
        self._read = lru_cache(_CACHED_BLOCKS)(blocks.read)
        for block in iter(partial(_take, iter(ordered)), []):
            self.firsts.append(block[0][0])
            self._numbers.append(blocks.add(block))

    def __iter__(self) -> Iterator[Item]:
        return chain.from_iterable(map(self._blocks.read, self._numbers))

    def between(self, low: str, high: str | None) -> list[Item]:
        """Those from `low` up to, but not including, `high`. None is the end."""
        stop = None if high is None else bisect_left(self.firsts, high)
        found: list[Item] = []
        for block in map(
            self._read, self._numbers[max(0, bisect_left(self.firsts, low) - 1) : stop]
        ):
            end = None if high is None else bisect_left(block, high, key=_FIRST)
            found += block[bisect_left(block, low, key=_FIRST) : end]
        return found


def merge_runs(runs: Sequence[Run]) -> Run:
    """In several passes if they are many, since a block of each is in memory."""
    while len(runs) > 1:
        blocks = Blocks()
        groups = (runs[start : start + _FAN_IN] for start in range(0, len(runs), _FAN_IN))
        runs = [Run(heapq.merge(*group, key=_FIRST), blocks) for group in groups]
    return runs[0]


def _take(items: Iterator[Item]) -> list[Item]:
    return list(islice(items, _BLOCK_ITEMS))
