"""Makes one folder's files match another's: up to a pool, down from one, or between two."""
