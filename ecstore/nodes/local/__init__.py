"""Nodes in local directories."""

from ecstore.nodes.local.node import LocalNode

__all__ = ["LocalNode"]
