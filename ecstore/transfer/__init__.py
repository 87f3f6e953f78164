"""Moves files between endpoints: list the sources, plan where each goes, and run the plan."""
