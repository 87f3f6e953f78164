"""Nodes in use: limits, timeouts, retries and counts."""
