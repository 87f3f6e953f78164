"""Tests that files can be read with some nodes masked."""
