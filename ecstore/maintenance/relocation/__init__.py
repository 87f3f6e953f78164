"""Moves versions to other slots, for draining, rebalancing and repair."""
