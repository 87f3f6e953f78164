"""The decorators that make a function a codec."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ecstore.coding.design import Design

Builder = Callable[..., Design]
Suggester = Callable[[int, int, int], Iterable[str]]


@dataclass(frozen=True)
class Codec:
    """What an `ecstore.codecs` entry point names. Calling it calls the function."""

    build: Builder
    example: str
    specialist: bool
    is_precode: bool
    suggest: Suggester | None = None

    def __call__(self, *args: Any, **options: Any) -> Design:
        return self.build(*args, **options)

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.build) or "").partition("\n")[0]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The keys of its spec."""
        parameters = inspect.signature(self.build, eval_str=True).parameters
        return dict(list(parameters.items())[self.is_precode :])


def codec(
    *, example: str, specialist: bool = False, suggest: Suggester | None = None
) -> Callable[[Builder], Codec]:
    """Mark a function that builds a `Design` from the keys of a spec.

    A parameter is a whole number, unless annotated `str` or `tuple[int, ...]` (written 2-2-3).
    The docstring's first line and the example spec appear in `ecstore codes`.
    `suggest(n, losses, secrecy)` gives `ecstore advise` specs of n shards that should survive
    those losses, and that build quickly even with `+secure:nodes=secrecy` added.
    """
    return lambda build: Codec(build, example, specialist, is_precode=False, suggest=suggest)


def precode(*, example: str, specialist: bool = False) -> Callable[[Builder], Codec]:
    """Like `codec`, for what follows a `+`. The first argument is the inner code's design."""
    return lambda build: Codec(build, example, specialist, is_precode=True)
