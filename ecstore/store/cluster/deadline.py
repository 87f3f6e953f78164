"""The time limits that keep slow clients and the collector out of each other's way."""

from ecstore.errors import UnavailableError
from ecstore.format.records import Descriptor
from ecstore.store.cluster.members import Members
from ecstore.store.runtime import Runtime

FOR_WRITES = 1 / 2
"""After the whole grace, gc may take unpublished shards."""

FOR_ROWS = 1 / 4
"""A row may be dropped by one client and copied by another, and a tombstone must outlast both."""


class Deadline:
    """Lasts a share of the pool's grace."""

    def __init__(
        self, members: Members, runtime: Runtime, subject: str, share: float, age: float = 0
    ) -> None:
        self._members = members
        self._runtime = runtime
        self._subject = subject
        self._share = share
        self.descriptor: Descriptor | None = None
        """If set, it also ends as soon as the pool has another."""
        self._started = [now - age for now in self._clocks()]

    def check(self) -> None:
        if self.descriptor and self.descriptor.key != self._members.descriptor.key:
            raise UnavailableError(
                "stopped, as the pool was changed; start it again", self._subject
            )
        limit = self._members.descriptor.grace_seconds * self._share
        # Either clock may have missed a suspend.
        elapsed = max(now - then for now, then in zip(self._clocks(), self._started, strict=True))
        if elapsed > limit:
            raise UnavailableError(
                f"gave up after {elapsed / 3600:.0f} hours, past the limit of {limit / 3600:.0f}; "
                "start it again",
                self._subject,
            )

    def _clocks(self) -> tuple[float, float]:
        return self._runtime.steady(), self._runtime.now_ns() / 1e9
