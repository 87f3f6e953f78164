"""Sequential recovery of two losses: data on the edges of a graph, and an XOR at each vertex."""

from ecstore.coding import Design, codec

from .parts import from_checks, require_shards, xor


@codec(example="sequential:k=12,r=4", specialist=True)
def sequential(k: int, r: int) -> Design:
    """Sequential: any two losses repair one after the other, each from r shards or fewer."""
    if min(k, r) < 1:
        raise ValueError("k and r must be at least 1")
    vertices = -(-2 * k // r)
    require_shards(k + vertices)
    if k > vertices * (vertices - 1) // 2:  # two edges between the same vertices could both be lost
        raise ValueError(f"k is too small for r={r}; k={r * (r + 1) // 2} and above work")
    # Havel and Hakimi's rule: join the vertex that lacks the most edges to the next neediest.
    lacking = {vertex: (2 * k + vertex) // vertices for vertex in range(vertices)}
    edges: list[tuple[int, int]] = []
    while lacking:
        vertex, *others = sorted(lacking, key=lambda v: -lacking[v])
        for other in others[: lacking.pop(vertex)]:
            lacking[other] -= 1
            edges.append((vertex, other))
    stars = [[i for i, edge in enumerate(edges) if v in edge] + [k + v] for v in range(vertices)]
    return from_checks(k + vertices, 2, [xor(star) for star in stars])
