"""Finds damage, and repairs it."""
