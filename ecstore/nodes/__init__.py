"""Places that hold keys and values. This layer knows nothing of codes or pools.

The names here are all that a node driver needs; `docs/nodes.md` shows how they fit together.
"""

from ecstore.nodes.base import (
    KeyArchivedError,
    KeyDamagedError,
    KeyMissingError,
    Listed,
    Node,
    NodeError,
    NodeFullError,
    NodeUnreachableError,
    Page,
    ThrottledError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.keys import check_key, check_prefix, is_hidden
from ecstore.nodes.options import parse_options
from ecstore.nodes.progress import report_progress
from ecstore.util.threads import DaemonExecutor

__all__ = [
    "DaemonExecutor",
    "KeyArchivedError",
    "KeyDamagedError",
    "KeyMissingError",
    "Listed",
    "Node",
    "NodeError",
    "NodeFullError",
    "NodeUnreachableError",
    "Page",
    "ThrottledError",
    "Timeouts",
    "TransientNodeError",
    "check_key",
    "check_prefix",
    "is_hidden",
    "parse_options",
    "report_progress",
]
