"""What `df` shows: bytes of files, not of shards."""

import os
from collections import Counter

from ecstore.maintenance.reports import PoolStatus

UNLIMITED = 2**50


def usable_space(report: PoolStatus) -> tuple[int, int]:
    """Free and total bytes. Every node takes an equal share, so the fullest sets the limit."""
    known = [node for node in report.nodes if node.total_bytes]
    if not known:
        return UNLIMITED, UNLIMITED
    volumes = [_volume(node.name) for node in known]
    sharing = Counter(volumes)
    scale = len(report.nodes) / (report.overhead or 1)
    shares = [(node, scale / sharing[each]) for node, each in zip(known, volumes, strict=True)]
    return (
        int(min((node.free_bytes or 0) * share for node, share in shares)),
        int(min((node.total_bytes or 0) * share for node, share in shares)),
    )


def _volume(name: str) -> object:
    """Two partitions of a disk fail together, but each has its own room."""
    try:
        return os.stat(name).st_dev
    except OSError:
        return name
