"""Stores a version, publishes it, and reclaims what it replaces."""
