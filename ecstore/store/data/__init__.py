"""How a version's bytes lie in shards."""
