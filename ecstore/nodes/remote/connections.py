"""A node's connections, kept within the number that its server allows."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar
from weakref import WeakSet, WeakValueDictionary

from ecstore.nodes.base import (
    KeyMissingError,
    NodeError,
    ThrottledError,
    Timeouts,
    TransientNodeError,
)
from ecstore.nodes.progress import listener
from ecstore.nodes.remote.address import RemoteAddress
from ecstore.nodes.remote.session import NO_ANSWER, LoginDroppedError, Session
from ecstore.nodes.remote.tree import MissingRootError
from ecstore.util.forks import PerProcess

T = TypeVar("T")

_LIMIT_SECONDS = 30.0
"""How long a refusal is heeded. The other clients that caused it may have left by then."""


class _Account:
    """What the nodes of this process that log in to one server as one user have in common."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.nodes: WeakSet[Connections] = WeakSet()
        self.busy = 0
        """Connections in use, or being opened."""
        self.limit = 0
        self.limit_ends = 0.0
        self.queued: dict[object, Callable[[int], None]] = {}
        """The listeners of the requests that have no thread or connection yet."""

    def count(self) -> int:
        return self.busy + sum(len(node.idle) for node in self.nodes)


_accounts = PerProcess(WeakValueDictionary[tuple[object, ...], _Account])


class Connections:
    def __init__(self, address: RemoteAddress, timeouts: Timeouts) -> None:
        self._address = address
        self._timeouts = timeouts
        self.idle: list[Session] = []
        login = (*address.location[:2], address.options.get("profile"))
        self._account = _accounts.get().setdefault(login, _Account())
        with self._account.changed:
            self._account.nodes.add(self)

    def enqueue(self, request: object) -> None:
        """Until it runs, a request moves when those ahead of it do: its wait is not silence."""
        if tell := listener.get():
            self._account.queued[request] = tell

    def dequeue(self, request: object) -> None:
        self._account.queued.pop(request, None)

    def use(self, request: Callable[[Session], T]) -> T:
        """Blocks. The thread's context must be the request's own."""
        own = listener.get()

        def tell(size: int) -> None:
            if own:
                own(size)
            for other in self._account.queued.copy().values():
                other(0)

        listener.set(tell)
        session = self._acquire()
        self.dequeue(request)
        broken = False
        try:
            return request(session)
        except KeyMissingError:
            raise
        except NodeError as error:
            broken = isinstance(error, NO_ANSWER) and not isinstance(error, MissingRootError)
            if not broken and session.is_outdated():
                broken = True
                raise TransientNodeError(f"{error}; its settings have changed since") from None
            raise
        finally:
            self._release(session, broken)

    def _acquire(self) -> Session:
        account = self._account
        while not (session := self._take_idle()):
            try:
                return _session_class(self._address.kind)(self._address, self._timeouts)
            except BaseException as error:
                with account.changed:
                    account.busy -= 1
                    account.changed.notify_all()
                    if not (
                        isinstance(error, ThrottledError | LoginDroppedError) and account.count()
                    ):
                        raise
                    account.limit = account.count()
                    account.limit_ends = time.monotonic() + _LIMIT_SECONDS
        return session

    def _take_idle(self) -> Session | None:
        """An idle connection, or None if a new one may be opened."""
        account = self._account
        with account.changed:
            while True:
                full = time.monotonic() < account.limit_ends and account.count() >= account.limit
                owners = [self, *account.nodes] if full else [self]
                idle = next((node.idle for node in owners if node.idle), None)
                if idle or not full:
                    account.busy += 1
                    return idle.pop() if idle else None
                account.changed.wait()

    def _release(self, session: Session, broken: bool) -> None:
        account = self._account
        session.end_request()
        if broken:  # what broke one has likely broken all, and a retry should not meet them
            with account.changed:
                stale, self.idle = [session, *self.idle], []
            for each in stale:
                with suppress(OSError, EOFError):
                    each.close()
        with account.changed:
            account.busy -= 1
            if not broken:
                self.idle.append(session)
            account.changed.notify_all()


def _session_class(kind: str) -> type[Session]:
    if kind == "ftp":
        from ecstore.nodes.remote.ftp import FtpSession

        return FtpSession
    if kind == "sftp":
        try:
            from ecstore.nodes.remote.sftp import SftpSession
        except ImportError:
            raise NodeError("SFTP needs paramiko: pip install 'ecstore[sftp]'") from None
        return SftpSession
    return Session
