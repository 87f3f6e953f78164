"""The fsspec filesystem and its files."""
