"""What a transfer can read from or write to: a pool, a disk, another URL or a pipe."""
