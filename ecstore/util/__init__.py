"""Helpers that know nothing of pools, nodes or codes."""
