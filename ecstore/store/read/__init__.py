"""Turns a version's shards back into its bytes."""
