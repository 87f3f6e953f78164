"""A pool as a FUSE filesystem. Only `session` needs mfusepy."""
