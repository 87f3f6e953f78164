"""The local disk, as a source or target of files."""
