"""One process's pools: its options, and how it makes and finds them."""
