"""The time limit that keeps slow writers and the collector out of each other's way."""

from ecstore.errors import UnavailableError
from ecstore.store.pool import Pool


class WriteDeadline:
    """Lasts half the pool's grace. After the whole grace, gc may take unpublished shards."""

    def __init__(self, pool: Pool, path: str, since_ns: int | None = None) -> None:
        """`since_ns` dates it back, for work that an earlier process began."""
        self._pool = pool
        self._path = path
        age = 0 if since_ns is None else max(0, pool.runtime.now_ns() - since_ns) / 1e9
        self._started = [now - age for now in self._clocks()]

    def check(self) -> None:
        limit = self._pool.members.descriptor.grace_seconds / 2
        # Either clock may have missed a suspend.
        elapsed = max(now - then for now, then in zip(self._clocks(), self._started, strict=True))
        if elapsed > limit:
            raise UnavailableError(
                f"gave up after {elapsed / 3600:.0f} hours, past the limit of {limit / 3600:.0f}; "
                "start it again",
                self._pool.catalog.full_path(self._path),
            )

    def _clocks(self) -> tuple[float, float]:
        return self._pool.runtime.steady(), self._pool.runtime.now_ns() / 1e9
