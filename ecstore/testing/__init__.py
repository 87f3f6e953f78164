"""Kits for authors of codecs and nodes."""
