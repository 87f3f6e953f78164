"""The errors and warnings that callers may want to tell apart."""

import errno
from collections.abc import Iterable, Mapping
from typing import Any, Self

from ecstore.util.text import plain


class StorageError(OSError):
    """An `EIO` that says what every node answered."""

    def __init__(
        self,
        problem: str,
        path: str | None = None,
        answers: Mapping[str, str] | None = None,
        obstacles: Iterable[str] = (),
    ) -> None:
        self.problem = problem
        self.path = path
        self.answers = dict(answers or {})
        self.obstacles = frozenset(obstacles)
        """What keeps keys from being read that may be whole, such as "archived"."""
        message = f"{path}: {problem}" if path else problem
        if self.answers:
            message += f" ({describe_answers(self.answers)})"
        super().__init__(errno.EIO, plain(message))

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (self.problem, self.path, self.answers, self.obstacles)


class DataLossError(StorageError):
    """Nodes that answer and prove their identity lack too much of the file to decode it."""


class UnavailableError(StorageError):
    """Too few nodes answered to be sure of the result, or to store it safely."""


class NotKeptError(StorageError):
    """The pool no longer keeps, or never kept, the versions of the time that was asked for."""


class DegradedWriteWarning(UserWarning):
    """A write succeeded but missed a node, so it survives fewer losses until it is repaired."""


class UsageError(ValueError):
    """The arguments cannot be right, whatever the pool holds."""


def reason(error: BaseException) -> str:
    """An error's message, without its number or its file's name."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def cause(error: BaseException) -> str:
    """The `reason`, after the name of the file if the error has one."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    return reason(error)


def describe_answers(answers: Mapping[str, str]) -> str:
    """One line that lists the nodes, grouped by what they answered."""
    nodes_by_answer: dict[str, list[str]] = {}
    for node, answer in sorted(answers.items()):
        nodes_by_answer.setdefault(answer, []).append(node)
    groups = (f"{', '.join(nodes)}: {answer}" for answer, nodes in nodes_by_answer.items())
    return plain("; ".join(groups))
