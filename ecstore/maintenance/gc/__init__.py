"""Frees the room of whatever is certainly unwanted."""
