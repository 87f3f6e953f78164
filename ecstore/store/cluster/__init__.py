"""A pool's nodes: who they are, how they fare, and how they are asked."""
