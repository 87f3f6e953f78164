"""Places that hold keys and values. This layer knows nothing of codes or pools.

The names here are all that a node driver needs; `docs/nodes.md` shows how they fit together.
"""

from ecstore.nodes.base import (
    KeyMissingError,
    Listed,
    Node,
    NodeError,
    NodeUnreachableError,
    Page,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.keys import check_key, check_prefix, is_hidden
from ecstore.nodes.urls import parse_options
from ecstore.threads import DaemonExecutor

__all__ = [
    "DaemonExecutor",
    "KeyMissingError",
    "Listed",
    "Node",
    "NodeError",
    "NodeUnreachableError",
    "Page",
    "Timeouts",
    "TransientNodeError",
    "check_key",
    "check_prefix",
    "is_hidden",
    "parse_options",
]
