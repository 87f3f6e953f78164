"""Finds damage, and mends it."""
