"""A writer's time limit."""

from ecstore.store.cluster.deadline import FOR_WRITES, Deadline
from ecstore.store.pool import Pool


class WriteDeadline(Deadline):
    def __init__(self, pool: Pool, path: str, since_ns: int | None = None) -> None:
        """`since_ns` dates it back, for work that another process began."""
        age = 0 if since_ns is None else max(0, pool.runtime.now_ns() - since_ns) / 1e9
        super().__init__(pool.members, pool.runtime, pool.catalog.full_path(path), FOR_WRITES, age)
