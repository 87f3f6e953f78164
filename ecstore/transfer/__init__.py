"""Moves files between pools, disks and other filesystems."""
