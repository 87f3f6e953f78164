"""Ranks nodes that are slow, offline or silent. Reads prefer the others; writes wait for all."""

import asyncio
import statistics
from collections.abc import Callable, Collection
from enum import IntEnum

from ecstore.nodes.client.node_client import NodeClient

_NEAR_SECONDS = 0.05
_DISTANT_FACTOR = 5
_QUICK_SECONDS = 0.5
_LAGGING_FACTOR = 3
_REMEMBERED_SECONDS = 30.0
_REMEMBERED_FACTOR = 10  # so that measuring a slow node again takes a small part of the time


class Trouble(IntEnum):
    """Why reads avoid a node. One that fails at once costs less to try than a silent one."""

    LATE = 1
    OFFLINE = 2
    SILENT = 3


def troubles(
    nodes: Collection[NodeClient], is_offline: Callable[[NodeClient], bool]
) -> dict[NodeClient, Trouble]:
    """The nodes that reads should avoid, each with how strongly."""
    now = asyncio.get_running_loop().time()
    slow = {*distant(nodes), *lagging(nodes)}
    ranks = {}
    for node in nodes:
        if node.silent():
            ranks[node] = Trouble.SILENT
        elif is_offline(node):
            ranks[node] = Trouble.OFFLINE
        elif node in slow or now > node.late_at():
            ranks[node] = Trouble.LATE
    return ranks


def distant(nodes: Collection[NodeClient]) -> list[NodeClient]:
    """Those whose small requests take far longer."""
    trips = {node: node.latency.small.recent for node in nodes}
    if max(trips.values(), default=0) < _NEAR_SECONDS:
        return []
    limit = _NEAR_SECONDS + _DISTANT_FACTOR * statistics.median_low(trips.values())
    return [node for node, seconds in trips.items() if seconds > limit]


def lagging(nodes: Collection[NodeClient]) -> list[NodeClient]:
    """Those that have lately delivered far fewer bytes a second."""
    now = asyncio.get_running_loop().time()
    rates = {node: rate for node in nodes if (rate := node.activity.download_rate())}
    suspects = [
        node
        for node, rate in rates.items()
        if rate.seconds > _QUICK_SECONDS
        and now - rate.measured_at < _REMEMBERED_SECONDS + _REMEMBERED_FACTOR * rate.seconds
    ]
    if not suspects:
        return []
    usual = statistics.median_high(rate.bytes_per_second for rate in rates.values())
    return [node for node in suspects if rates[node].bytes_per_second * _LAGGING_FACTOR < usual]


def holds_up_reads(node: NodeClient, nodes: Collection[NodeClient]) -> bool:
    """Whether a lagging node has far to go, while the line has room to ask another instead."""
    rate = node.activity.download_rate()
    return (
        rate is not None
        and node.activity.bytes_awaited() > rate.bytes_per_second * _QUICK_SECONDS
        and node in lagging(nodes)
        and not node.activity.line_is_full()
    )
