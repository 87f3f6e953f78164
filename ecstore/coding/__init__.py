"""Codes as data, and the one solver that runs them all. No I/O."""
