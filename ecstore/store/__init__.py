"""A pool in use: who its nodes are, which version is current, reading and writing."""
