"""One profile's credentials, looked up again when they stop working."""

import contextvars
import getpass
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from typing import Any, TypeVar

from botocore.credentials import Credentials, ReadOnlyCredentials, RefreshableCredentials
from botocore.session import Session

from ecstore.nodes.base import NodeError
from ecstore.nodes.progress import report_progress
from ecstore.nodes.s3.errors import NO_CREDENTIALS_FOUND, login_error
from ecstore.util.threads import DaemonExecutor

T = TypeVar("T")

LOOK_AGAIN_SECONDS = 10.0

_PROMPT_TICK_SECONDS = 0.1


class Login(Credentials):
    """The credentials of a profile's nodes, and of the boto3 clients that stand behind them.

    botocore reads its chain once for each session. A look-up can run a program or ask a server, so
    it is repeated only after a failure, and then only if a file or variable has changed or
    `LOOK_AGAIN_SECONDS` have passed.
    """

    def __init__(self, new_session: Callable[[], Session]) -> None:
        super().__init__("", "", method="ecstore")
        self.generation = 0
        """Rises whenever a look-up finds other credentials."""
        self._new_session = new_session
        self._lock = threading.Lock()
        self._found: Credentials | None = None
        self._problem = NodeError(NO_CREDENTIALS_FOUND)
        self._missing = False
        self._looked_at: float | None = None
        self._files: list[str] = []
        self._seen: object = None
        self._waiting: dict[int, contextvars.Context] = {}

    def load_credentials(self) -> "Login":
        """Makes this a credential provider for a session."""
        return self

    def get_frozen_credentials(self) -> ReadOnlyCredentials:
        return self._watched(self._freeze)

    def at_hand(self) -> ReadOnlyCredentials | None:
        """The credentials, unless getting them might block on a look-up or a refresh."""
        found: Any = self._found
        if type(found) is Credentials:
            return found.get_frozen_credentials()
        if isinstance(found, RefreshableCredentials) and not found.refresh_needed():
            frozen: ReadOnlyCredentials | None = getattr(found, "_frozen_credentials", None)
            return frozen  # the public getter would look at the clock again, and might refresh
        return None

    def is_missing(self) -> bool:
        """Whether the chain held no credentials at all when it was last read."""
        if self._looked_at is None:
            with suppress(NodeError):
                self.get_frozen_credentials()
        return self._missing

    def renew(self, generation: int, key_is_bad: bool) -> bool:
        """Whether there are other credentials than those that a server has just refused."""

        def renew() -> bool:
            with self._lock:
                # A role's key differs each time, and a new one would not bring more permissions.
                futile = not key_is_bad and isinstance(self._found, RefreshableCredentials)
                if generation == self.generation and self._is_due(by_time=not futile):
                    self._look()
                return generation != self.generation

        return self._watched(renew)

    def _watched(self, step: Callable[[], T]) -> T:
        """Run a step that may wait for an MFA prompt, its own or another thread's."""
        self._waiting[threading.get_ident()] = contextvars.copy_context()
        try:
            return step()
        finally:
            del self._waiting[threading.get_ident()]

    def _freeze(self) -> ReadOnlyCredentials:
        if (found := self._found) is not None:
            try:
                return found.get_frozen_credentials()
            except Exception as error:  # they have expired, and could not be refreshed
                with self._lock:
                    if self._found is found:
                        self._found, self._problem = None, login_error(error)
        with self._lock:
            if self._found is None and self._is_due(by_time=True):
                self._look()
            if self._found is None:
                raise type(self._problem)(*self._problem.args)
        return self._freeze()

    def _is_due(self, by_time: bool) -> bool:
        if self._looked_at is None or self._seen != self._sources():
            return True
        return by_time and time.monotonic() - self._looked_at >= LOOK_AGAIN_SECONDS

    def _look(self) -> None:
        """If this fails, as on a half-written file, credentials that were found before are kept."""
        try:
            session = self._new_session()
            self._files = [
                os.path.expanduser(os.path.expandvars(session.get_config_variable(name)))
                for name in ("credentials_file", "config_file")
            ]
            self._seen = self._sources()
            chain: Any = session.get_component("credential_provider")
            chain.get_provider("assume-role")._prompter = self._ask_for_code
            if (found := session.get_credentials()) is None:
                self._missing = self._found is None
                self._problem = NodeError(NO_CREDENTIALS_FOUND)
                return
            frozen = found.get_frozen_credentials()
            if (
                type(self._found) is not Credentials
                or self._found.get_frozen_credentials() != frozen
            ):
                self.generation += 1
            self._found, self._missing = found, False
        except Exception as error:
            self._problem, self._missing = login_error(error), False
        finally:
            self._looked_at = time.monotonic()

    def _sources(self) -> object:
        """Differs once the variables or the files that hold credentials have changed."""
        states = []
        for path in self._files:
            with suppress(OSError):
                status = os.stat(path)
                states.append((path, status.st_ino, status.st_size, status.st_mtime_ns))
        return aws_variables(), states

    def _ask_for_code(self, prompt: str) -> str:
        """The time that a person takes to answer is not a node's silence."""
        if not _has_terminal():  # getpass would take a line of the data on stdin
            raise NodeError("the profile needs an MFA code, and there is no terminal to ask on")
        answer = DaemonExecutor(1, "ecstore-mfa").submit(getpass.getpass, prompt)
        while not wait([answer], _PROMPT_TICK_SECONDS).done:
            for context in self._waiting.copy().values():
                context.run(report_progress)
        return answer.result()


def aws_variables() -> frozenset[tuple[str, str]]:
    return frozenset(item for item in os.environ.copy().items() if item[0].startswith("AWS_"))


def _has_terminal() -> bool:
    if getpass.getpass.__module__ != "getpass":  # a notebook has put its own prompt there
        return True
    with suppress(OSError), open("/dev/tty", "rb"):
        return True
    return sys.stdin is not None and sys.stdin.isatty()
