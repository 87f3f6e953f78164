"""Rehearses the loss of nodes."""
