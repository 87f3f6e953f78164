"""Compares codes, and picks one for a pool."""
