"""Multiplies rows of bytes by small GF(2^8) matrices."""
