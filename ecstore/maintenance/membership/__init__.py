"""Changes which nodes a pool has."""
