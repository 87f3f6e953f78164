"""What `df` shows: bytes of files, not of shards."""

import os
from collections import Counter

from ecstore.maintenance.reports import PoolStatus

BOUNDLESS = 2**50


def usable_space(report: PoolStatus) -> tuple[int, int]:
    """Free and total bytes. Every node takes an equal share, so the fullest sets the limit."""
    known = [node for node in report.nodes if node.total_bytes]
    if not known:
        return BOUNDLESS, BOUNDLESS
    disks = [_disk(node.name) for node in known]
    sharing = Counter(disks)
    scale = len(report.nodes) / (report.overhead or 1)
    shares = [(node, scale / sharing[disk]) for node, disk in zip(known, disks, strict=True)]
    return (
        int(min((node.free_bytes or 0) * share for node, share in shares)),
        int(min((node.total_bytes or 0) * share for node, share in shares)),
    )


def _disk(name: str) -> object:
    try:
        return os.stat(name).st_dev
    except OSError:
        return name
