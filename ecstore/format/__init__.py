"""What is stored on a node: records, key names and shard framing. No I/O."""
