"""Reads one file while some nodes are masked, and tabulates what such reads cost."""

import errno
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from blake3 import blake3

from ecstore.errors import DataLossError
from ecstore.maintenance.drill.masking import Masked
from ecstore.maintenance.reports import DrillRow, Masking
from ecstore.nodes.client.node_client import metered
from ecstore.store.cluster.placement import Survival
from ecstore.store.pool import Pool
from ecstore.store.read.reader import Reader, open_path

_INLINE = "inline"


class Loss(NamedTuple):
    masking: Masking
    size: int
    possible: int
    """How many sets there are of this kind and size."""
    nodes: tuple[str, ...]


class _Cost(NamedTuple):
    seconds: float
    bytes_read: int
    requests: int


@dataclass(eq=False)
class Sample:
    """One version under drill, and how each read of it went. A failed read has no cost."""

    reader: Reader
    survives: Survival
    costs: dict[Loss, _Cost | None]
    ranges: Sequence[range] | None = None
    """None reads it whole."""
    ranges_digest: bytes | None = None

    @property
    def code(self) -> str:
        return self.reader.striped.code.spec if self.reader.striped else _INLINE

    def tolerates(self, loss: Loss) -> bool:
        by_domain = loss.masking == "domains"
        return loss.size <= (self.survives.domains if by_domain else self.survives.nodes)


async def measure(masked: Masked, sample: Sample) -> _Cost:
    started, requests = time.perf_counter(), masked.requests
    with metered() as traffic:
        await _read(masked.pool, sample)
    return _Cost(time.perf_counter() - started, traffic.bytes_read, masked.requests - requests)


async def _read(pool: Pool, sample: Sample) -> None:
    """From the lookup on, since a loss may take the manifest as well as the shards."""
    reader = await open_path(pool, sample.reader.manifest.path)
    if reader.entry != sample.reader.entry:
        raise OSError(errno.ESTALE, "another version is found in its place", reader.path)
    if sample.ranges is None:
        async for _ in reader.stream():  # it checks the recorded digest
            pass
        return
    hasher = blake3()
    for part in sample.ranges:
        data = await reader.read(part.start, part.stop)
        await pool.runtime.compute(hasher.update, data, size=len(data))
    sample.ranges_digest = sample.ranges_digest or hasher.digest()
    if hasher.digest() != sample.ranges_digest:
        raise DataLossError("it gave other bytes than with no node masked", reader.path)


def tabulate(samples: Sequence[Sample]) -> list[DrillRow]:
    rows: dict[tuple[str, Masking, int], list[tuple[Loss, _Cost | None]]] = {}
    for sample in sorted(samples, key=lambda each: (each.code == _INLINE, each.code)):
        for loss, cost in sample.costs.items():
            rows.setdefault((sample.code, loss.masking, loss.size), []).append((loss, cost))
    return [_row(code, reads) for (code, *_), reads in rows.items()]


def _row(code: str, reads: Sequence[tuple[Loss, _Cost | None]]) -> DrillRow:
    first, costs = reads[0][0], [cost for _, cost in reads if cost]
    row = DrillRow(
        code=code,
        masking=first.masking,
        masked=first.size,
        sets=len({loss for loss, _ in reads}),
        possible_sets=first.possible,
        reads=len(reads),
        failed=len(reads) - len(costs),
    )
    if costs:
        seconds, bytes_read, requests = zip(*costs, strict=True)
        row.median_seconds, row.max_seconds = statistics.median(seconds), max(seconds)
        row.mean_bytes, row.mean_requests = statistics.fmean(bytes_read), statistics.fmean(requests)
    return row
